import zlib

from store.errors import Refused, TooLarge


class UnsupportedEncoding(Refused):
    status = 415


def decompress(body: bytes, encoding: str, max_bytes: int) -> bytes:
    """Undo gzip, whether or not a header declares it, without ever holding more than `most`."""
    if encoding not in ("", "identity", "gzip", "x-gzip", "deflate"):
        raise UnsupportedEncoding(f"Content-Encoding {encoding!r} is not supported; use gzip")
    if encoding in ("", "identity") and body[:2] != b"\x1f\x8b":
        return body
    out = bytearray()
    for _ in range(1000):  # gzip allows several members, one after another
        unpacker = zlib.decompressobj(wbits=47)
        try:
            out += unpacker.decompress(body, max_bytes + 1 - len(out))
        except zlib.error:
            break
        if len(out) > max_bytes:
            raise TooLarge(
                f"the body unpacks to over {max_bytes:,} bytes; split it, or use `algedonic send`"
            )
        if not unpacker.eof:
            break
        if not (body := unpacker.unused_data):
            return bytes(out)
    raise Refused("the body is not whole, valid gzip")
