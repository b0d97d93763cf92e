import asyncio
from collections.abc import Callable
from typing import TypeVar

from fastapi import Request

from app.api.dependencies import get_context
from app.ingest.compression import decompress
from store.settings.config import Config

T = TypeVar("T")
SMALL_BODY_BYTES = 200_000  # bytes; anything that may be larger is parsed off the event loop


async def parse_body(request: Request, parse: Callable[[bytes], T], size: int | None = None) -> T:
    """`size` is that of the body unpacked, if its format says."""
    body = await request.body()
    is_packed = "content-encoding" in request.headers or body[:2] in (b"\x1f\x8b", b"PK", b"PA")
    if max(len(body), size or 0) < SMALL_BODY_BYTES and (size is not None or not is_packed):
        return parse(body)
    async with (await get_context(request)).parse_semaphore:
        return await asyncio.to_thread(parse, body)


def decompress_body(request: Request, body: bytes, config: Config) -> bytes:
    return decompress(
        body, request.headers.get("content-encoding", "").lower(), config.max_body_bytes
    )
