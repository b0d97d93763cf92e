"""Chunks in format 2."""

import struct

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from models.detector.bank import detect
from models.detector.filter.state import VIEW
from models.detector.settings import FilterSettings
from store.clock import EARLIEST, LATEST
from store.timeseries import points
from tests.rig.plant import noise

NUMBERS = st.one_of(
    st.floats(-1e100, 1e100),
    st.floats(-1e6, 1e6, width=32),
    st.builds(round, st.floats(-1e6, 1e6), st.integers(0, 12)),
    st.sampled_from([0.0, -0.0, 5e-324, 2.0**53, 2.0**63, 9.9e37]),
)
TIMES = st.one_of(st.integers(EARLIEST, LATEST), st.integers(0, 99).map(lambda n: n * 60_000_000))
SHARES = st.floats(0, 1, width=32)
VIEWS = st.tuples(NUMBERS, NUMBERS, NUMBERS.map(abs), SHARES, SHARES, SHARES, st.integers(0, 3))
RUNS = st.lists(st.lists(st.tuples(TIMES, NUMBERS, VIEWS), min_size=1, max_size=6), min_size=1)


@given(RUNS, st.sampled_from([0, points.RATE | points.QUIET, points.IDLE]))
def test_any_points_round_trip_exactly_alone_or_packed_with_others(runs, flags):
    made = []
    for series, run in enumerate(runs):
        times, values, views = zip(*sorted(run), strict=True)
        made.append(points.make(series, np.array(times), values, np.array(list(views), VIEW)))
        made[-1]["flags"] |= flags
        assert made[-1]["value"].tobytes() == np.array(values, float).tobytes()
    blobs = points.encode_runs(points.join(made), np.cumsum([0, *map(len, made)])[:-1])
    assert [own.tobytes() for own in points.decode_all(blobs)] == [own.tobytes() for own in made]
    assert points.decode(blobs[-1]).tobytes() == made[-1].tobytes()


@pytest.mark.parametrize(
    ("values", "settings", "max_bytes"),
    [
        ((850 + noise(4000)).round(2), {}, 8),
        (np.where(np.arange(4000) == 700, 9.9e37, noise(4000)), {}, 16),
        (1e9 + np.arange(4000) * 60.0, {"counter": True}, 4),
        (np.full(4000, 20.1), {}, 1),
    ],
)
def test_a_view_has_the_documented_precision_and_size(values, settings, max_bytes):
    times = 1_700_000_000_000_000 + np.arange(len(values)) * 60_000_000
    exact = detect(times, values, FilterSettings(**settings)).views
    [blob] = points.encode_runs(points.make(1, times, values, exact), np.array([0]))
    assert len(blob) < max_bytes * len(values)
    kept, exact = points.decode(blob)[1:], exact[1:]
    allowed = np.maximum(exact["band"] / 16, 1e-6 * abs(exact["level"]))
    assert (abs(kept["level"] - exact["level"]) <= allowed).all()
    for name in ("slope", "band"):
        assert kept[name] == pytest.approx(exact[name], rel=0.008, abs=1e-37)
    for name in ("step", "trend", "transient"):
        assert kept[name].astype(float) == pytest.approx(exact[name], abs=0.0045)


def test_an_earlier_releases_finer_view_is_not_rounded_when_it_is_compacted():
    old = points.decode(
        b"\x01" + struct.pack("<IqddffeeeB", 1, 2, 3.0, 3.1234, 0.1, 0.3, 0, 0, 0, 8)
    )
    assert points.decode(points.encode_runs(old, np.array([0]))[0]).tobytes() == old.tobytes()


def test_the_byte_layout_is_fixed_and_damage_is_detected():
    codes = [(0, 0, 8.0, 0x3F00, 0x4000, 0, 0, 0, 8), (60, 3, 4.0, 0xBF80, 0x80, 255, 51, 0, 136)]
    rows = [struct.pack("<QQfHHBBBB", *own) for own in codes]
    planes = zstandard.ZstdCompressor(write_checksum=True).compress(
        bytes(byte for plane in zip(*rows, strict=True) for byte in plane)
    )
    blob = struct.pack("<BIqqBB", 2, 7, 5, 205, 6, 1) + planes
    assert points.decode(blob).tolist() == [
        (7, 5, 20.5, 21.5, 0.5, 2.0, 0.0, 0.0, 0.0, 8),
        (7, 60_000_005, 20.3, 1.0, -1.0, 4.0, 1.0, float(np.float16(0.2)), 0.0, 8),
    ]
    with pytest.raises(ValueError, match="damaged"):
        points.decode(blob[:-1] + bytes([blob[-1] ^ 1]))
