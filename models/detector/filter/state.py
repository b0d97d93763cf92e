"""What the filters remember of a series, and what they report.

A checkpoint names these layouts by a digest, and a filter whose layout has changed learns again
from the stored observations. Times are microseconds since 1970 and intervals are seconds. The
self-tuning filter works on `(value - origin) / unit`, so nothing in it depends on scale.
"""

from typing import Any

import numpy as np

BASELINES, STEP_HYPOTHESES, SLOPE_HYPOTHESES, EXPLANATIONS, NOISE_HYPOTHESES = 10, 7, 5, 3, 4
HYPOTHESES = STEP_HYPOTHESES + SLOPE_HYPOTHESES
DAY_BINS, WEEK_BINS, FREE_BINS = 96, 168, 96

STEP, SLOPE = 1, 2
# Why a filter wakes the judge: bits of `HEAD.wake`. See `events`.
CHANGE_FOUND, MEASURE_CROSSED, LEVEL_LEFT_RANGE, OUTLIER_HELD = 1, 2, 4, 8
NO_CYCLE, DAY, WEEK, FREE = 0, 1, 2, 3
NEVER = -(2**63)
AUTO, HARRISON_STEVENS, HIRADATE = 0, 1, 2
MAX_MISSING_MARKERS = 8

# The record's peaks: these measures for each scale, then the share of spikes and three durations.
# A measure has two sides: up then down, or for roughness two lags.
SCALES, RING_SIZE, PEAKS_KEPT, CHANGES_KEPT = 4, 64, 6, 12
MEASURES = ("away_short", "away_long", "edge_short", "edge_long", "rough")
OFFSET_SHORT, OFFSET_LONG, JUMP_SHORT, JUMP_LONG, ROUGHNESS, MEASURES_PER_SCALE = range(0, 12, 2)
SPIKES, HOLD, STAY_HIGH, STAY_LOW, MEASURE_COUNT = range(
    SCALES * MEASURES_PER_SCALE, SCALES * MEASURES_PER_SCALE + 5
)


def _struct(*groups: tuple[str, Any]) -> np.dtype[Any]:
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()])


def _tracks(count: int, *groups: tuple[str, str]) -> np.dtype[Any]:
    """Kalman filters on (level, slope a second, correlated noise), with further fields.

    Each field is an array over the filters, so that they step together in SIMD lanes.
    Covariances p are in units of the noise variance `var`. `burst` is the probability that the
    last observation was a transient.
    """
    own = ("level slope noise p00 p01 p02 p11 p12 p22 var weight", "<f8"), ("burst", "<f4")
    return _struct(*((names, (kind, (count,))) for names, kind in (*own, *groups)))


# A hypothesis also estimates the size of its change, which has covariance c with the state.
_HYPOTHESIS = (
    ("size c0 c1 c2 before_slope dof", "<f4"),
    ("before", "<f8"),
    ("onset", "<i8"),
    ("age kind baseline", "i1"),
)
CYCLE = _struct(
    ("period origin total squares last_mean", "<f8"),
    ("slot turn", "<i8"),
    ("last_position centre precision usual gain", "<f4"),
    ("count last_turn", "<i4"),
    ("bins start", "<i2"),
    ("turns", "<i4"),
)
SEARCH = _struct(("start width total base", "<f8"), ("count", "<i4"), ("filled stride next", "<i2"))
# The latest change, in the series' own units and less any cycle.
CHANGE = _struct(
    ("onset accepted", "<i8"),
    ("before after before_slope after_slope probability", "<f8"),
    ("noise new_noise", "<f8"),  # standard deviations, on the scale of `baseline`
    ("wake_size", "<f8"),  # the judge looks again when the move passes this, or at `wake_age`
    ("age wake_age rows", "<i2"),  # since it was accepted, 0 once it is final; `rows` since onset
    ("kind baseline", "i1"),
)
# The judge is woken when the level, less `slope` a second since `time`, leaves low..high.
WATCH_RANGE = _struct(("time", "<i8"), ("low high slope", "<f8"), ("is_set", "?"))
# An outlier that is still the last word of a series which reports on change.
PENDING_OUTLIER = _struct(
    ("onset time due", "<i8"), ("before after noise", "<f8"), ("odds persistence", "<f4")
)

# What every series has, whichever filter it uses. `now` is the time of the last value, and
# `last_time` that of the last one to be filtered.
HEAD = _struct(
    ("now last_time last_reading_time", "<i8"),
    ("value last_reading bearing cadence level band", "<f8"),
    ("run_length unevenness jitter longest_gap", "<f4"),
    ("seen readings run runs overloads", "<i4"),
    ("wake", "u1"),
    ("tripwire", WATCH_RANGE),
    ("standing", PENDING_OUTLIER),
    ("change", CHANGE),
)
SELF_TUNING = _struct(
    ("origin unit last last_move quantum", "<f8"),
    ("dof transient_rate persistence transient_scale hazard", "<f4"),
    ("restless scatter", "<f4"),  # recent changes; the mean absolute deviation from the level
    ("raw_move move last_season", "<f4"),  # the mean move, without and with the cycle removed
    ("age", "<i4"),
    ("lead active saturated lull lively", "i1"),
    ("baselines", _tracks(BASELINES, ("log_weight evidence calm_var", "<f4"), ("lost", "i1"))),
    ("hypotheses", _tracks(HYPOTHESES, *_HYPOTHESIS)),
    ("noise_odds", ("<f4", (NOISE_HYPOTHESES,))),
    ("cycles", (CYCLE, (3,))),
    ("search", SEARCH),
    # Every observation touches all that is above, and little of what is below.
    ("explanations", _tracks(EXPLANATIONS, *_HYPOTHESIS)),
    # For each cycle, three runs of bins: the profile, its spread, and the turn in progress.
    ("bins", ("<f4", (3 * (DAY_BINS + WEEK_BINS + FREE_BINS),))),
)
CLASSIC = _struct(
    ("level slope p00 p01 p11 probability", ("<f8", (4,))),
    ("variance last before before_slope", "<f8"),
    ("age", "<i8"),
)

# The largest that one measure has been, on separate occasions. See `peaks`.
PEAKS = _struct(
    ("size peak spread usual", "<f4"),
    ("wake_above wake_below", "<f4"),
    ("began", "<i4"),
    ("sizes", ("<f4", (PEAKS_KEPT,))),
    ("rows", ("<i4", (PEAKS_KEPT,))),
)
HISTORY = _struct(
    ("rows crossed stay_began hold_began", "<i8"),  # `crossed` has a bit for each of `peaks`
    ("pace quantum low high extreme level smooth", "<f8"),
    ("least_change", "<f8"),  # in spreads: the judge is not woken for less
    ("kept_for", "<i4"),  # rows
    ("usual_scale", "<i4"),  # remembers as long as scale 0 would at the usual polling rate
    ("centre spread total", ("<f8", (SCALES,))),
    ("count", ("<i2", (SCALES,))),  # of the block in progress
    ("filled", ("<i8", (SCALES,))),  # blocks since the last gap
    ("is_low", "?"),
    ("peaks", (PEAKS, (MEASURE_COUNT,))),
    ("rings", ("<f8", (SCALES, RING_SIZE))),
    # The largest recent changes that the filter accepted. Only the judge uses them.
    ("changes", (_struct(("time", "<i8"), ("before after", "<f8")), (CHANGES_KEPT,))),
)
HOT_BYTES: int = SELF_TUNING.fields["explanations"][1]  # type: ignore[index]
BYTES_PER_SERIES: int = HEAD.itemsize + SELF_TUNING.itemsize + HISTORY.itemsize

SETTINGS = _struct(
    ("threshold variance wraps", "<f8"),
    ("marks", ("<f8", (MAX_MISSING_MARKERS,))),
    ("counter preset mark_count", "i1"),
)
# The filter's view of one observation. `slope` is per typical interval, `band` is the standard
# deviation expected of the observation, and `transient + step + trend` is at most 1.
VIEW = _struct(("level slope band", "<f8"), ("step trend transient", "<f4"), ("cycle", "u1"))
