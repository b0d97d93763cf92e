"""The list of series keys in a batch.

A gateway sends the same series in the same order at every poll. Key lists are therefore cached,
together with everything that depends only on the keys: their validation, shards and encoding.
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

CACHE_BYTES = 32 * 2**20  # about 250,000 series
MIN_KEYS_TO_SCAN = 32  # longer lists are validated with one scan of their encoded form


def _estimated_bytes(text: str | bytes, count: int) -> int:
    return 1000 + len(text) + 100 * count


class Routing(NamedTuple):
    """How a key list divides among the shards."""

    shards: Ints  # the shard of each key
    indexes: Ints  # the index of each key in its shard's key list
    key_lists: list["SeriesKeyList"]  # one for each shard


class SeriesKeyList(list[str]):
    """A list of distinct series keys. Instances are cached and shared, so never modify one."""

    # Hashing by identity lets callers cache results for a key list in a WeakKeyDictionary.
    __hash__ = object.__hash__  # type: ignore[assignment]

    @staticmethod
    def of(keys: Sequence[str]) -> tuple["SeriesKeyList", Ints]:
        """Given each observation's key, return the distinct keys and each one's index in them."""
        text = "\n".join(keys)
        is_cacheable = text.count("\n") == len(keys) - 1  # an invalid key may contain a newline
        if is_cacheable and (cached := _cache_by_text.get(text)):
            return cached
        distinct, codes = SeriesKeyList(dict.fromkeys(keys)), np.arange(len(keys), dtype=np.int32)
        if len(distinct) < len(keys):
            code_of = dict(zip(distinct, range(len(distinct)), strict=True))
            codes = np.fromiter(map(code_of.__getitem__, keys), np.int32, len(keys))
        codes.flags.writeable = False
        if is_cacheable:
            size = _estimated_bytes(text, len(keys))
            _cache_by_text.put_if_repeated(text, (distinct, codes), size)
        return distinct, codes

    @staticmethod
    def decode(data: bytes) -> "SeriesKeyList":
        if (cached := _cache_by_bytes.get(data)) is not None:
            return cached
        distinct = SeriesKeyList(data.decode().split("\n"))
        return _cache_by_bytes.put_if_repeated(
            data, distinct, _estimated_bytes(data, len(distinct))
        )

    @cached_property
    def encoded(self) -> bytes:
        return "\n".join(self).encode()

    @cached_property
    def problems(self) -> dict[str, str]:
        """The invalid keys, with the reason for each."""
        with suppress(UnicodeEncodeError):
            return key_problems(self, self.encoded if len(self) > MIN_KEYS_TO_SCAN else None)
        return key_problems(self)

    @cached_property
    def routing(self) -> Routing:
        shards = shards_of(self).astype(np.uint8)
        order = np.argsort(shards, kind="stable")
        keys = list(map(self.__getitem__, order.tolist()))
        starts = np.searchsorted(shards[order], np.arange(SHARDS + 1))
        indexes = np.empty(len(self), np.int32)
        indexes[order] = np.arange(len(self)) - starts[shards[order]]
        key_lists = [SeriesKeyList(keys[start:end]) for start, end in pairwise(starts.tolist())]
        return Routing(shards, indexes, key_lists)

    def with_prefix(self, unit: str) -> "SeriesKeyList":
        """The same keys, placed under a unit."""
        return SeriesKeyList.of([f"{unit}/{key}" for key in self])[0] if unit else self


_cache_by_text: BoundedCache[str, tuple[SeriesKeyList, Ints]] = BoundedCache(CACHE_BYTES)
_cache_by_bytes: BoundedCache[bytes, SeriesKeyList] = BoundedCache(CACHE_BYTES)
