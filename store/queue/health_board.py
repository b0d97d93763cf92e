"""What workers cannot do just now, posted where every process can read it.

It is kept in Redis, since the cause may be that the database takes no writes. A worker posts a
trouble again each time that it fails, so one that a dead worker left behind soon lapses.
"""

import json
from contextlib import suppress
from typing import Any, NamedTuple

import redis

from store.clock import MINUTE, Clock

REDIS_KEY = "algedonic:troubles"
EXPIRES_AFTER = 2 * MINUTE


class HealthProblem(NamedTuple):
    cause: str  # one of workers.health.CAUSES
    text: str
    unit: str | None = None  # whose business it is; None if everyone's


class HealthBoard:
    def __init__(self, client: Any, clock: Clock) -> None:
        self._redis, self._clock = client, clock
        self._posted: set[str] = set()

    def post(self, name: str, problem: HealthProblem) -> bool:
        """Return whether it is new."""
        is_new = name not in self._posted
        self._posted.add(name)
        with suppress(redis.RedisError):  # that the queue is down shows by itself
            self._redis.hset(REDIS_KEY, name, json.dumps([self._clock(), *problem]))
        return is_new

    def clear(self, name: str, from_any_process: bool = False) -> None:
        """Free of cost while there is nothing to clear."""
        if from_any_process or name in self._posted:
            with suppress(redis.RedisError):
                self._redis.hdel(REDIS_KEY, name)
                self._posted.discard(name)

    def current(self) -> list[HealthProblem]:
        found, since = [], self._clock() - EXPIRES_AFTER
        for name, stored in sorted(self._redis.hgetall(REDIS_KEY).items()):
            at, *trouble = json.loads(stored)
            if at >= since:
                found.append(HealthProblem(*trouble))
            else:
                self.clear(name.decode(), from_any_process=True)
        return found
