"""A compiled version of `partitioning.partition_by_shard`. A test checks that the two agree."""

import zlib

import numpy as np

from models.arrays import Bytes, Ints
from models.jit.compiler import checked_kernel
from store.paths import SHARDS
from store.queue.batch import Entry
from store.queue.partitioning import ShardPart
from store.string_interner import ByteStrings

# A table for CRC-32, which `shard_of` uses. zlib inverts all bits at the start and at the end.
_ONES = 0xFFFFFFFF
_CRC_TABLE = np.array([zlib.crc32(bytes([byte]), _ONES) ^ _ONES for byte in range(256)], np.uint32)
_NEWLINE = 10


@checked_kernel
def _partition_keys(
    text: Bytes, starts: Ints, ends: Ints, count: int
) -> tuple[Ints, Ints, Bytes, Ints]:
    """Divide keys among `count` shards.

    Return each key's shard, each key's index within its shard, the keys as lines in order of shard,
    and the offset in those lines at which each shard begins.
    """
    shards, indexes = np.empty(len(starts), np.uint8), np.empty(len(starts), np.int32)
    sizes, counts = np.zeros(count + 1, np.int64), np.zeros(count, np.int32)
    for key in range(len(starts)):
        crc = np.uint32(_ONES)
        for byte in text[starts[key] : ends[key]]:
            crc = np.uint32(_CRC_TABLE[np.uint8(crc ^ byte)] ^ (crc >> 8))
        shards[key] = shard = np.int64(crc ^ _ONES) % count
        indexes[key] = counts[shard]
        counts[shard] += 1
        sizes[shard + 1] += ends[key] - starts[key] + 1
    bounds, lines = sizes.cumsum(), np.full(len(text) + 1, _NEWLINE, np.uint8)
    filled = bounds.copy()
    for key in range(len(starts)):
        name, offset = text[starts[key] : ends[key]], filled[shards[key]]
        for i in range(len(name)):
            lines[offset + i] = name[i]
        filled[shards[key]] = offset + len(name) + 1
    return shards, indexes, lines, bounds


def partition_by_shard(entry: Entry) -> list[ShardPart]:
    batch = entry.batch
    key_shards, indexes, lines, bounds = _partition_keys(
        *ByteStrings.from_lines(batch.keys.encoded), SHARDS
    )
    shards = key_shards[batch.codes]
    order = np.argsort(shards, kind="stable")
    times = batch.times[order].astype("<i8", copy=False).tobytes()
    values = batch.values[order].astype("<f8", copy=False).tobytes()
    codes = indexes[batch.codes[order]].astype("<i4", copy=False).tobytes()
    key_lines, offsets = lines.tobytes(), bounds.tolist()
    parts, start = [], 0
    for shard, size in enumerate(np.bincount(shards).tolist()):
        if size:
            end = start + size
            pieces = (
                entry.header(size),
                times[8 * start : 8 * end],
                values[8 * start : 8 * end],
                codes[4 * start : 4 * end],
                key_lines[offsets[shard] : offsets[shard + 1] - 1],
            )
            parts.append(ShardPart(shard, size, b"".join(pieces)))
            start = end
    return parts
