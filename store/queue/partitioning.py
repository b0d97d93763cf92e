"""Splits a request's observations into one encoded queue entry for each shard."""

from dataclasses import replace
from typing import NamedTuple

from store.queue.batch import Entry


class ShardPart(NamedTuple):
    """The part of a request that goes to one shard."""

    shard: int
    size: int  # the number of observations
    data: bytes  # an encoded `Entry`


def partition_by_shard(entry: Entry) -> list[ShardPart]:
    return [
        ShardPart(shard, len(batch), replace(entry, batch=batch).encode())
        for shard, batch in entry.batch.by_shard()
    ]
