"""Follows the turns of equipment that cycles, such as a compressor or a sump pump.

The series is in one of two states, high or low. It changes state when it has come back from its
extreme by more than `_swing`. The time in one state is a "stay" (see `durations`), and
a turn is a high stay with the low stay after it. Each turn has four measures:

    PERIOD   the log of its length in seconds
    DUTY     the log of its high time divided by its low time
    FLOOR    its lowest level, in the filter's units
    PEAK     its highest level

The latest TURNS_KEPT turns are compared with the older ones, so one odd turn is never a change.
Unlike `filter.cycles`, this needs no fixed period: a thermostat does not follow a clock.
"""

import math

from models.arrays import Record
from models.detector import constants
from models.detector.filter.history import durations, peaks
from models.detector.filter.state import (
    DUTY,
    FLOOR,
    PEAK,
    PERIOD,
    RING_SIZE,
    SCALES,
    STAY_HIGH,
    STAY_LOW,
    TURN_MEASURES,
    TURNS_KEPT,
)
from models.jit.compiler import inline_kernel, kernel

_UNLEARNED_TURNS = TURNS_KEPT + 2  # the latest ones, and the first two, which may be incomplete
_LOG_DAY = math.log(constants.DAY_SECONDS)


@inline_kernel
def _median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@kernel
def has_two_levels(turns: Record) -> bool:
    """Whether the turns keep reaching about the same floor and the same peak. Noise does not."""
    height = turns.usual[PEAK] - turns.usual[FLOOR]
    return bool(
        turns.count >= _UNLEARNED_TURNS + constants.MIN_TURNS
        and turns.deviation[FLOOR] + turns.deviation[PEAK] < constants.REGULARITY_TOLERANCE * height
    )


@kernel
def is_regular(turns: Record) -> bool:
    """Whether the turns are a machine's cycle.

    A cycle of one day is not: it follows people or the weather, and may well skip a few days.
    """
    is_daily = abs(turns.usual[PERIOD] - _LOG_DAY) < constants.MAX_PERIOD_DEVIATION
    has_period = turns.deviation[PERIOD] < constants.MAX_PERIOD_DEVIATION
    return bool(has_period and not is_daily and has_two_levels(turns))


@kernel
def min_change(turns: Record, measure: int) -> float:
    """The smallest change of a measure that matters, however exact the cycle is."""
    if measure in (PERIOD, DUTY):
        return math.log(constants.SIMILAR_SIZE_RATIO)
    return float(constants.RETURN_SHARE * (turns.usual[PEAK] - turns.usual[FLOOR]))


@kernel
def _limit(turns: Record, measure: int) -> float:
    """How far from its usual value a measure may be."""
    youth = 1.0 + 0.5 * constants.MIN_TURNS / max(turns.count - _UNLEARNED_TURNS, 1)
    by_chance = constants.SPREAD_CLIP * youth * turns.deviation[measure]
    return float(max(by_chance, min_change(turns, measure)))


@kernel
def recent(turns: Record, measure: int) -> float:
    """A measure's median over the latest turns."""
    latest = turns.latest
    return _median_of_three(latest[0, measure], latest[1, measure], latest[2, measure])


@kernel
def has_changed(turns: Record, measure: int) -> bool:
    """Whether most of the latest turns are beyond the limit, and all are at least half as far."""
    limit, usual = _limit(turns, measure), turns.usual[measure]
    change = recent(turns, measure) - usual
    for i in range(TURNS_KEPT):
        if math.copysign(1.0, change) * (turns.latest[i, measure] - usual) < 0.5 * limit:
            return False
    return bool(abs(change) > limit and is_regular(turns))


@kernel
def has_returned(turns: Record, measure: int) -> bool:
    """Whether a measure has an alert, and all the latest turns are as they were before it."""
    tolerance = 0.5 * _limit(turns, measure)
    for i in range(TURNS_KEPT):
        if abs(turns.latest[i, measure] - turns.normal[measure]) > tolerance:
            return False
    return bool(turns.has_alert[measure])


@kernel
def adopt_latest(turns: Record) -> None:
    """Make the latest turns the usual ones, so that a further change is measured from them."""
    for measure in range(TURN_MEASURES):
        turns.usual[measure] = recent(turns, measure)
        turns.latest[:, measure] = turns.usual[measure]
    # Three turns give only a rough mean, so the next ones get more weight.
    turns.count = min(turns.count, _UNLEARNED_TURNS + 2 * constants.MIN_TURNS)


@inline_kernel
def _learn(turns: Record, measure: int, value: float) -> None:
    learned = turns.count - _UNLEARNED_TURNS
    if learned <= 1:
        turns.usual[measure], turns.deviation[measure] = value, 0.0
        return
    error = value - turns.usual[measure]
    if learned > constants.MIN_TURNS:  # a stop for the night must not widen the limit much
        limit = _limit(turns, measure)
        error = min(max(error, -limit), limit)
    turns.usual[measure] += error / learned
    turns.deviation[measure] += (abs(error) - turns.deviation[measure]) / (learned - 1)


@kernel
def _finish_turn(turns: Record, time: int, low_seconds: float, floor: float) -> bool:
    """Store the turn that ends at `time`. Return whether the rules must look at the turns."""
    turns.count = min(turns.count + 1, round(constants.NOISE_MEMORY))
    for measure in range(TURN_MEASURES):
        _learn(turns, measure, turns.latest[TURNS_KEPT - 1, measure])
        for i in range(TURNS_KEPT - 1, 0, -1):
            turns.latest[i, measure] = turns.latest[i - 1, measure]
    for i in range(TURNS_KEPT, 0, -1):
        turns.began[i] = turns.began[i - 1]
    turns.began[0] = time
    high, low = max(turns.high_seconds, 1e-6), max(low_seconds, 1e-6)
    turns.latest[0, PERIOD], turns.latest[0, DUTY] = math.log(high + low), math.log(high / low)
    turns.latest[0, FLOOR], turns.latest[0, PEAK] = floor, turns.peak
    is_cycle = is_regular(turns)
    for measure in range(TURN_MEASURES):
        if is_cycle and has_changed(turns, measure):
            return True
        if turns.has_alert[measure] and has_returned(turns, measure):
            return True
    return False


@kernel
def _restart(history: Record, swing: float) -> None:
    for index in (STAY_HIGH, STAY_LOW):
        if history.peaks[index].trigger_below == 0.0:
            peaks.clear(history.peaks[index])
    history.peaks[STAY_HIGH].spread = swing
    history.turns.count = 0


@inline_kernel
def _level(history: Record) -> float:
    """The median of three readings: it ignores a spike, and still shows a run of two readings."""
    filled, ring = history.filled[0], history.rings[0]
    if filled < 3:
        return float(history.level)
    last = RING_SIZE - 1
    return _median_of_three(
        ring[(filled - 1) & last], ring[(filled - 2) & last], ring[(filled - 3) & last]
    )


@inline_kernel
def _swing(history: Record) -> float:
    """How far the series must come back from its extreme to be in the other state.

    This is the spread, or a third of the cycle's height if that is more. Otherwise the ripple of a
    freezer's thermostat would count as a turn on some days, and only its defrosts on others.
    """
    spread, usual = history.spread[SCALES - 1], history.turns.usual
    if history.rows < constants.NEW_NORMAL_ROWS:  # the spread lags if the machine was off at first
        return float(max(spread, (history.high - history.low) / 3.0))
    # The upper bound lets the tracker find a cycle that has become much smaller.
    return float(min(max(spread, (usual[PEAK] - usual[FLOOR]) / 3.0), 4.0 * spread))


@inline_kernel
def observe(history: Record, time: int, dt: float) -> bool:
    """Process a reading after `measures.observe`. Return whether the rules must see the turns."""
    swing, level, needs_rules = _swing(history), _level(history), False
    if swing > 2.0 * history.peaks[STAY_HIGH].spread:  # the states seen so far were only noise
        _restart(history, swing)
    reversal = level - history.extreme if history.is_low else history.extreme - level
    if reversal > swing:
        seconds = history.peaks[STAY_HIGH + history.is_low].size
        if history.is_low:
            needs_rules = _finish_turn(history.turns, time, seconds, history.extreme)
        else:
            history.turns.high_seconds, history.turns.peak = seconds, history.extreme
        durations.end(history, STAY_HIGH + history.is_low)
        history.is_low, history.extreme, history.stay_began = not history.is_low, level, time
    elif reversal < 0.0:
        history.extreme = level
    durations.lengthen(history, STAY_HIGH + history.is_low, durations.without_gap(history, dt))
    return needs_rules
