"""Chunk format 2: the points of one series, compressed to about a sixth of their size.

    format (1 byte) | header | zstd of 28 planes, each holding one byte of every point

Each field is encoded as small numbers, and the bytes are shuffled into planes, so the high bytes
become long runs of zeros. Times and values are lossless. They are delta encoded, and values with
few decimal places are first scaled to integers. The filter's view must already have been rounded by
`round_view`. Many chunks are packed or unpacked in one call, because for one short chunk NumPy's
overhead would be larger than the work.
"""

import threading
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import zstandard

from models.arrays import Bools, Floats, Ints, Records

FORMAT = b"\x02"
LEVEL_STEPS = 16  # a level is stored in steps of its band divided by this
PROBABILITY_STEPS = 255
_HEADER = np.dtype(
    [
        ("format", "S1"),
        ("series", "<u4"),
        ("time", "<i8"),
        ("value", "<i8"),
        ("tick", "u1"),  # times change by multiples of 10 ** tick microseconds
        ("places", "u1"),  # decimal places of the values, or _BINARY
    ]
)
_PROBABILITIES = ("step", "trend", "transient")
_CODES = np.dtype(
    [
        ("time", "<u8"),
        ("value", "<u8"),
        ("level", "<f4"),  # steps from the value, or from 0 if _FROM_ZERO is set
        ("slope", "<u2"),
        ("band", "<u2"),
        *((name, "u1") for name in (*_PROBABILITIES, "flags")),
    ]
)
_FROM_ZERO = 128  # a bit of `flags`: the level is far from the value, as a counter's rate is
_BINARY = 16  # in `places`: the values are stored as the bits of their floats
_POWERS_OF_TEN = 10.0 ** np.arange(_BINARY + 1)
_thread_local = threading.local()  # zstd contexts are slow to create, and not thread-safe


def _round_to_seven_bits(numbers: Records) -> Records:
    """Round to floats with seven significant bits, whose two low bytes are then zero."""
    bits = np.ascontiguousarray(numbers, "<f4").view("<u4")
    size = np.minimum((bits & 0x7FFFFFFF) + 0x10000, 0x7F7FFFFF) & 0x7FFE0000
    return (size | (bits & 0x80000000)).view("<f4")


def _level_resolution(bands: Records) -> Floats:
    return np.where(bands > 0, bands.astype(float) / LEVEL_STEPS, 1.0)


def _encode_levels(levels: Floats, values: Floats, bands: Records) -> tuple[Records, Bools]:
    """Each level in steps, and whether those steps count from 0 instead of from the value."""
    distance = np.abs(levels - values)
    is_far = (distance > np.abs(levels)) & (distance > 100 * bands)
    steps = np.where(is_far, levels, levels - values) / _level_resolution(bands)
    return np.where(bands > 0, np.rint(steps) + 0.0, steps).astype("<f4"), is_far


def _decode_levels(steps: Records, is_far: Bools, values: Floats, bands: Records) -> Floats:
    return np.where(is_far, 0.0, values) + steps * _level_resolution(bands)


def _encode_probabilities(probabilities: Records) -> Records:
    return np.rint(probabilities.astype("<f4") * PROBABILITY_STEPS).astype("u1")


_PROBABILITY_OF = (np.arange(PROBABILITY_STEPS + 1) / PROBABILITY_STEPS).astype("<f2")


@np.errstate(all="ignore")
def round_view(points: Records, view: dict[str, Records]) -> None:
    """Write a view into points. Round the level to 1/16 of the band, and the rest to under 1%."""
    bands, values = _round_to_seven_bits(view["band"]), np.ascontiguousarray(points["value"])
    points["band"], points["slope"] = bands, _round_to_seven_bits(view["slope"])
    exact = view["level"]
    levels = _decode_levels(*_encode_levels(exact, values, bands), values, bands)
    is_near = np.abs(levels - exact) <= np.maximum(bands / LEVEL_STEPS, 1e-6 * np.abs(exact))
    points["level"] = np.where(is_near, levels, exact)
    for name in _PROBABILITIES:  # round down, so that they never add up to more than 1
        steps = (view[name] * PROBABILITY_STEPS + 1e-3).astype("u1")
        points[name] = _PROBABILITY_OF.take(steps)


def _delta_encode(numbers: Records, starts: Ints) -> Records:
    """Each number minus the one before, with 0 at the start of each chunk."""
    deltas = numbers.copy()
    deltas[1:] -= numbers[:-1]
    deltas[starts] = 0
    return deltas


def _delta_decode(deltas: Ints, firsts: Ints, starts: Ints, sizes: Ints) -> Ints:
    """The inverse of `_delta_encode`. Overflow wraps in both, so it cancels."""
    sums = deltas.cumsum(dtype=deltas.dtype)
    return sums + np.repeat(firsts - sums[starts], sizes)


def _scale_to_integers(values: Floats, scales: Any) -> tuple[Ints, Bools]:
    """The scaled values as integers, and whether each converts back exactly."""
    numbers = np.rint(values * scales).clip(-(2**53), 2**53).astype(np.int64)
    return numbers, (numbers / scales).view(np.int64) == values.view(np.int64)


def _encode_values(values: Floats, starts: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """An integer for each value, and each chunk's number of decimal places."""
    needed, remaining = np.full(len(values), _BINARY, np.uint8), np.arange(len(values))
    for count in range(_BINARY):
        fits = _scale_to_integers(values[remaining], _POWERS_OF_TEN[count])[1]
        needed[remaining[fits]], remaining = count, remaining[~fits]
    places = np.maximum.reduceat(needed, starts)
    numbers, fits = _scale_to_integers(values, np.repeat(_POWERS_OF_TEN[places], sizes))
    places[~np.logical_and.reduceat(fits, starts)] = _BINARY
    return np.where(np.repeat(places == _BINARY, sizes), values.view(np.int64), numbers), places


@np.errstate(all="ignore")
def pack(points: Records, starts: Ints) -> list[bytes | None]:
    """A blob for each run of one series' points, or None if its view cannot be stored exactly."""
    sizes = np.diff(starts, append=len(points))
    times, values, levels, slopes, bands, flags = (
        np.ascontiguousarray(points[name])
        for name in ("time", "value", "level", "slope", "band", "flags")
    )
    headers, codes = np.zeros(len(starts), _HEADER), np.empty(len(points), _CODES)
    gaps, (numbers, places) = _delta_encode(times, starts), _encode_values(values, starts, sizes)
    common = np.gcd.reduceat(gaps, starts)
    ticks = 3 * (common % 10**3 == 0) + 3 * (common % 10**6 == 0)
    codes["time"] = gaps // np.repeat(10**ticks, sizes)
    value_deltas = _delta_encode(numbers, starts)
    codes["value"] = (value_deltas << 1) ^ (
        value_deltas >> 63
    )  # zigzag encoding: the sign is the lowest bit
    headers["format"], headers["series"] = FORMAT, points["series"][starts]
    headers["time"], headers["value"] = times[starts], numbers[starts]
    headers["tick"], headers["places"] = ticks, places

    steps, is_far = _encode_levels(levels, values, bands)
    codes["level"], codes["flags"] = steps, flags | is_far * np.uint8(_FROM_ZERO)
    codes["slope"], band_bits = slopes.view("<u2")[1::2], bands.view("<u2")[1::2]
    codes["band"] = _delta_encode(band_bits, starts)
    codes["band"][starts] = band_bits[starts]
    is_exact = (_decode_levels(steps, is_far, values, bands) == levels) & (flags < _FROM_ZERO)
    is_exact &= (slopes.view("<u2")[::2] | bands.view("<u2")[::2]) == 0
    for name in _PROBABILITIES:
        codes[name] = encoded = _encode_probabilities(points[name])
        is_exact &= _PROBABILITY_OF.take(encoded).view("<u2") == points[name].view("<u2")

    if not hasattr(_thread_local, "packer"):
        _thread_local.packer = zstandard.ZstdCompressor(1, write_checksum=True)
    rows = codes.view("u1").reshape(len(codes), -1)
    header_bytes = headers.view(f"V{_HEADER.itemsize}").tolist()
    spans = pairwise([*starts.tolist(), len(rows)])
    are_exact = np.logical_and.reduceat(is_exact, starts)
    return [
        header + _thread_local.packer.compress(rows[start:end].T.tobytes()) if can_pack else None
        for header, (start, end), can_pack in zip(
            header_bytes, spans, are_exact.tolist(), strict=True
        )
    ]


def unpack(blobs: Sequence[bytes], kind: np.dtype[Any]) -> tuple[Records, Ints]:
    """The points of one or more chunks, and how many each has."""
    if not hasattr(_thread_local, "unpacker"):
        _thread_local.unpacker = zstandard.ZstdDecompressor()
    header_size = _HEADER.itemsize
    try:
        raw = [_thread_local.unpacker.decompress(blob[header_size:]) for blob in blobs]
    except zstandard.ZstdError as error:
        raise ValueError(f"a chunk of observations is damaged: {error}") from None
    planes = [np.frombuffer(data, "u1").reshape(_CODES.itemsize, -1).T for data in raw]
    headers = np.frombuffer(b"".join(blob[:header_size] for blob in blobs), _HEADER)
    sizes = np.fromiter(map(len, planes), np.int64, len(planes))
    starts, points = sizes.cumsum() - sizes, np.empty(sizes.sum(), kind)
    codes = np.empty(len(points), _CODES)
    np.concatenate(planes, out=codes.view("u1").reshape(len(codes), -1))

    gaps = codes["time"].astype(np.int64) * np.repeat(10 ** headers["tick"].astype(np.int64), sizes)
    points["time"] = _delta_decode(gaps, headers["time"], starts, sizes)
    value_deltas = (codes["value"] >> 1).view(np.int64) ^ -(codes["value"] & 1).view(np.int64)
    numbers, places = (
        _delta_decode(value_deltas, headers["value"], starts, sizes),
        headers["places"],
    )
    values = numbers / np.repeat(_POWERS_OF_TEN[places], sizes)
    np.copyto(values, numbers.view(np.float64), where=np.repeat(places == _BINARY, sizes))
    band_bits = _delta_decode(codes["band"], codes["band"][starts], starts, sizes)
    bands = (band_bits.astype("<u4") << 16).view("<f4")
    points["series"], points["value"] = np.repeat(headers["series"], sizes), values
    points["level"] = _decode_levels(codes["level"], codes["flags"] >= _FROM_ZERO, values, bands)
    points["slope"], points["band"] = (codes["slope"].astype("<u4") << 16).view("<f4"), bands
    points["flags"] = codes["flags"] % _FROM_ZERO
    for name in _PROBABILITIES:
        points[name] = _PROBABILITY_OF.take(codes[name])
    return points, sizes
