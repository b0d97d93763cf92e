"""A cache of bounded size, for what follows from series' names."""

from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class BoundedCache(dict[K, V]):
    """Forgets everything when it is full. Threads that race can only miscount a little."""

    def __init__(self, max_bytes: int) -> None:
        self._most, self._size = max_bytes, 0
        self._offered: set[int] = set()

    def put_if_repeated(self, name: K, value: V, size: int) -> V:
        """Keep it if it comes a second time. What never does would only crowd out the rest."""
        if hash(name) in self._offered:
            return self.put(name, value, size)
        if len(self._offered) > self._most // 1000:
            self._offered.clear()
        self._offered.add(hash(name))
        return value

    def put(self, name: K, value: V, size: int) -> V:
        if self._size + size > self._most:
            self.clear()
            self._size = 0
        if size <= self._most:
            self[name], self._size = value, self._size + size
        return value
