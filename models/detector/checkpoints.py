"""A filter's state as bytes.

    format (1 byte) | layout (8) | the arrays, raw | the ledger, as MessagePack | CRC-32 (4)

`layout` is a digest of every field's name, type and place, so a checkpoint says which release can
read it and no number has to be raised by hand. One that cannot be read is not lost data: the
filter learns again from the stored observations.
"""

import hashlib
import zlib
from collections.abc import Sequence
from functools import cache
from typing import Any

import msgspec
import numpy as np

from models.arrays import Records
from models.detector.rules.alert_state import AlertState


class UnusableCheckpoint(ValueError):
    pass


class DamagedCheckpoint(UnusableCheckpoint):
    pass


@cache
def _layout(*kinds: np.dtype[Any]) -> bytes:
    described = repr([kind.descr for kind in kinds]).encode() + msgspec.json.encode(
        msgspec.json.schema(AlertState), order="sorted"
    )
    return hashlib.sha256(described).digest()[:8]


def _header(format_: int, parts: Sequence[Records]) -> bytes:
    return bytes([format_]) + _layout(*(part.dtype for part in parts))


def pack(format_: int, parts: Sequence[Records], alert_state: AlertState) -> bytes:
    raw = b"".join(part.tobytes() for part in parts)
    body = _header(format_, parts) + raw + msgspec.msgpack.encode(alert_state)
    return body + zlib.crc32(body).to_bytes(4, "little")


def verify(checkpoint: bytes) -> bytes:
    body, crc = checkpoint[:-4], checkpoint[-4:]
    if zlib.crc32(body).to_bytes(4, "little") != crc or not body:
        raise DamagedCheckpoint("the checkpoint fails its checksum")
    return body


def unpack(format_: int, body: bytes, parts: Sequence[Records]) -> AlertState:
    """Fill `parts`, and return the ledger."""
    header = _header(format_, parts)
    if not body.startswith(header):
        raise UnusableCheckpoint(f"the checkpoint (format {body[0]}) is from another release")
    at = len(header)
    for part in parts:
        part.view(np.uint8)[:] = np.frombuffer(body, np.uint8, part.nbytes, at)
        at += part.nbytes
    ledger = msgspec.msgpack.decode(body[at:], type=AlertState)
    ledger.relink()
    return ledger
