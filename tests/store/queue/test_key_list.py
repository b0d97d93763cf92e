import random

from hypothesis import given
from hypothesis import strategies as st

from store.bounded_cache import BoundedCache
from store.paths import key_problems, shard_of
from store.queue import fast_partitioning, key_list, partitioning
from store.queue.batch import Batch, Entry
from store.queue.key_list import SeriesKeyList
from store.string_interner import ByteStrings, StringInterner


@given(st.lists(st.text("abé/ ", min_size=1, max_size=3), min_size=1, max_size=60))
def test_each_observation_reaches_its_series_shard_in_order_the_first_time_and_the_next(keys):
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
def test_the_compiled_dealer_writes_the_same_parts(keys, repeats):
    times = range(repeats * len(keys))
    entry = Entry(Batch.of(keys * repeats, times, [t / 3 for t in times]), 7, False, True)
    assert fast_partitioning.partition_by_shard(entry) == partitioning.partition_by_shard(entry)


def test_a_scan_of_many_keys_finds_the_problems_that_each_has_alone():
    rng = random.Random(0)
    pieces = ["a", "é", "/", ".", " ", "\u3000", "a/" * 15, "b" * 255, "é" * 200]
    rare = ["\n", "\t", "\x7f", "\x85", "\ud800"]
    for _ in range(2000):
        keys = ["".join(rng.choices(pieces, k=rng.randrange(5))) for _ in range(60)]
        keys[rng.randrange(60)] += rng.choice(rare + [""] * 20)
        assert SeriesKeyList([*keys, *map(str, range(40))]).problems == key_problems(keys)


def test_a_lexicon_finds_what_a_dict_would():
    rng, lexicon, numbers = random.Random(0), StringInterner(), {}
    for _ in range(300):
        sizes = rng.choices([0, 1, 2, 7, 33, 1500], k=rng.randint(1, 40))
        words = [b"a" * size + bytes(rng.choices(b"\0ab", k=rng.randrange(7))) for size in sizes]
        assert lexicon.find(ByteStrings.of(words)).tolist() == [numbers.get(w, -1) for w in words]
        lexicon.add(new := list(dict.fromkeys(word for word in words if word not in numbers)))
        numbers |= {word: number for number, word in enumerate(new, len(numbers))}
    assert len(lexicon) == len(numbers) > 1000


def test_a_key_with_a_line_end_is_never_taken_for_the_two_keys_around_it():
    for _ in range(2):
        assert list(SeriesKeyList.of(["a\nb", "c"])[0].problems) == ["a\nb"]
        assert SeriesKeyList.of(["a", "b", "c"])[0] == ["a", "b", "c"]


def test_rosters_that_come_again_are_remembered_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(key_list, "_named", BoundedCache(50_000))
    once, first = (SeriesKeyList.of(["x", "y"])[0] for _ in range(2))
    for number in range(100):
        SeriesKeyList.of([str(number)])
    assert SeriesKeyList.of(["x", "y"])[0] is first is not once
    for number in range(200):
        SeriesKeyList.of([str(number // 2)])
    assert SeriesKeyList.of(["x", "y"])[0] is not first
