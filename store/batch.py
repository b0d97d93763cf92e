"""Observations on their way in, and their form in the queue."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Bools, Floats, Ints
from store.paths import SHARDS, shard_of

FORMAT = 1
_HEADER = struct.Struct("<BBqI")  # format, flags, when received, observations
_NOTIFY, _COUNTERS = 1, 2


@dataclass
class Batch:
    """Observation i belongs to the series `keys[codes[i]]`."""

    keys: list[str]
    codes: Ints
    times: Ints
    values: Floats

    @classmethod
    def of(cls, keys: Sequence[str], times: Sequence[int], values: Sequence[float]) -> "Batch":
        """From one key an observation."""
        index: dict[str, int] = {}
        codes = np.array([index.setdefault(key, len(index)) for key in keys], np.int32)
        return cls(list(index), codes, np.array(times, np.int64), np.array(values, np.float64))

    def __len__(self) -> int:
        return len(self.codes)

    def select(self, rows: Bools | Ints) -> "Batch":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Batch(
            [self.keys[i] for i in used.tolist()], codes, self.times[rows], self.values[rows]
        )

    def by_shard(self) -> Iterator[tuple[int, "Batch"]]:
        if len(self.keys) == 1:
            yield shard_of(self.keys[0]), self
            return
        keys: list[list[str]] = [[] for _ in range(SHARDS)]
        shards, places = [], []
        for key in self.keys:
            shard = shard_of(key)
            shards.append(shard)
            places.append(len(keys[shard]))
            keys[shard].append(key)
        shard_by_row = np.array(shards, np.int8)[self.codes]
        codes = np.array(places, np.int32)[self.codes]
        for shard in range(SHARDS):
            if keys[shard]:
                rows = np.flatnonzero(shard_by_row == shard)
                yield shard, Batch(keys[shard], codes[rows], self.times[rows], self.values[rows])


@dataclass
class Entry:
    """One request's observations for one shard."""

    batch: Batch
    received: int
    notify: bool = True
    counters: bool = False  # the protocol says that these series are counters

    def encode(self) -> bytes:
        batch, flags = self.batch, _NOTIFY * self.notify | _COUNTERS * self.counters
        return b"".join(
            (
                _HEADER.pack(FORMAT, flags, self.received, len(batch)),
                batch.times.astype("<i8", copy=False).tobytes(),
                batch.values.astype("<f8", copy=False).tobytes(),
                batch.codes.astype("<i4", copy=False).tobytes(),
                "\n".join(batch.keys).encode(),
            )
        )

    @classmethod
    def decode(cls, data: bytes) -> "Entry":
        if len(data) < _HEADER.size or data[0] != FORMAT:
            raise ValueError(f"not a queue entry of format {FORMAT}")
        _, flags, received, n = _HEADER.unpack_from(data)
        start = _HEADER.size
        batch = Batch(
            data[start + 20 * n :].decode().split("\n"),
            np.frombuffer(data, "<i4", n, start + 16 * n),
            np.frombuffer(data, "<i8", n, start),
            np.frombuffer(data, "<f8", n, start + 8 * n),
        )
        return cls(batch, received, bool(flags & _NOTIFY), bool(flags & _COUNTERS))
