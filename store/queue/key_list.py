"""The series that a batch names.

A gateway names the same series in the same order at every poll. So rosters are remembered, and
with them all that follows from the keys alone: their checks, their shards, their queued form.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models.arrays import Ints
from store.bounded_cache import BoundedCache
from store.paths import SHARDS, key_problems, shards_of

CACHE_BYTES = 32 * 2**20  # roughly in bytes; about 250,000 series
MIN_KEYS_TO_SCAN = 32  # keys


def _estimated_bytes(text: str | bytes, count: int) -> int:
    return 1000 + len(text) + 100 * count


class Routing(NamedTuple):
    shards: Ints  # each key's
    indexes: Ints  # each key's, in its shard's roster
    key_lists: list["SeriesKeyList"]  # each shard's


class SeriesKeyList(list[str]):
    """Distinct keys. It is shared, so never change one."""

    __hash__ = object.__hash__  # type: ignore[assignment]  # for weak tables of what is known of it

    @staticmethod
    def of(keys: Sequence[str]) -> tuple["SeriesKeyList", Ints]:
        """From one key an observation; also each observation's place in the roster."""
        text = "\n".join(keys)
        is_exact = text.count("\n") == len(keys) - 1  # a bad key may hold a line end
        if is_exact and (known := _cache_by_text.get(text)):
            return known
        roster, codes = SeriesKeyList(dict.fromkeys(keys)), np.arange(len(keys), dtype=np.int32)
        if len(roster) < len(keys):
            code_of = dict(zip(roster, range(len(roster)), strict=True))
            codes = np.fromiter(map(code_of.__getitem__, keys), np.int32, len(keys))
        codes.flags.writeable, found = False, (roster, codes)
        return (
            _cache_by_text.put_if_repeated(text, found, _estimated_bytes(text, len(keys)))
            if is_exact
            else found
        )

    @staticmethod
    def decode(data: bytes) -> "SeriesKeyList":
        if (known := _cache_by_bytes.get(data)) is not None:
            return known
        roster = SeriesKeyList(data.decode().split("\n"))
        return _cache_by_bytes.put_if_repeated(data, roster, _estimated_bytes(data, len(roster)))

    @cached_property
    def encoded(self) -> bytes:
        return "\n".join(self).encode()

    @cached_property
    def problems(self) -> dict[str, str]:
        with suppress(UnicodeEncodeError):
            return key_problems(self, self.encoded if len(self) > MIN_KEYS_TO_SCAN else None)
        return key_problems(self)

    @cached_property
    def routing(self) -> Routing:
        shards = shards_of(self).astype(np.uint8)
        order = np.argsort(shards, kind="stable")
        keys = list(map(self.__getitem__, order.tolist()))
        starts = np.searchsorted(shards[order], np.arange(SHARDS + 1))
        places = np.empty(len(self), np.int32)
        places[order] = np.arange(len(self)) - starts[shards[order]]
        return Routing(
            shards, places, [SeriesKeyList(keys[a:b]) for a, b in pairwise(starts.tolist())]
        )

    def with_prefix(self, unit: str) -> "SeriesKeyList":
        return SeriesKeyList.of([f"{unit}/{key}" for key in self])[0] if unit else self


_cache_by_text: BoundedCache[str, tuple[SeriesKeyList, Ints]] = BoundedCache(CACHE_BYTES)
_cache_by_bytes: BoundedCache[bytes, SeriesKeyList] = BoundedCache(CACHE_BYTES)
