"""Format 1 of each blob, byte by byte, so that a test fails if a field moves."""

import struct

import numpy as np

from models.detector import arrival_pattern
from store.queue.batch import Entry
from store.timeseries import points


def test_the_layout_of_a_point():
    [point] = points.decode(b"\x01" + struct.pack("<IqddffeeeB", *range(1, 11)))
    names = "series time value level slope band step trend transient flags"
    assert [point[name] for name in names.split()] == list(range(1, 11))
    flags = (points.CYCLE, points.LATE, points.VIEWED, points.RATE, points.QUIET, points.IDLE)
    assert flags == (3, 4, 8, 16, 32, 64)


def test_the_layout_of_an_arrival_pattern():
    stored = struct.pack("<qqqqffb?b", 1, 2, 3, 4, 5, 6, 7, True, 9) + bytes(range(21))
    [pattern] = np.frombuffer(stored, arrival_pattern.ARRIVAL_PATTERN)
    names = "series first_time last_time arrived gap longest beats silent lonely"
    assert [pattern[name] for name in names.split()] == [1, 2, 3, 4, 5, 6, 7, True, 9]
    assert pattern["hours"].tolist() == list(range(21))


def test_the_layout_of_a_queue_entry():
    for flags, name in ((1, "notify"), (2, "counters"), (4, "retires")):
        entry = Entry.decode(struct.pack("<BBqI2q2d2i", 1, flags, 7, 2, 3, 4, 5, 6, 1, 0) + b"a\nb")
        batch = entry.batch
        assert [key for key, value in vars(entry).items() if value is True] == [name]
        assert [batch.keys[code] for code in batch.codes] == ["b", "a"] and entry.received == 7
        assert (batch.times.tolist(), batch.values.tolist()) == ([3, 4], [5, 6])
