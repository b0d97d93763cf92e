"""The series that a batch names.

A gateway names the same series in the same order at every poll. So rosters are remembered, and
with them all that follows from the keys alone: their checks, their shards, their queued form.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from models.arrays import Ints
from store.paths import SHARDS, key_problems, shards_of

T = TypeVar("T")
MOST_REMEMBERED = 32 * 2**20  # roughly in bytes; about 250,000 series


class _Memory(dict[str | bytes, T], Generic[T]):
    """Forgets everything when it is full. Threads that race can only miscount a little."""

    _size = 0

    def keep(self, text: str | bytes, count: int, value: T) -> T:
        size = 1000 + len(text) + 100 * count
        if self._size + size > MOST_REMEMBERED:
            self.clear()
            self._size = 0
        if size <= MOST_REMEMBERED:
            self[text], self._size = value, self._size + size
        return value


class Routing(NamedTuple):
    shards: Ints  # each key's
    places: Ints  # each key's, in its shard's roster
    rosters: list["Roster"]  # each shard's


class Roster(list[str]):
    """Distinct keys. It is shared, so never change one."""

    __hash__ = object.__hash__  # type: ignore[assignment]  # for weak tables of what is known of it

    @staticmethod
    def of(keys: Sequence[str]) -> tuple["Roster", Ints]:
        """From one key an observation; also each observation's place in the roster."""
        text = "\n".join(keys)
        is_exact = text.count("\n") == len(keys) - 1  # a bad key may hold a line end
        if is_exact and (known := _named.get(text)):
            return known
        roster, codes = Roster(dict.fromkeys(keys)), np.arange(len(keys), dtype=np.int32)
        if len(roster) < len(keys):
            code_of = dict(zip(roster, range(len(roster)), strict=True))
            codes = np.fromiter(map(code_of.__getitem__, keys), np.int32, len(keys))
        codes.flags.writeable = False
        return _named.keep(text, len(keys), (roster, codes)) if is_exact else (roster, codes)

    @staticmethod
    def decode(data: bytes) -> "Roster":
        if (known := _decoded.get(data)) is not None:
            return known
        roster = Roster(data.decode().split("\n"))
        return _decoded.keep(data, len(roster), roster)

    @cached_property
    def encoded(self) -> bytes:
        return "\n".join(self).encode()

    @cached_property
    def problems(self) -> dict[str, str]:
        return key_problems(self)

    @cached_property
    def routing(self) -> Routing:
        shards = shards_of(self).astype(np.uint8)
        order = np.argsort(shards, kind="stable")
        keys = np.array(self, object)[order].tolist()
        starts = np.searchsorted(shards[order], np.arange(SHARDS + 1))
        places = (np.argsort(order) - starts[shards]).astype(np.int32)
        return Routing(shards, places, [Roster(keys[a:b]) for a, b in pairwise(starts.tolist())])

    def under(self, unit: str) -> "Roster":
        return Roster.of([f"{unit}/{key}" for key in self])[0] if unit else self


_named: _Memory[tuple[Roster, Ints]] = _Memory()
_decoded: _Memory[Roster] = _Memory()
