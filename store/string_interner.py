"""Numbers for byte strings, looked up thousands at a time with no Python object for each.

>>> lexicon = Lexicon()
>>> lexicon.add([b"kiln", b"mill"])
>>> lexicon.find(Words.of([b"mill", b"pump", b"kiln"])).tolist()
[1, -1, 0]
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Bytes, Ints
from models.jit.compiler import checked_kernel, inline_kernel

# A word's hash is the sum of its bytes, each times a weight. No sender can know the weights.
_BLOCK_BYTES = 1024
_WEIGHTS = np.random.default_rng().integers(2**32, size=_BLOCK_BYTES, dtype=np.uint32)


class ByteStrings(NamedTuple):
    text: Bytes  # read-only, so that each kernel is compiled once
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
        spans = zip(self.starts[places].tolist(), self.ends[places].tolist(), strict=True)
        return [self.text[start:end].tobytes() for start, end in spans]


@checked_kernel
def _hash_slots(text: Bytes, starts: Ints, ends: Ints, weights: Ints, size: int) -> Ints:
    """Where each word belongs in a table of this size."""
    places = np.empty(len(starts), np.int64)
    for word in range(len(starts)):
        total = np.uint32(ends[word] - starts[word])
        for start in range(starts[word], ends[word], _BLOCK_BYTES):
            total = _hash_block(text[start : min(start + _BLOCK_BYTES, ends[word])], weights, total)
        places[word] = np.int64(total) * size >> 32
    return places


@inline_kernel
def _hash_block(piece: Bytes, weights: Ints, total: np.uint32) -> np.uint32:
    for i in range(len(piece)):
        total = np.uint32(total + weights[i] * piece[i])
    return np.uint32(total * 0x9E3779B1)


@inline_kernel
def _are_equal(one: Bytes, other: Bytes) -> bool:
    difference = np.uint8(len(one) != len(other))
    for i in range(min(len(one), len(other))):  # to the end, so that it runs in SIMD lanes
        difference = np.uint8(difference | (one[i] ^ other[i]))
    return bool(difference == 0)


@checked_kernel
def _find(
    table: Ints, pool: Bytes, bounds: Ints, weights: Ints, text: Bytes, starts: Ints, ends: Ints
) -> Ints:
    """In passes, so that the processor waits for many places in memory at once."""
    places = _hash_slots(text, starts, ends, weights, len(table))
    numbers = table[places]
    firsts, lasts = bounds[numbers], bounds[numbers + 1]
    for i in range(len(starts)):
        first, last = firsts[i], lasts[i]
        while numbers[i] >= 0 and not _are_equal(text[starts[i] : ends[i]], pool[first:last]):
            places[i] = (places[i] + 1) % len(table)
            numbers[i] = table[places[i]]
            first, last = bounds[numbers[i]], bounds[numbers[i] + 1]
    return numbers


@checked_kernel
def _insert(table: Ints, pool: Bytes, bounds: Ints, weights: Ints, first: int, end: int) -> None:
    places = _hash_slots(pool, bounds[first:end], bounds[first + 1 : end + 1], weights, len(table))
    for number in range(first, end):
        place = places[number - first]
        while table[place] >= 0:
            place = (place + 1) % len(table)
        table[place] = number


def _with_capacity(array: NDArray[Any], size: int) -> NDArray[Any]:
    return array if size <= len(array) else np.pad(array, (0, 2 * size - len(array)))


class StringInterner:
    """Words are numbered from 0 in the order of their adding. Use it from one thread at a time."""

    def __init__(self) -> None:
        self._table = np.full(1, -1, np.int32)  # open addressing, at most a third full
        self._pool: Bytes = np.zeros(0, np.uint8)
        self._bounds: Ints = np.zeros(1, np.int64)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def find(self, words: ByteStrings) -> Ints:
        """Each word's number, or -1."""
        return _find(self._table, self._pool, self._bounds, _WEIGHTS, *words)

    def add(self, new: Sequence[bytes]) -> None:
        """Of distinct words that it does not yet hold."""
        words, first, used = ByteStrings.of(new), self._count, self._bounds[self._count]
        self._count += len(new)
        self._pool = _with_capacity(self._pool, used + len(words.text))
        self._pool[used : used + len(words.text)] = words.text
        self._bounds = _with_capacity(self._bounds, self._count + 1)
        self._bounds[first + 1 : self._count + 1] = used + words.ends
        if 3 * self._count > len(self._table):
            self._table, first = np.full(6 * self._count, -1, np.int32), 0
        _insert(self._table, self._pool, self._bounds, _WEIGHTS, first, self._count)
