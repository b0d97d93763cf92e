"""An entry's part for each shard, written by one kernel. `queue.parts` is its definition."""

import zlib

import numpy as np

from models.arrays import Bytes, Ints
from models.jit.compiler import checked_kernel
from store.paths import SHARDS
from store.queue.batch import Entry
from store.queue.partitioning import ShardPart
from store.string_interner import ByteStrings

# CRC-32 a byte at a time, which zlib starts and ends by inverting.
_ONES = 0xFFFFFFFF
_CRC_TABLE = np.array([zlib.crc32(bytes([byte]), _ONES) ^ _ONES for byte in range(256)], np.uint32)
_NEWLINE = 10


@checked_kernel
def _partition_keys(
    text: Bytes, starts: Ints, ends: Ints, count: int
) -> tuple[Ints, Ints, Bytes, Ints]:
    """Each key's shard and its place there; the keys as lines, by shard; and the shards' bounds."""
    shards, places = np.empty(len(starts), np.uint8), np.empty(len(starts), np.int32)
    sizes, counts = np.zeros(count + 1, np.int64), np.zeros(count, np.int32)
    for key in range(len(starts)):
        crc = np.uint32(_ONES)
        for byte in text[starts[key] : ends[key]]:
            crc = np.uint32(_CRC_TABLE[np.uint8(crc ^ byte)] ^ (crc >> 8))
        shards[key] = shard = np.int64(crc ^ _ONES) % count
        places[key] = counts[shard]
        counts[shard] += 1
        sizes[shard + 1] += ends[key] - starts[key] + 1
    bounds, lines = sizes.cumsum(), np.full(len(text) + 1, _NEWLINE, np.uint8)
    filled = bounds.copy()
    for key in range(len(starts)):
        word, at = text[starts[key] : ends[key]], filled[shards[key]]
        for i in range(len(word)):
            lines[at + i] = word[i]
        filled[shards[key]] = at + len(word) + 1
    return shards, places, lines, bounds


def partition_by_shard(entry: Entry) -> list[ShardPart]:
    batch = entry.batch
    of_keys, places, lines, bounds = _partition_keys(
        *ByteStrings.from_lines(batch.keys.encoded), SHARDS
    )
    shards = of_keys[batch.codes]
    order = np.argsort(shards, kind="stable")
    times = batch.times[order].astype("<i8", copy=False).tobytes()
    values = batch.values[order].astype("<f8", copy=False).tobytes()
    codes = places[batch.codes[order]].astype("<i4", copy=False).tobytes()
    keys, edges, found, a = lines.tobytes(), bounds.tolist(), [], 0
    for shard, size in enumerate(np.bincount(shards).tolist()):
        if size:
            b, own = a + size, keys[edges[shard] : edges[shard + 1] - 1]
            columns = (times[8 * a : 8 * b], values[8 * a : 8 * b], codes[4 * a : 4 * b], own)
            found.append(ShardPart(shard, size, b"".join((entry.header(size), *columns))))
            a = b
    return found
