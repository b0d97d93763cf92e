"""Observations on their way in, and their form in the queue."""

import struct
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from models.arrays import Bools, Floats, Ints
from store.paths import SHARDS, shard_of
from store.queue.key_list import SeriesKeyList

FORMAT = 1
_HEADER = struct.Struct("<BBqI")  # format, flags, when received, observations
_NOTIFY, _COUNTERS, _RETIRES = 1, 2, 4


@dataclass
class Batch:
    """Observation i belongs to the series `keys[codes[i]]`."""

    keys: SeriesKeyList
    codes: Ints
    times: Ints
    values: Floats

    @classmethod
    def of(cls, keys: Sequence[str], times: Sequence[int], values: Sequence[float]) -> "Batch":
        """From one key an observation."""
        return cls(*SeriesKeyList.of(keys), np.array(times, np.int64), np.array(values, np.float64))

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def encoded_keys(self) -> bytes:
        return self.keys.encoded

    def belongs_to(self, keys: Container[str]) -> Bools:
        """Whether each observation belongs to one of these series."""
        return np.fromiter(map(keys.__contains__, self.keys), bool, len(self.keys))[self.codes]

    def select(self, rows: Bools | Ints) -> "Batch":
        is_used, codes = np.zeros(len(self.keys), bool), self.codes[rows]
        is_used[codes] = True
        keys = SeriesKeyList(compress(self.keys, is_used.tolist()))
        return Batch(keys, (is_used.cumsum() - 1)[codes], self.times[rows], self.values[rows])

    def by_shard(self) -> Iterator[tuple[int, "Batch"]]:
        if len(self.keys) == 1:
            yield shard_of(self.keys[0]), self
            return
        routing = self.keys.routing
        shards = routing.shards[self.codes]
        order = np.argsort(shards, kind="stable")
        codes, times, values = (
            routing.indexes[self.codes[order]],
            self.times[order],
            self.values[order],
        )
        ends = np.bincount(shards, minlength=SHARDS).cumsum().tolist()
        for shard, (a, b) in enumerate(pairwise([0, *ends])):
            if b > a:
                yield shard, Batch(routing.key_lists[shard], codes[a:b], times[a:b], values[a:b])


class _LazyKeysBatch(Batch):
    """Its keys stay as they were queued until someone asks for them, which a worker seldom does."""

    def __init__(self, encoded: bytes, codes: Ints, times: Ints, values: Floats) -> None:
        self._encoded, self.codes, self.times, self.values = encoded, codes, times, values
        if not encoded.isascii():
            encoded.decode()  # so that damage shows now

    @cached_property
    def keys(self) -> SeriesKeyList:  # type: ignore[override]
        return SeriesKeyList.decode(self._encoded)

    @property
    def encoded_keys(self) -> bytes:
        return self._encoded


@dataclass
class Entry:
    """One request's observations for one shard."""

    batch: Batch
    received: int
    notify: bool = True
    counters: bool = False  # the protocol says that these series are counters
    retires: bool = False  # these are no observations: each says that its series ended then

    def restricted_to(self, keys: set[str]) -> "Entry | None":
        rows = self.batch.belongs_to(keys)
        return replace(self, batch=self.batch.select(rows)) if rows.any() else None

    def header(self, size: int) -> bytes:
        flags = _NOTIFY * self.notify | _COUNTERS * self.counters | _RETIRES * self.retires
        return _HEADER.pack(FORMAT, flags, self.received, size)

    def encode(self) -> bytes:
        batch = self.batch
        return b"".join(
            (
                self.header(len(batch)),
                batch.times.astype("<i8", copy=False).tobytes(),
                batch.values.astype("<f8", copy=False).tobytes(),
                batch.codes.astype("<i4", copy=False).tobytes(),
                batch.encoded_keys,
            )
        )

    @classmethod
    def decode(cls, data: bytes) -> "Entry":
        if len(data) < _HEADER.size or data[0] != FORMAT:
            raise ValueError(f"not a queue entry of format {FORMAT}")
        _, flags, received, n = _HEADER.unpack_from(data)
        start = _HEADER.size
        batch = _LazyKeysBatch(
            data[start + 20 * n :],
            np.frombuffer(data, "<i4", n, start + 16 * n),
            np.frombuffer(data, "<i8", n, start),
            np.frombuffer(data, "<f8", n, start + 8 * n),
        )
        return cls(
            batch, received, flags & _NOTIFY > 0, flags & _COUNTERS > 0, flags & _RETIRES > 0
        )
