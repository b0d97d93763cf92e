"""A load generator for loopback. It is light enough to share two cores with the service."""

import asyncio
import time
from collections.abc import Iterable, Iterator

import numpy as np
import orjson
import uvloop

from store.clock import SECOND, rfc3339

PER_REQUEST = 1000
Request = tuple[int, int, np.ndarray]  # first series, time in seconds, values


def key(number: int) -> str:
    return f"site-{number // 1000}/line-{number // 50 % 20}/sensor-{number % 50}"


def stream(series: int, start: int, steps: int) -> Iterator[Request]:
    """Every series reports white noise once a second."""
    rng = np.random.default_rng(start)
    for second in range(start, start + steps):
        for first in range(0, series, PER_REQUEST):
            yield first, second, rng.normal(100, 1, PER_REQUEST).round(3)


def http_request(path: str, body: bytes, headers: str = "") -> bytes:
    head = (
        f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}\r\n{headers}\r\n"
    )
    return head.encode() + body


def as_json(request: Request) -> bytes:
    first, second, values = request
    stamp = rfc3339(second * SECOND)
    rows = [
        {"series": key(first + i), "time": stamp, "value": v} for i, v in enumerate(values.tolist())
    ]
    return http_request("/v1/observations", orjson.dumps(rows))


async def _connection(
    port: int, requests: Iterable[bytes], pace: float, sent_at: list[float]
) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    began = time.monotonic()
    for number, request in enumerate(requests):
        if pace:
            await asyncio.sleep(began + number * pace - time.monotonic())
        sent_at.append(time.monotonic())
        for _ in range(600):
            writer.write(request)
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            length = head.partition(b"content-length: ")[2].partition(b"\r")[0]
            body = await reader.readexactly(int(length or 0))
            if head[9:12] != b"503":
                break
            await asyncio.sleep(0.2)
        assert head[9:10] == b"2", (head, body)
    writer.close()


def send_each(port: int, shares: list[list[bytes]], pace: float = 0.0) -> list[float]:
    """Send each list of requests on its own connection. Return the time of each request."""
    sent_at: list[float] = []

    async def everything() -> None:
        await asyncio.gather(*(_connection(port, own, pace, sent_at) for own in shares))

    uvloop.run(everything())
    return sent_at


def send(port: int, requests: list[bytes], connections: int, pace: float = 0.0) -> list[float]:
    """Spread the requests over the connections in turn."""
    return send_each(port, [requests[i::connections] for i in range(connections)], pace)
