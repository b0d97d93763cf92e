"""What the processes share about the MQTT subscription: whose turn it is, and how it stands.

A message with no time of its own is stamped on arrival. If its process dies between queueing and
acknowledging it, the broker sends it again. So each stamp is written down before the message is
queued, and a second delivery gets the first one's, which makes it a repeat like any other.
"""

import json
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

from store.db import tables
from store.db.database import insert_if_absent
from store.db.facts import get_fact
from store.services import Services

_TURN, _STATE, _STAMPS, _TOPICS = (
    f"algedonic:mqtt:{name}" for name in ("turn", "state", "stamps", "topics")
)
# ARGV: the process and its lease, then each message's id, digest, stamp and whether it is resent.
# Ids go round at 65,536, so stamps are dropped half a round ahead, before their ids come again.
_HOLD = """
local owner = redis.call('GET', KEYS[1])
if owner and owner ~= ARGV[1] then return false end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
local stamps = {}
for i = 3, #ARGV, 4 do
  local digest, old = ARGV[i + 1], ARGV[i + 3] == '1' and redis.call('HGET', KEYS[2], ARGV[i])
  if old and string.sub(old, 1, #digest) == digest then
    stamps[#stamps + 1] = string.sub(old, #digest + 1)
  else
    redis.call('HSET', KEYS[2], ARGV[i], digest .. ARGV[i + 2])
    redis.call('HDEL', KEYS[2], (tonumber(ARGV[i]) + 32768) % 65536)
    stamps[#stamps + 1] = ARGV[i + 2]
  end
end
return stamps
"""
_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1], KEYS[2]) end"


class ConnectionState(NamedTuple):
    connected: bool
    detail: str  # the broker, or why not; never a secret


class ReceivedMessage(NamedTuple):
    id: int
    digest: str
    timestamp: int
    is_resent: bool


def connection_state(services: Services) -> ConnectionState | None:
    """As any process sees it; None if MQTT is not in use. It raises if Redis is down."""
    if stored := services.queue.redis.get(_STATE):
        return ConnectionState(*json.loads(stored))
    return (
        ConnectionState(False, "no API process is subscribing")
        if services.config.mqtt_url
        else None
    )


def client_id(services: Services) -> str:
    """The broker keeps messages under it, so it must last, and be this installation's alone."""
    row = {"id": "mqtt_client_id", "value": f"algedonic{secrets.token_hex(6)}"}
    with services.database.write() as connection:
        insert_if_absent(connection, tables.facts, [row])
        return get_fact(connection, row["id"])


class SubscriberLease:
    """One process at a time subscribes, for as long as it renews its lease."""

    def __init__(self, redis: Any, seconds: float) -> None:
        self._redis, self._name, self._lease = redis, secrets.token_hex(8), round(seconds * 1000)
        self._hold, self._release = map(redis.register_script, (_HOLD, _RELEASE))

    def acquire(self, messages: Sequence[ReceivedMessage] = ()) -> list[int] | None:
        """Take or keep the turn, and settle these messages' stamps. None if another has it."""
        fields = [
            part for r in messages for part in (r.id, r.digest, r.timestamp, int(r.is_resent))
        ]
        stamps = self._hold([_TURN, _STAMPS], [self._name, self._lease, *fields])
        return None if stamps is None else list(map(int, stamps))

    def release(self) -> None:
        self._release([_TURN, _STATE], [self._name])

    def save_state(self, state: ConnectionState) -> None:
        self._redis.set(_STATE, json.dumps(state), px=2 * self._lease)

    def clear_timestamps(self) -> None:
        """For a new session, in which ids start again."""
        self._redis.delete(_STAMPS)

    def saved_topics(self) -> list[str]:
        return json.loads(self._redis.get(_TOPICS) or "[]")

    def save_topics(self, topics: Sequence[str]) -> None:
        self._redis.set(_TOPICS, json.dumps(topics))
