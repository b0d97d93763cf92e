"""A webhook receiver for trying Algedonic: it prints each incident message that it gets.

Run `python examples/receiver.py [PORT]`. It listens on this machine only, and does not check the
signature. See docs/receivers.md for that.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        incident = message["data"].get("incident", {})
        print(message["type"], incident.get("summary", ""), incident.get("url", ""), flush=True)
        self.send_response(204)
        self.end_headers()


if __name__ == "__main__":
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 9000
    HTTPServer(("127.0.0.1", port), Receiver).serve_forever()
