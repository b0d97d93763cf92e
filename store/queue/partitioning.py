from dataclasses import replace
from typing import NamedTuple

from store.queue.batch import Entry


class ShardPart(NamedTuple):
    shard: int
    size: int
    data: bytes


def partition_by_shard(entry: Entry) -> list[ShardPart]:
    return [
        ShardPart(shard, len(batch), replace(entry, batch=batch).encode())
        for shard, batch in entry.batch.by_shard()
    ]
