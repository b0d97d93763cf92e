"""Algedonic's own commands as child processes."""

import os
import subprocess
import sys
from pathlib import Path

from tests.rig.servers import Process, Web, free_port, until

COMMAND = [str(Path(sys.executable).with_name("algedonic"))]


def environment(**settings):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("ALGEDONIC_")}
    return kept | {f"ALGEDONIC_{name.upper()}": str(value) for name, value in settings.items()}


def run(*arguments, stdin=None, **settings):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        input=stdin,
        env=environment(**settings),
        timeout=200,
    )


def pages(http, path, **query):
    items = []
    while True:
        page = http.get(path, params=query).raise_for_status().json()
        items += page["items"]
        if not page["next"]:
            return items
        query["cursor"] = page["next"]


class Service(Web):
    ready_path = "/readyz"

    def __init__(self, folder, *flags, verb="serve", command=COMMAND, **settings):
        port = free_port()
        words = [*command, verb, "--port", port, "--data-dir", Path(folder, "data"), *flags]
        super().__init__(
            words, Path(folder, f"{verb}.log"), port, env=environment(**settings), cwd=folder
        )

    def post(self, rows, **query):
        return self.http.post("/v1/observations", json=rows, params=query).raise_for_status().json()

    def status(self):
        return self.http.get("/v1/status").json()

    def settle(self, seconds=120):
        until(lambda: self.status().get("queued") == 0, seconds, "the queue to drain")

    def items(self, path, **query):
        return pages(self.http, path, **query)


def worker(folder, name="worker", **settings):
    return Process(
        [*COMMAND, "worker"], Path(folder, f"{name}.log"), env=environment(**settings), cwd=folder
    )
