"""What the filters remember of a series, and what they report.

These layouts are also the checkpoint format: changing one needs a new `bank.FORMAT` and a
reader for the old one. Times are microseconds since 1970 and intervals are seconds. The
self-tuning filter works on `(value - origin) / unit`, so nothing in it depends on scale.
"""

from typing import Any

import numpy as np

BASELINES, STEPS, SLOPES, EXPLANATIONS, NOISES, HABITS, WATCHES = 10, 7, 5, 3, 4, 12, 3
HYPOTHESES = STEPS + SLOPES
DAY_BINS, WEEK_BINS, FREE_BINS = 96, 168, 96

STEP, SLOPE = 1, 2
RAISED, REFINED, RETURNED, SUPERSEDED = 1, 2, 3, 4
NO_CYCLE, DAY, WEEK, FREE = 0, 1, 2, 3
NEVER = -(2**63)
AUTO, HARRISON_STEVENS, HIRADATE = 0, 1, 2


def _record(*groups: tuple[str, Any]) -> np.dtype[Any]:
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()])


def _tracks(count: int, *groups: tuple[str, str]) -> np.dtype[Any]:
    """Kalman filters on (level, slope a second, correlated noise), with further fields.

    Each field is an array over the filters, so that they step together in SIMD lanes.
    Covariances p are in units of the noise variance `var`. `burst` is the probability that the
    last observation was a transient.
    """
    own = ("level slope noise p00 p01 p02 p11 p12 p22 var weight", "<f8"), ("burst", "<f4")
    return _record(*((names, (kind, (count,))) for names, kind in (*own, *groups)))


# A hypothesis also estimates the size of its change, which has covariance c with the state.
_HYPOTHESIS = (
    ("size c0 c1 c2 before_slope dof", "<f4"),
    ("before", "<f8"),
    ("onset", "<i8"),
    ("age kind baseline", "i1"),
)
CYCLE = _record(
    ("period origin total squares last_mean", "<f8"),
    ("slot turn", "<i8"),
    ("last_position centre precision usual gain", "<f4"),
    ("count last_turn", "<i4"),
    ("bins start", "<i2"),
    ("turns", "<i4"),
)
SEARCH = _record(("start width total base", "<f8"), ("count", "<i4"), ("filled stride next", "<i2"))
# The latest change. Unlike the tracks, it is in the series' own units.
CHANGE = _record(
    ("onset detected accepted", "<i8"),
    ("before after before_slope after_slope told_size", "<f8"),
    ("probability season", "<f4"),  # `season` is what the cycle added when it was accepted
    ("age", "<i2"),
    ("kind told", "i1"),
)
WATCH = _record(("detected onset", "<i8"), ("before", "<f8"), ("slope peak", "<f8"), ("kind", "i1"))

# What every series has, whichever filter it uses.
HEAD = _record(
    ("last_time last_reading_time", "<i8"),
    ("last_reading cadence", "<f8"),
    ("seen readings", "<i4"),
    ("returned_at returned_from", "<i8"),  # the latest return, and the change that it undid
    ("returned_to", "<f8"),
    ("change", CHANGE),
    ("watches", (WATCH, (WATCHES,))),
)
SELF_TUNING = _record(
    ("origin unit last last_move quantum", "<f8"),
    ("dof transient_rate persistence transient_scale hazard", "<f4"),
    ("restless scatter slop", "<f4"),  # see `habits`
    ("raw_move move last_season", "<f4"),  # the mean move, without and with the cycle removed
    ("age", "<i4"),
    ("lead active saturated lull lively", "i1"),
    ("baselines", _tracks(BASELINES, ("log_weight evidence calm_var", "<f4"), ("lost", "i1"))),
    ("hypotheses", _tracks(HYPOTHESES, *_HYPOTHESIS)),
    ("noise_odds", ("<f4", (NOISES,))),
    ("cycles", (CYCLE, (3,))),
    ("search", SEARCH),
    # Every observation touches all that is above, and little of what is below.
    ("explanations", _tracks(EXPLANATIONS, *_HYPOTHESIS)),
    ("held visits", ("<f4", (HABITS,))),
    # For each cycle, three runs of bins: the profile, its spread, and the turn in progress.
    ("bins", ("<f4", (3 * (DAY_BINS + WEEK_BINS + FREE_BINS),))),
)
BUSY_BYTES: int = SELF_TUNING.fields["explanations"][1]  # type: ignore[index]
CLASSIC = _record(
    ("level slope p00 p01 p11 probability", ("<f8", (4,))),
    ("variance last before before_slope", "<f8"),
    ("age", "<i8"),
)

SETTINGS = _record(("threshold min_change variance", "<f8"), ("direction counter preset", "i1"))
# The filter's view of one observation. `slope` is per typical interval, `band` is the standard
# deviation expected of the observation, and `transient + step + trend` is at most 1.
VIEW = _record(("level slope band", "<f8"), ("step trend transient", "<f4"), ("cycle", "u1"))
EVENT = _record(
    ("row onset detected undoes", "<i8"),
    ("before after interval probability", "<f8"),
    ("what kind", "i1"),
)
