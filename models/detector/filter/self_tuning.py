"""The default filter: the posterior probability that a step or slope change has begun.

Harrison and Stevens' four states are kept. Steady and transient are collapsed at each
observation, as in the textbook; step and slope are not, because the evidence for them comes late.
"""

import math

from models.arrays import Record
from models.detector import constants as K
from models.detector.filter import (
    baselines,
    change_estimate,
    cycles,
    hypotheses,
    kalman,
    period_search,
    triggers,
)
from models.detector.filter.history import measures
from models.detector.filter.state import DAY, FREE, NO_CYCLE
from models.jit.compiler import kernel


@kernel
def _begin(f: Record, r: Record, value: float, local: float) -> None:
    f.origin = f.last = value
    f.unit = f.last_move = f.quantum = 0.0
    f.age = f.saturated = f.lull = 0
    f.restless = f.scatter = 0.0
    f.active = NO_CYCLE
    measures.begin(r)
    cycles.begin_calendar(f, local)
    period_search.restart(f, 1)


@kernel
def _standardise(f: Record, value: float, grain: float) -> tuple[float, float]:
    """Return `value` in the filter's units, and the least variance that its noise can have."""
    move, bend = abs(value - f.last), abs(value - f.last - f.last_move)
    f.last, f.last_move = value, value - f.last
    if move > grain:
        if f.unit == 0.0:
            f.unit = f.quantum = move
        f.quantum = min(f.quantum, move)
    if bend > 2.0 * grain + 1e-6 * move:  # a totaliser's moves are all large, yet differ finely
        f.quantum = min(f.quantum, bend)
    if f.unit == 0.0:
        return 0.0, K.QUANTISATION_VARIANCE
    x = (value - f.origin) / f.unit
    f.saturated = f.saturated + 1 if abs(x) > K.MAX_SCALED_VALUE else 0
    floor = K.QUANTISATION_VARIANCE * (max(f.quantum, grain) / f.unit) ** 2
    return min(max(x, -K.MAX_SCALED_VALUE), K.MAX_SCALED_VALUE), max(floor, 1e-30)


@kernel
def _is_overrated(f: Record, value: float) -> bool:
    """Whether the noise that the filter expects is far more than the series now has."""
    if f.unit == 0.0:
        return False
    f.lively = min(f.lively + 1, K.YOUNG_SERIES_ROWS + 1)
    share = K.QUIET_MOVE_SHARE if f.lively <= K.YOUNG_SERIES_ROWS else K.QUIET_MOVE_SHARE**3
    small = share * max(f.scatter, math.sqrt(f.baselines.var[f.lead])) * f.unit
    f.lull = min(f.lull + 1, K.QUIET_RUN_ROWS) if abs(value - f.last) < small else 0
    # A coarse sensor often stands still, which says little unless it has ever since the first.
    return bool(f.lull >= K.QUIET_RUN_ROWS and (f.quantum < small or f.age <= K.QUIET_RUN_ROWS + 1))


@kernel
def _remove_cycle(
    head: Record, f: Record, r: Record, x: float, local: float
) -> tuple[float, float]:
    """Teach `x` to every cycle; return what the one in use expects, and that bin's spread."""
    time, reach = head.last_time * 1e-6, K.CYCLE_SPIKE_CLIP * (r.high - r.low)
    if reach > 0.0:
        x = min(max(x, r.low - reach), r.high + reach)
    season = spread = 0.0
    for which in range(DAY, FREE + 1):
        expected = cycles.observe(f, which, time if which == FREE else local, x, head.cadence)
        if which == f.active:
            season, spread = expected
    if f.active == NO_CYCLE or f.cycles[FREE - 1].period > 0.0:
        period_search.observe(f, time, x, head.cadence)
    return season, spread


@kernel
def _check_cycle(f: Record, move: float, season: float) -> None:
    """Drop a cycle that has stopped, without waiting for the end of its turn."""
    if f.age == 0:
        f.raw_move = f.move = 0.0
    elif f.active != NO_CYCLE:
        f.raw_move += (abs(move) - f.raw_move) / K.MOVE_MEMORY
        f.move += (abs(move - season + f.last_season) - f.move) / K.MOVE_MEMORY
        if f.age > K.MOVE_MEMORY / 4 and f.move > K.CYCLE_REJECT_RATIO * f.raw_move:
            cycles.reject(f)
    f.last_season = season


@kernel
def _advance(head: Record, f: Record, dt: float) -> None:
    steps = max(dt / head.cadence, K.MIN_TIME_STEP)
    if abs(steps - 1.0) < K.INTERVAL_TOLERANCE:
        steps = 1.0
    if f.age == 1:
        baselines.release_slopes(f, head.cadence)
    baselines.advance(f, dt, steps, head.cadence)
    hypotheses.advance(f.hypotheses, dt, steps, head.cadence)
    if head.change.age:
        hypotheses.advance(f.explanations, dt, steps, head.cadence)
    f.hazard = K.STEP_HAZARD + K.YOUNG_HAZARD / (head.seen + K.YOUNG_SERIES_ROWS / 3) ** 2


@kernel
def step(
    head: Record,
    f: Record,
    r: Record,
    settings: Record,
    value: float,
    grain: float,
    dt: float,
    local: float,
    view: Record,
) -> None:
    """Take one observation, `dt` seconds after the last; `local` is the wall clock in seconds.

    `grain` is the rounding error of `value`: a smaller move is no move.
    """
    if head.seen == 1 or f.saturated > K.QUIET_RUN_ROWS:
        f.lively = 0
        _begin(f, r, value, local)
    elif _is_overrated(f, value):
        if (
            f.lively <= K.YOUNG_SERIES_ROWS or f.unit > K.OVERLOAD_RATIO**2 * f.quantum
        ):  # or scaled by an overload
            _begin(f, r, value, local)
        f.age = f.lull = 0
    last = f.last
    x, floor = _standardise(f, value, grain)
    raw_move = (
        min(max((value - last) / f.unit, -K.MAX_SCALED_VALUE), K.MAX_SCALED_VALUE)
        if f.unit
        else 0.0
    )
    season, spread = _remove_cycle(head, f, r, x, local) if head.seen > 1 else (0.0, 0.0)
    _check_cycle(f, raw_move, season)
    x -= season
    view.cycle = f.active
    if f.age == 0:
        baselines.start(f, x)
        hypotheses.clear(f)
        head.change.age = 0
        view.level = value
    else:
        _advance(head, f, dt)
        _observe(head, f, r, settings, x, floor, spread, view)
        t, lead = f.baselines, f.lead
        view.level = f.origin + f.unit * (t.level[lead] + season)
        view.slope = f.unit * t.slope[lead] * head.cadence
        if view.step + view.trend < 0.5 or head.change.accepted == head.last_time:
            triggers.watch_level(head, f.origin + f.unit * t.level[lead], view.band)
    f.age = f.age + 1 if f.age < 2**30 else 2**29
    if f.age % K.REVIVE_EVERY_ROWS == 0:
        f.restless *= 1.0 - K.REVIVE_EVERY_ROWS / K.HISTORY_ROWS
        baselines.revive(f, head.cadence)
    chosen = cycles.choose(f)
    if chosen != f.active:
        f.active, f.age = chosen, 0


@kernel
def _observe(
    head: Record,
    f: Record,
    r: Record,
    settings: Record,
    x: float,
    floor: float,
    spread: float,
    view: Record,
) -> None:
    t, lead = f.baselines, f.lead
    extra = max(spread - K.CYCLE_CLIP * max(t.var[lead], floor, f.cycles[f.active - 1].usual), 0.0)
    var, s = kalman.forecast_variance(t, lead, lead, floor, extra)
    deviation = math.sqrt(var * s)
    z2 = ((x - t.level[lead] - t.noise[lead]) / deviation) ** 2
    was_burst = t.burst[lead]
    away, level = abs(x - t.level[lead]), f.origin + f.unit * t.level[lead]
    if f.age >= K.FIRST_ONSET_ROW * (1 if f.age + 1 == head.seen else 2):
        hypotheses.propose(f, head.last_time, z2, s, head.cadence)
    expected = baselines.observe(f, x, floor, extra)
    step_odds, slope_odds, unripe = hypotheses.update_odds(f, x, floor, extra, expected)
    noise_odds = baselines.weigh_noise_change(f, z2, deviation, expected)
    if t.var[lead] < floor:  # a sensor that is quieter than its own resolution cannot get quieter
        noise_odds -= f.noise_odds[0]
        f.noise_odds[0] = 0.0
    total = 1.0 + step_odds + slope_odds + unripe + noise_odds
    probability = (step_odds + slope_odds + unripe) / total
    view.band = f.unit * deviation
    view.step, view.trend = (step_odds + unripe) / total, slope_odds / total
    view.transient = (1.0 - probability) * t.burst[lead]
    is_outlier = z2 > K.OUTLIER_SQUARED_ERROR and probability < settings.threshold
    triggers.note_outlier(head, is_outlier, level, unripe, view.band, f.persistence)

    baselines.learn_transients(f, z2, was_burst, t.burst[lead], 1.0 - probability)
    if probability >= settings.threshold and step_odds + slope_odds > unripe:
        least_change = r.least_change * r.spread[0] * f.unit
        change_estimate.accept(head, f, step_odds, slope_odds, probability, floor, least_change)
        return
    if f.age > 2 * K.WARM_UP_ROWS:
        away = min(away, math.sqrt(K.OUTLIER_SQUARED_ERROR) * max(f.scatter, deviation))
    memory = K.YOUNG_SERIES_ROWS if f.scatter > K.STALE_RATIO * deviation else K.NOISE_MEMORY
    f.scatter += (1.0 - probability) * (away - f.scatter) / min(f.age, memory)
    if head.change.age:
        change_estimate.refine(head, f, x, floor, extra, probability)
    if noise_odds > (1.0 - K.NO_CHANGE_PROBABILITY) * total:
        baselines.adopt_noise_change(f)
        hypotheses.clear(f)
    elif probability < K.NO_CHANGE_PROBABILITY and t.burst[lead] < 0.5:
        baselines.save_variances(f)
