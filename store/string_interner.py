"""A compiled hash table that gives each distinct byte string a number.

It looks up thousands of strings in one call, without creating a Python object for each.

>>> interner = StringInterner()
>>> interner.add([b"kiln", b"mill"])
>>> interner.find(ByteStrings.of([b"mill", b"pump", b"kiln"])).tolist()
[1, -1, 0]
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Bytes, Ints
from models.jit.compiler import checked_kernel, inline_kernel

# A string's hash is a weighted sum of its bytes. The weights are random, so a sender cannot choose
# strings that collide.
_BLOCK_BYTES = 1024
_WEIGHTS = np.random.default_rng().integers(2**32, size=_BLOCK_BYTES, dtype=np.uint32)


class ByteStrings(NamedTuple):
    """Many byte strings in one buffer. String i is `text[starts[i]:ends[i]]`."""

    text: Bytes  # always read-only; a writable array would make Numba compile the kernels again
    starts: Ints
    ends: Ints

    @classmethod
    def of(cls, words: Sequence[bytes]) -> "ByteStrings":
        bounds = np.cumsum([0, *map(len, words)])
        return cls(np.frombuffer(b"".join(words), np.uint8), bounds[:-1], bounds[1:])

    @classmethod
    def from_lines(cls, data: bytes) -> "ByteStrings":
        text = np.frombuffer(data, np.uint8)
        bounds = np.concatenate(([-1], np.flatnonzero(text == ord("\n")), [len(text)]))
        return cls(text, bounds[:-1] + 1, bounds[1:])

    def at(self, places: Ints) -> list[bytes]:
        """The strings at these indexes."""
        spans = zip(self.starts[places].tolist(), self.ends[places].tolist(), strict=True)
        return [self.text[start:end].tobytes() for start, end in spans]


@checked_kernel
def _hash_slots(text: Bytes, starts: Ints, ends: Ints, weights: Ints, size: int) -> Ints:
    """The first slot to try for each string, in a table of this size."""
    slots = np.empty(len(starts), np.int64)
    for i in range(len(starts)):
        total = np.uint32(ends[i] - starts[i])
        for start in range(starts[i], ends[i], _BLOCK_BYTES):
            total = _hash_block(text[start : min(start + _BLOCK_BYTES, ends[i])], weights, total)
        slots[i] = np.int64(total) * size >> 32
    return slots


@inline_kernel
def _hash_block(block: Bytes, weights: Ints, total: np.uint32) -> np.uint32:
    for i in range(len(block)):
        total = np.uint32(total + weights[i] * block[i])
    return np.uint32(total * 0x9E3779B1)


@inline_kernel
def _are_equal(one: Bytes, other: Bytes) -> bool:
    difference = np.uint8(len(one) != len(other))
    for i in range(min(len(one), len(other))):  # no early exit, so the loop can use SIMD
        difference = np.uint8(difference | (one[i] ^ other[i]))
    return bool(difference == 0)


@checked_kernel
def _find(
    table: Ints, pool: Bytes, bounds: Ints, weights: Ints, text: Bytes, starts: Ints, ends: Ints
) -> Ints:
    """Look up the strings in separate passes, so that their cache misses overlap."""
    slots = _hash_slots(text, starts, ends, weights, len(table))
    numbers = table[slots]
    firsts, lasts = bounds[numbers], bounds[numbers + 1]
    for i in range(len(starts)):
        first, last = firsts[i], lasts[i]
        while numbers[i] >= 0 and not _are_equal(text[starts[i] : ends[i]], pool[first:last]):
            slots[i] = (slots[i] + 1) % len(table)
            numbers[i] = table[slots[i]]
            first, last = bounds[numbers[i]], bounds[numbers[i] + 1]
    return numbers


@checked_kernel
def _insert(table: Ints, pool: Bytes, bounds: Ints, weights: Ints, first: int, end: int) -> None:
    slots = _hash_slots(pool, bounds[first:end], bounds[first + 1 : end + 1], weights, len(table))
    for number in range(first, end):
        slot = slots[number - first]
        while table[slot] >= 0:
            slot = (slot + 1) % len(table)
        table[slot] = number


def _with_capacity(array: NDArray[Any], size: int) -> NDArray[Any]:
    return array if size <= len(array) else np.pad(array, (0, 2 * size - len(array)))


class StringInterner:
    """Numbers strings from 0, in the order in which they are added. It is not thread-safe."""

    def __init__(self) -> None:
        self._table = np.full(1, -1, np.int32)  # open addressing, at most a third full
        self._pool: Bytes = np.zeros(0, np.uint8)  # all the strings, one after another
        self._bounds: Ints = np.zeros(1, np.int64)  # string n ends at `_bounds[n + 1]`
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def find(self, words: ByteStrings) -> Ints:
        """Each string's number, or -1 if it has not been added."""
        return _find(self._table, self._pool, self._bounds, _WEIGHTS, *words)

    def add(self, new: Sequence[bytes]) -> None:
        """Add strings. They must be distinct, and none may have been added before."""
        strings, first, used = ByteStrings.of(new), self._count, self._bounds[self._count]
        self._count += len(new)
        self._pool = _with_capacity(self._pool, used + len(strings.text))
        self._pool[used : used + len(strings.text)] = strings.text
        self._bounds = _with_capacity(self._bounds, self._count + 1)
        self._bounds[first + 1 : self._count + 1] = used + strings.ends
        if 3 * self._count > len(self._table):
            self._table, first = np.full(6 * self._count, -1, np.int32), 0
        _insert(self._table, self._pool, self._bounds, _WEIGHTS, first, self._count)
