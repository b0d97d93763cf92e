"""Converts the state of a filter, or of a relation group, to bytes and back.

    format (1 byte) | layout id (8) | the arrays, raw | the alert state, as MessagePack | CRC-32 (4)

The layout id is a digest of what decides how the bytes are read: the type and position of each
array field, and the stored key and type of each field of the alert state. A checkpoint with another
format or layout id is rejected. No data are lost then, but the filter has to learn again from the
stored observations.

When you edit `filter.state`, `rules.alert_state` or the arrays of `relations`:

    a docstring, a class name or an array field's name   old checkpoints still load
    the name of a field in the alert state               add its old name to `_STORED_KEYS`
    a field added or removed, or given another type      old checkpoints are rejected
    a field's meaning, or two array fields swapped       increase the caller's FORMAT

`legacy_checkpoints` lists some array fields by name, so rename them there too.
"""

import hashlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from models.arrays import Records
from models.detector.rules.alert_state import AlertState

# The fields of the alert state that are stored under another name.
_STORED_KEYS = {
    "last_returned": "returned",
    "pending_change": "in_hand",
    "stable_noise": "quiet",
    "suppressed_rows": "untold",
    "spread_before": "blur",
    "active_until": "until",
    "measure_index": "place",
    "normal_since": "calm_since",
    "accepted": "seen",
    "alert": "entry",
    "exceedance": "breach",
}
# The same for the values of `Exceedance.measure`.
_STORED_MEASURES = {
    "offset_short": "away_short",
    "offset_long": "away_long",
    "jump_short": "edge_short",
    "jump_long": "edge_long",
}
_TO_STORED = _STORED_KEYS | _STORED_MEASURES
_FROM_STORED = {stored: name for name, stored in _TO_STORED.items()}


class UnusableCheckpoint(ValueError):
    """The checkpoint cannot be loaded, so its filter must learn again."""


class DamagedCheckpoint(UnusableCheckpoint):
    """The checksum does not match."""


def _describe_dtype(dtype: np.dtype[Any]) -> Any:
    if dtype.subdtype:
        return _describe_dtype(dtype.base), dtype.shape
    if dtype.fields:
        return [(offset, _describe_dtype(field)) for field, offset, *_ in dtype.fields.values()]
    return dtype.str


def _describe_type(hint: Any) -> Any:
    if arguments := get_args(hint):
        return "list" if get_origin(hint) is list else "union", *map(_describe_type, arguments)
    if not (is_dataclass(hint) or issubclass(hint, tuple)):
        return hint.__name__
    fields = {name: _describe_type(field) for name, field in get_type_hints(hint).items()}
    if is_dataclass(hint):
        return sorted((_STORED_KEYS.get(name, name), field) for name, field in fields.items())
    return list(fields.values())  # a named tuple is stored without its names


@cache
def _layout_id(state_type: type, *dtypes: np.dtype[Any]) -> bytes:
    layout = repr((_describe_type(state_type), *map(_describe_dtype, dtypes)))
    return hashlib.sha256(layout.encode()).digest()[:8]


def _header(format_: int, parts: Sequence[Records]) -> bytes:
    return bytes([format_]) + _layout_id(AlertState, *(part.dtype for part in parts))


def _rename(data: dict[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Translate the keys of nested dicts, and the strings in their lists."""
    renamed = {}
    for key, value in data.items():
        if type(value) is dict:
            value = _rename(value, names)
        elif type(value) in (list, tuple):
            value = [
                _rename(item, names) if type(item) is dict else names.get(item, item)
                for item in value
            ]
        renamed[names.get(key, key)] = value
    return renamed


def pack(format_: int, parts: Sequence[Records], alert_state: AlertState) -> bytes:
    arrays = b"".join(part.tobytes() for part in parts)
    alerts = msgspec.msgpack.encode(_rename(msgspec.to_builtins(alert_state), _TO_STORED))
    body = _header(format_, parts) + arrays + alerts
    return body + zlib.crc32(body).to_bytes(4, "little")


def verify(checkpoint: bytes) -> bytes:
    """Check the checksum, and return the checkpoint without it."""
    body, crc = checkpoint[:-4], checkpoint[-4:]
    if zlib.crc32(body).to_bytes(4, "little") != crc or not body:
        raise DamagedCheckpoint("the checkpoint has a wrong checksum")
    return body


def unpack(format_: int, body: bytes, parts: Sequence[Records]) -> AlertState:
    """Fill `parts` from a verified checkpoint, and return its alert state."""
    header = _header(format_, parts)
    if not body.startswith(header):
        raise UnusableCheckpoint(f"the checkpoint (format {body[0]}) is from another release")
    offset = len(header)
    for part in parts:
        part.view(np.uint8)[:] = np.frombuffer(body, np.uint8, part.nbytes, offset)
        offset += part.nbytes
    return unpack_alert_state(body[offset:])


def unpack_alert_state(packed: bytes) -> AlertState:
    stored = msgspec.msgpack.decode(packed)
    alert_state = msgspec.convert(_rename(stored, _FROM_STORED), AlertState)
    alert_state.relink()
    return alert_state
