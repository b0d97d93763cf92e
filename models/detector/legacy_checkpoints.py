"""Reading the checkpoints of release 0.1: a format byte, then a head and one filter, raw.

The Kalman filters and the cycles carry over, field by field. There was no record, so a worker
rather has a self-tuning filter learn again from the stored observations.
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Records

# Each field's name and size in bytes, in order. Those that begin with _ are of no more use.
_HEAD = "last_time 8 last_reading_time 8 last_reading 8 cadence 8 seen 4 readings 4 _alerts 223"
_SELF_TUNING = """
    origin 8 unit 8 last 8 last_move 8 quantum 8 dof 4 transient_rate 4 persistence 4
    transient_scale 4 hazard 4 restless 4 scatter 4 _slop 4 raw_move 4 move 4 last_season 4 age 4
    lead 1 active 1 saturated 1 lull 1 lively 1 baselines 1050 hypotheses 1620 noise_odds 16
    cycles 276 search 42 explanations 405 _habits 96 bins 4320"""
_CLASSIC = """
    level 32 slope 32 p00 32 p01 32 p11 32 probability 32 variance 8 last 8 before 8
    before_slope 8 age 8"""


def _fields(layout: str) -> list[tuple[str, int]]:
    words = layout.split()
    return list(zip(words[::2], map(int, words[1::2]), strict=True))


_BY_LENGTH = {
    1 + sum(size for _, size in _fields(f"{_HEAD} {own}")): own for own in (_SELF_TUNING, _CLASSIC)
}


def is_format_1(body: bytes) -> bool:
    return body[0] == 1 and len(body) in _BY_LENGTH


def unpack_format_1(body: bytes, parts: Sequence[Records]) -> None:
    """Fill a cleared head and filter."""
    head, own, at = parts[0], parts[1], 1
    for part, layout in ((head, _HEAD), (own, _BY_LENGTH[len(body)])):
        for name, size in _fields(layout):
            if not name.startswith("_"):
                field = part[name]
                field[:] = np.frombuffer(body[at : at + size], field.dtype).reshape(field.shape)
            at += size
    head["now"], head["value"] = head["last_time"], own["last"]
    if _BY_LENGTH[len(body)] is _CLASSIC:
        head["level"] = (own["level"] * own["probability"]).sum()
    else:
        head["level"] = own["origin"] + own["unit"] * own["baselines"]["level"][0, own["lead"]]
