"""Key lists, their cache, and the partitioning of observations by shard."""

import random

from hypothesis import given
from hypothesis import strategies as st

from store.bounded_cache import BoundedCache
from store.paths import key_problems, shard_of
from store.queue import fast_partitioning, key_list, partitioning
from store.queue.batch import Batch, Entry
from store.queue.key_list import SeriesKeyList


@given(st.lists(st.text("abé/ ", min_size=1, max_size=3), min_size=1, max_size=60))
def test_observations_reach_their_shards_in_order_also_when_the_keys_repeat(keys):
    for start in (0, 100):
        times = range(start, start + len(keys))
        queued = [
            (part.shard, time, batch.keys[code])
            for part in partitioning.partition_by_shard(Entry(Batch.of(keys, times, times), 0))
            for batch in [Entry.decode(part.data).batch]
            for code, time in zip(batch.codes, batch.times, strict=True)
        ]
        assert queued == sorted(zip(map(shard_of, keys), times, keys, strict=True))


@given(
    st.lists(st.text(min_size=1).filter(lambda key: "\n" not in key), min_size=1, max_size=40),
    st.integers(1, 3),
)
def test_compiled_partitioning_gives_the_same_parts(keys, repeats):
    times = range(repeats * len(keys))
    entry = Entry(Batch.of(keys * repeats, times, [t / 3 for t in times]), 7, False, True)
    assert fast_partitioning.partition_by_shard(entry) == partitioning.partition_by_shard(entry)


def test_scanning_many_keys_finds_the_same_problems_as_checking_each():
    rng = random.Random(0)
    pieces = ["a", "é", "/", ".", " ", "\u3000", "a/" * 15, "b" * 255, "é" * 200]
    rare = ["\n", "\t", "\x7f", "\x85", "\ud800"]
    for _ in range(2000):
        keys = ["".join(rng.choices(pieces, k=rng.randrange(5))) for _ in range(60)]
        keys[rng.randrange(60)] += rng.choice(rare + [""] * 20)
        assert SeriesKeyList([*keys, *map(str, range(40))]).problems == key_problems(keys)


def test_the_cache_does_not_confuse_a_key_that_has_a_newline_with_two_keys():
    for _ in range(2):
        assert list(SeriesKeyList.of(["a\nb", "c"])[0].problems) == ["a\nb"]
        assert SeriesKeyList.of(["a", "b", "c"])[0] == ["a", "b", "c"]


def test_repeated_key_lists_are_cached_up_to_a_size_limit(monkeypatch):
    monkeypatch.setattr(key_list, "_cache_by_text", BoundedCache(50_000))
    once, first = (SeriesKeyList.of(["x", "y"])[0] for _ in range(2))
    for number in range(100):
        SeriesKeyList.of([str(number)])
    assert SeriesKeyList.of(["x", "y"])[0] is first is not once
    for number in range(200):
        SeriesKeyList.of([str(number // 2)])
    assert SeriesKeyList.of(["x", "y"])[0] is not first
