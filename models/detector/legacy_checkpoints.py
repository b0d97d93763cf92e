"""What is needed to read the checkpoints of earlier releases.

Release 0.1 wrote format 1: a format byte, then a head and one filter as raw bytes. Its Kalman
filters and cycles are copied field by field. It had no history, so a worker prefers to let a
self-tuning filter learn again from the stored observations.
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


def _fields(layout: str) -> list[tuple[str, int]]:
    words = layout.split()
    return list(zip(words[::2], map(int, words[1::2]), strict=True))


_BY_LENGTH = {
    1 + sum(size for _, size in _fields(f"{_HEAD} {model}")): model
    for model in (_SELF_TUNING, _CLASSIC)
}


def is_format_1(body: bytes) -> bool:
    return body[0] == 1 and len(body) in _BY_LENGTH


def unpack_format_1(body: bytes, parts: Sequence[Records]) -> None:
    """Fill a head and a filter that have been cleared."""
    head, model, offset = parts[0], parts[1], 1
    for part, layout in ((head, _HEAD), (model, _BY_LENGTH[len(body)])):
        for name, size in _fields(layout):
            if not name.startswith("_"):
                field = part[name]
                field[:] = np.frombuffer(body[offset : offset + size], field.dtype).reshape(
                    field.shape
                )
            offset += size
    head["now"], head["value"] = head["last_time"], model["last_value"]
    if _BY_LENGTH[len(body)] is _CLASSIC:
        head["level"] = (model["level"] * model["probability"]).sum()
    else:
        head["level"] = (
            model["origin"] + model["unit"] * model["baselines"]["level"][0, model["best_baseline"]]
        )


# Release 0.3.0 included names and docstrings in its layout ids. While a layout is unchanged, its id
# from that release is still written and accepted. Each entry is "digest of the layout=released id".
# They are for the self-tuning filter and the classic filter.
_RELEASED_LAYOUT_IDS = """
    a9729362eb1cd92a=527fe5807ca1d4e2  3b87ed4a2188113d=3d50c0d48a369de6
"""
RELEASED_LAYOUT_IDS = {entry[:16]: entry[17:] for entry in _RELEASED_LAYOUT_IDS.split()}
