"""Reads and writes NumPy records in place, as plain Python numbers.

The rules read about a hundred fields in each evaluation, and ctypes reads a field several times as
fast as NumPy does.

>>> filters = np.zeros(2, [("level", "f8"), ("peaks", [("size", "f4")], (3,))])
>>> view_at(filters, 1).peaks[2].size = 0.5
>>> view(filters[0]).peaks[0].size = 2
>>> filters["peaks"]["size"].tolist()
[[2.0, 0.0, 0.0], [0.0, 0.0, 0.5]]
"""

import ctypes
import struct
from typing import Any

import numpy as np

from models.arrays import Records


class StructView(ctypes.Structure):
    """A record whose fields are attributes, and also items as in NumPy."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)


def _make_ctype(dtype: np.dtype[Any]) -> Any:
    if dtype.subdtype:
        element, shape = dtype.subdtype
        ctype = _make_ctype(element)
        for length in reversed(shape):
            ctype *= length
        return ctype
    if not dtype.names:
        return np.ctypeslib.as_ctypes_type(dtype)
    fields = [(name, _make_ctype(dtype[name])) for name in dtype.names]
    ctype = type("Record", (StructView,), {"_pack_": 1, "_layout_": "ms", "_fields_": fields})
    assert ctypes.sizeof(ctype) == dtype.itemsize, "the record has padding"
    return ctype


# Keyed by `id`, because hashing or comparing a large dtype is slow. The entry keeps the dtype
# alive, so that its id is not reused.
_ctypes_by_id: dict[int, tuple[np.dtype[Any], Any]] = {}


def _ctype_of(dtype: np.dtype[Any]) -> Any:
    if id(dtype) not in _ctypes_by_id:
        _ctypes_by_id[id(dtype)] = dtype, _make_ctype(dtype)
    return _ctypes_by_id[id(dtype)][1]


def view_at(records: Records, index: int) -> Any:
    return _ctype_of(records.dtype).from_buffer(records.view(np.uint8), index * records.itemsize)


def view_all(records: Records) -> Any:
    """A view of every record. Indexing it is faster than calling `view_at`."""
    return (_ctype_of(records.dtype) * len(records)).from_buffer(records.view(np.uint8))


def unpacker(dtype: np.dtype[Any]) -> struct.Struct:
    """A `Struct` that reads all the fields of a flat record at once."""
    return struct.Struct(
        "<" + "".join(dtype[name].char for name in dtype.names or ()).replace("l", "q")
    )


def view(record: Any) -> Any:
    """A view of one NumPy record. Anything else is returned unchanged."""
    return view_at(np.asarray(record).reshape(1), 0) if isinstance(record, np.void) else record
