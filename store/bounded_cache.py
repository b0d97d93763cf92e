"""A cache with a size limit, for values that are computed from series names."""

from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class BoundedCache(dict[K, V]):
    """A dict that is emptied when it is full. The caller estimates each entry's size in bytes.

    It has no lock. A race between threads can only make the size slightly wrong.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._size = max_bytes, 0
        self._seen_hashes: set[int] = set()

    def put_if_repeated(self, name: K, value: V, size: int) -> V:
        """Like `put`, but only from the second call, so that one-off names evict nothing."""
        if hash(name) in self._seen_hashes:
            return self.put(name, value, size)
        if len(self._seen_hashes) > self._max_bytes // 1000:
            self._seen_hashes.clear()
        self._seen_hashes.add(hash(name))
        return value

    def put(self, name: K, value: V, size: int) -> V:
        """Store the value, unless it is larger than the whole cache, and return it."""
        if self._size + size > self._max_bytes:
            self.clear()
            self._size = 0
        if size <= self._max_bytes:
            self[name], self._size = value, self._size + size
        return value
