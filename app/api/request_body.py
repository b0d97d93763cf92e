"""Decompress and parse request bodies without blocking the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from fastapi import Request

from app.api.dependencies import get_context
from app.ingest.compression import decompress
from store.settings.config import Config

T = TypeVar("T")
SMALL_BODY_BYTES = 200_000
_COMPRESSED_STARTS = (b"\x1f\x8b", b"PK", b"PA")  # gzip, xlsx and Parquet


async def parse_body(request: Request, parse: Callable[[bytes], T], size: int | None = None) -> T:
    """Call `parse` on the body: directly if the body is surely small, and otherwise on a thread.

    `size` is the decompressed size, for a format that declares it.
    """
    body = await request.body()
    is_compressed = "content-encoding" in request.headers or body[:2] in _COMPRESSED_STARTS
    if max(len(body), size or 0) < SMALL_BODY_BYTES and (size is not None or not is_compressed):
        return parse(body)
    async with (await get_context(request)).parse_semaphore:
        return await asyncio.to_thread(parse, body)


def decompress_body(request: Request, body: bytes, config: Config) -> bytes:
    encoding = request.headers.get("content-encoding", "").lower()
    return decompress(body, encoding, config.max_body_bytes)
