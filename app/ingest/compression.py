"""Decompress a request body, with a limit on its decompressed size."""

import zlib

from store.errors import Refused, TooLarge


class UnsupportedEncoding(Refused):
    status = 415


def decompress(body: bytes, encoding: str, max_bytes: int) -> bytes:
    """Undo gzip, even if `encoding` does not declare it. It holds at most `max_bytes` of output."""
    if encoding not in ("", "identity", "gzip", "x-gzip", "deflate"):
        raise UnsupportedEncoding(f"Content-Encoding {encoding!r} is not supported; use gzip")
    if encoding in ("", "identity") and body[:2] != b"\x1f\x8b":
        return body
    out = bytearray()
    for _ in range(1000):  # gzip allows several members, one after another
        decompressor = zlib.decompressobj(wbits=47)  # accepts a gzip or a zlib header
        try:
            out += decompressor.decompress(body, max_bytes + 1 - len(out))
        except zlib.error:
            break
        if len(out) > max_bytes:
            raise TooLarge(
                f"the body decompresses to over {max_bytes:,} bytes; "
                "split it, or use `algedonic send`"
            )
        if not decompressor.eof:
            break
        if not (body := decompressor.unused_data):
            return bytes(out)
    raise Refused("the body is not complete, valid gzip")
