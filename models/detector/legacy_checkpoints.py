"""What is needed to read the checkpoints of earlier releases.

Release 0.1 wrote format 1: a format byte, then a head and one filter as raw bytes. Its Kalman
filters and cycles are copied field by field. It had no history, so a worker prefers to let a
self-tuning filter learn again from the stored observations.

Releases 0.2 and 0.3 wrote format 2, with fewer fields. Their filters and alerts are copied too.
Their history had no usual range, so it is left out, and is learned again in the same way.
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Records

# Each field's current name and its size in bytes, in order. Names that begin with _ are skipped.
_HEAD = """
    last_time 8 last_reading_time 8 last_reading 8 cadence 8 seen 4
    has_last_reading 4 _alerts 223"""
_SELF_TUNING = """
    origin 8 unit 8 last_value 8 last_move 8 resolution 8 dof 4 transient_rate 4 persistence 4
    transient_scale 4 hazard 4 recent_changes 4 scatter 4 _slop 4 mean_move 4 mean_adjusted_move 4
    last_season 4 age 4 best_baseline 1 active_cycle 1 off_scale_rows 1 quiet_rows 1 varying_rows 1
    baselines 1050 hypotheses 1620 noise_odds 16 cycles 276 search 42 explanations 405 _habits 96
    bins 4320"""
_CLASSIC = """
    level 32 slope 32 p00 32 p01 32 p11 32 probability 32 variance 8 last_value 8 before 8
    before_slope 8 age 8"""

_HEAD_0_3 = """
    now 8 last_time 8 last_reading_time 8 value 8 last_reading 8 mean_angle 8 cadence 8 level 8
    band 8 mean_run_length 4 run_irregularity 4 jitter 4 longest_gap 4 seen 4 has_last_reading 4
    repeats 4 run_count 4 overloads 4 triggers 1 watch_range 33 pending_outlier 56 change 88"""
_SELF_TUNING_0_3 = _SELF_TUNING.replace("_slop 4", "").replace("_habits 96", "") + " _history 5921"
# The format byte and the layout id, of the self-tuning filter and of the classic one.
_HEADERS_0_3 = ("02527fe5807ca1d4e2", "023d50c0d48a369de6")


def _fields(layout: str) -> list[tuple[str, int]]:
    words = layout.split()
    return list(zip(words[::2], map(int, words[1::2]), strict=True))


_BY_LENGTH = {
    1 + sum(size for _, size in _fields(f"{_HEAD} {model}")): model
    for model in (_SELF_TUNING, _CLASSIC)
}


def _copy_fields(body: bytes, offset: int, part: Records, layout: str) -> int:
    """Copy the fields that begin at `offset`, and return where they end."""
    for name, size in _fields(layout):
        if not name.startswith("_"):
            field = part[name]
            field[:] = np.frombuffer(body[offset : offset + size], field.dtype).reshape(field.shape)
        offset += size
    return offset


def is_format_1(body: bytes) -> bool:
    return body[0] == 1 and len(body) in _BY_LENGTH


def unpack_format_1(body: bytes, parts: Sequence[Records]) -> None:
    """Fill a head and a filter that have been cleared."""
    head, model = parts[:2]
    _copy_fields(body, _copy_fields(body, 1, head, _HEAD), model, _BY_LENGTH[len(body)])
    head["now"], head["value"] = head["last_time"], model["last_value"]
    if _BY_LENGTH[len(body)] is _CLASSIC:
        head["level"] = (model["level"] * model["probability"]).sum()
    else:
        head["level"] = (
            model["origin"] + model["unit"] * model["baselines"]["level"][0, model["best_baseline"]]
        )


def is_from_0_3(body: bytes, is_classic: bool) -> bool:
    return body.startswith(bytes.fromhex(_HEADERS_0_3[is_classic]))


def unpack_0_3(body: bytes, parts: Sequence[Records], is_classic: bool) -> bytes:
    """Fill a head and a filter that have been cleared. Return the packed alert state."""
    offset = _copy_fields(body, len(_HEADERS_0_3[is_classic]) // 2, parts[0], _HEAD_0_3)
    offset = _copy_fields(body, offset, parts[1], _CLASSIC if is_classic else _SELF_TUNING_0_3)
    return body[offset:]
