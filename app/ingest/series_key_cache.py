"""The series that a sender's own bytes for one stand for.

Making a key is most of the cost of reading a sample, and senders name the same series again and
again, in any order. So the quick readers only cut out those bytes. What they mean is asked of the
full reader, once.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from store.string_interner import ByteStrings, StringInterner

MAX_CACHE_BYTES = 128 * 2**20  # about 250,000 series
CacheEntry = tuple[str, Any]  # a key, and one more fact of its series


class FallbackRequired(Exception):
    """The body is not of the usual shape, and so is for the full reader."""


class SeriesKeyCache:
    """Forgets everything when it is full."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._clear()

    def _clear(self) -> None:
        self._interner, self._entries, self._size = StringInterner(), np.empty((0, 2), object), 0

    def lookup(
        self, raw_names: ByteStrings, resolve: Callable[[list[bytes]], list[CacheEntry]]
    ) -> tuple[list[str], list[Any]]:
        """The keys, and the facts."""
        with self._lock:
            numbers = self._interner.find(raw_names)
            if numbers.min() >= 0:
                found = self._entries.take(numbers, axis=0)
            else:
                found = np.empty((len(numbers), 2), object)
                found[numbers >= 0] = self._entries[numbers[numbers >= 0]]
        if len(unknown := np.flatnonzero(numbers < 0)):  # slow, so other requests do not wait
            words = raw_names.at(unknown)
            new = list(dict.fromkeys(words))
            learned = dict(zip(new, resolve(new), strict=True))
            found[unknown] = np.array([learned[word] for word in words], object)
            self._store(learned)
        return found[:, 0].tolist(), found[:, 1].tolist()

    def _store(self, learned: dict[bytes, CacheEntry]) -> None:
        size = sum(200 + 2 * len(word) + len(key) for word, (key, _) in learned.items())
        if size > MAX_CACHE_BYTES:
            return
        with self._lock:
            if self._size + size > MAX_CACHE_BYTES:
                self._clear()
            numbers = self._interner.find(ByteStrings.of(list(learned))).tolist()
            if new := [word for word, number in zip(learned, numbers, strict=True) if number < 0]:
                first, end = len(self._interner), len(self._interner) + len(new)
                if end > len(self._entries):
                    self._entries = np.concatenate([self._entries, np.empty((end, 2), object)])
                self._entries[first:end] = np.array([learned[word] for word in new], object)
                self._interner.add(new)
                self._size += size
