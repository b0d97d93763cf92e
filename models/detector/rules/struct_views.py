"""A filter's state, read and written in place as Python's own numbers.

The judge reads some hundred fields each time that it is woken, and numpy takes several times as
long as ctypes to give one.

>>> filters = np.zeros(2, [("level", "f8"), ("peaks", [("size", "f4")], (3,))])
>>> at(filters, 1).peaks[2].size = 0.5
>>> of(filters[0]).peaks[0].size = 2
>>> filters["peaks"]["size"].tolist()
[[2.0, 0.0, 0.0], [0.0, 0.0, 0.5]]
"""

import ctypes
import struct
from typing import Any

import numpy as np

from models.arrays import Records


class StructView(ctypes.Structure):
    """Each field is an attribute, and also an item, as in a record of numpy's."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)


def _mirror(kind: np.dtype[Any]) -> Any:
    if kind.subdtype:
        element, shape = kind.subdtype
        found = _mirror(element)
        for length in reversed(shape):
            found *= length
        return found
    if not kind.names:
        return np.ctypeslib.as_ctypes_type(kind)
    named = [(name, _mirror(kind[name])) for name in kind.names]
    found = type("Fields", (StructView,), {"_pack_": 1, "_layout_": "ms", "_fields_": named})
    assert ctypes.sizeof(found) == kind.itemsize, "the record has padding"
    return found


# By identity, since hashing or comparing a long record's type is slow. Each is kept alive here.
_mirrors: dict[int, tuple[np.dtype[Any], Any]] = {}


def _mirror_of(kind: np.dtype[Any]) -> Any:
    if id(kind) not in _mirrors:
        _mirrors[id(kind)] = kind, _mirror(kind)
    return _mirrors[id(kind)][1]


def view_at(records: Records, index: int) -> Any:
    return _mirror_of(records.dtype).from_buffer(records.view(np.uint8), index * records.itemsize)


def view_all(records: Records) -> Any:
    """To be indexed, which is quicker than `at`."""
    return (_mirror_of(records.dtype) * len(records)).from_buffer(records.view(np.uint8))


def unpacker(dtype: np.dtype[Any]) -> struct.Struct:
    """Reads all the fields of a flat record at once."""
    return struct.Struct(
        "<" + "".join(dtype[name].char for name in dtype.names or ()).replace("l", "q")
    )


def view(record: Any) -> Any:
    """The same for one record, unless it is so already."""
    return view_at(np.asarray(record).reshape(1), 0) if isinstance(record, np.void) else record
