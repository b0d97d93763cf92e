"""Observations on their way in, and their form in the queue."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Bools, Floats, Ints
from store.paths import SHARDS, shard_of, shards_of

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
        distinct = list(dict.fromkeys(keys))
        codes = np.arange(len(keys), dtype=np.int32)
        if len(distinct) < len(keys):
            code_of = dict(zip(distinct, range(len(distinct)), strict=True))
            codes = np.fromiter(map(code_of.__getitem__, keys), np.int32, len(keys))
        return cls(distinct, codes, np.array(times, np.int64), np.array(values, np.float64))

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
        shards = shards_of(self.keys).astype(np.uint8)
        key_order, row_order = (np.argsort(s, kind="stable") for s in (shards, shards[self.codes]))
        keys, places = np.array(self.keys, object)[key_order].tolist(), np.argsort(key_order)
        codes, times, values = (
            places[self.codes[row_order]],
            self.times[row_order],
            self.values[row_order],
        )
        key_ends, row_ends = (
            np.bincount(s, minlength=SHARDS).cumsum().tolist() for s in (shards, shards[self.codes])
        )
        first_key = first_row = 0
        for shard, (key_end, row_end) in enumerate(zip(key_ends, row_ends, strict=True)):
            if row_end > first_row:
                rows = slice(first_row, row_end)
                yield (
                    shard,
                    Batch(
                        keys[first_key:key_end], codes[rows] - first_key, times[rows], values[rows]
                    ),
                )
            first_key, first_row = key_end, row_end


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
