"""Posting observations to a running service, with retries."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import httpx
import msgspec

from store.errors import Refused, TooLarge, Unavailable

Json = dict[str, Any]


class Client:
    def __init__(
        self, url: str, key: str | None, retry_seconds: float, on_retry: Callable[[str], None]
    ) -> None:
        headers = {b"Authorization": f"Bearer {key}".encode()} if key else {}
        try:
            self.http = httpx.Client(
                base_url=url if "://" in url else f"http://{url}", headers=headers, timeout=60
            )
        except httpx.InvalidURL as error:
            raise Refused(f"--url: {error}") from None
        self._patience, self._on_retry = retry_seconds, on_retry

    def post(
        self, rows: Sequence[Json | msgspec.Struct], notify: bool, dry_run: bool = False
    ) -> Json:
        """Repeats are harmless, so anything but a clear answer is sent again."""
        body, options = msgspec.json.encode(rows), {"notify": notify, "time_unit": "us"}
        options |= {"dry_run": True} if dry_run else {}
        deadline, pause = time.monotonic() + self._patience, 0.25
        while True:
            try:
                response = self.http.post("/v1/observations", content=body, params=options)  # type: ignore[arg-type]
            except httpx.UnsupportedProtocol:
                raise Refused("--url: must begin with http:// or https://") from None
            except httpx.TransportError as error:
                cause, wait = (
                    f"no answer from {self.http.base_url.netloc.decode()} ({error})",
                    pause,
                )
            else:
                answer = _json(response)
                if "rejected" in answer:
                    return answer
                cause = (
                    f"the service answered {response.status_code}: "
                    f"{answer.get('detail', response.reason_phrase)}"
                )
                if response.status_code < 500 and response.status_code not in (408, 429):
                    raise (TooLarge if response.status_code == 413 else Refused)(cause)
                asked = response.headers.get("retry-after", "")
                wait = max(pause, min(int(asked), 60) if asked.isdecimal() else 0)
            if time.monotonic() + wait > deadline:
                raise Unavailable(f"gave up: {cause}")
            self._on_retry(cause)
            time.sleep(wait)
            pause = min(2 * pause, 5.0)


def _json(response: httpx.Response) -> Json:
    try:
        answer = response.json()
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
