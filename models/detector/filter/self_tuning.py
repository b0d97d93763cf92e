"""The default filter. It estimates the probability that a step or slope change has begun.

It keeps Harrison and Stevens' four states. Steady and transient are collapsed at each observation,
as in the textbook. Step and slope are not, because the evidence for them builds up over later
observations.

`model` is a `state.SELF_TUNING` record. `kalman` explains the symbols.
"""

import math

from models.arrays import Record
from models.detector import constants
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
def _begin(model: Record, history: Record, value: float, local_time: float) -> None:
    """Forget everything, and start again with `value` as the origin."""
    model.origin = model.last_value = value
    model.unit = model.last_move = model.resolution = 0.0
    model.age = model.off_scale_rows = model.quiet_rows = 0
    model.recent_changes = model.scatter = 0.0
    model.active_cycle = NO_CYCLE
    measures.begin(history)
    cycles.begin_calendar(model, local_time)
    period_search.restart(model, 1)


@kernel
def _standardise(model: Record, value: float, rounding_error: float) -> tuple[float, float]:
    """Return `value` in the filter's units, and the smallest variance that its noise can have."""
    move = abs(value - model.last_value)
    second_difference = abs(value - model.last_value - model.last_move)
    model.last_value, model.last_move = value, value - model.last_value
    if move > rounding_error:
        if model.unit == 0.0:
            model.unit = model.resolution = move
        model.resolution = min(model.resolution, move)
    # A totaliser's moves are all large, but their differences show its resolution.
    if second_difference > 2.0 * rounding_error + 1e-6 * move:
        model.resolution = min(model.resolution, second_difference)
    if model.unit == 0.0:
        return 0.0, constants.QUANTISATION_VARIANCE
    x = (value - model.origin) / model.unit
    model.off_scale_rows = model.off_scale_rows + 1 if abs(x) > constants.MAX_SCALED_VALUE else 0
    min_var = (
        constants.QUANTISATION_VARIANCE * (max(model.resolution, rounding_error) / model.unit) ** 2
    )
    return min(max(x, -constants.MAX_SCALED_VALUE), constants.MAX_SCALED_VALUE), max(min_var, 1e-30)


@kernel
def _overestimates_noise(model: Record, value: float) -> bool:
    """Whether the filter expects far more noise than the series now has."""
    if model.unit == 0.0:
        return False
    model.varying_rows = min(model.varying_rows + 1, constants.YOUNG_SERIES_ROWS + 1)
    share = (
        constants.QUIET_MOVE_SHARE
        if model.varying_rows <= constants.YOUNG_SERIES_ROWS
        else constants.QUIET_MOVE_SHARE**3
    )
    small = (
        share * max(model.scatter, math.sqrt(model.baselines.var[model.best_baseline])) * model.unit
    )
    model.quiet_rows = (
        min(model.quiet_rows + 1, constants.QUIET_RUN_ROWS)
        if abs(value - model.last_value) < small
        else 0
    )
    # A low-resolution sensor often repeats a value. That shows low noise only if it has done so
    # ever since its first readings.
    return bool(
        model.quiet_rows >= constants.QUIET_RUN_ROWS
        and (model.resolution < small or model.age <= constants.QUIET_RUN_ROWS + 1)
    )


@kernel
def _remove_cycle(
    head: Record, model: Record, history: Record, x: float, local_time: float
) -> tuple[float, float]:
    """Update every cycle with `x`. Return the active cycle's prediction and its bin's spread."""
    time = head.last_time * 1e-6
    margin = constants.CYCLE_SPIKE_CLIP * (history.high - history.low)
    if margin > 0.0:
        x = min(max(x, history.low - margin), history.high + margin)
    season = spread = 0.0
    for which in range(DAY, FREE + 1):
        expected = cycles.observe(
            model, which, time if which == FREE else local_time, x, head.cadence
        )
        if which == model.active_cycle:
            season, spread = expected
    if model.active_cycle == NO_CYCLE or model.cycles[FREE - 1].period > 0.0:
        period_search.observe(model, time, x, head.cadence)
    return season, spread


@kernel
def _check_cycle(model: Record, move: float, season: float) -> None:
    """Reject a cycle that has stopped, without waiting for the end of its period."""
    if model.age == 0:
        model.mean_move = model.mean_adjusted_move = 0.0
    elif model.active_cycle != NO_CYCLE:
        model.mean_move += (abs(move) - model.mean_move) / constants.MOVE_MEMORY
        model.mean_adjusted_move += (
            abs(move - season + model.last_season) - model.mean_adjusted_move
        ) / constants.MOVE_MEMORY
        if (
            model.age > constants.MOVE_MEMORY / 4
            and model.mean_adjusted_move > constants.CYCLE_REJECT_RATIO * model.mean_move
        ):
            cycles.reject(model)
    model.last_season = season


@kernel
def _advance(head: Record, model: Record, dt: float) -> None:
    """The predict step: move every track forward by `dt` seconds."""
    steps = max(dt / head.cadence, constants.MIN_TIME_STEP)
    if abs(steps - 1.0) < constants.INTERVAL_TOLERANCE:
        steps = 1.0
    if model.age == 1:
        baselines.release_slopes(model, head.cadence)
    baselines.advance(model, dt, steps, head.cadence)
    hypotheses.advance(model.hypotheses, dt, steps, head.cadence)
    if head.change.age:
        hypotheses.advance(model.explanations, dt, steps, head.cadence)
    model.hazard = (
        constants.STEP_HAZARD
        + constants.YOUNG_HAZARD / (head.seen + constants.YOUNG_SERIES_ROWS / 3) ** 2
    )


@kernel
def step(
    head: Record,
    model: Record,
    history: Record,
    settings: Record,
    value: float,
    rounding_error: float,
    dt: float,
    local_time: float,
    view: Record,
) -> None:
    """Process one observation, `dt` seconds after the last, and describe it in `view`.

    `local_time` is the wall clock in seconds. A move smaller than `rounding_error` is ignored.
    """
    if head.seen == 1 or model.off_scale_rows > constants.QUIET_RUN_ROWS:
        model.varying_rows = 0
        _begin(model, history, value, local_time)
    elif _overestimates_noise(model, value):
        # Restart fully if the series is young, or if an overload set its scale.
        if (
            model.varying_rows <= constants.YOUNG_SERIES_ROWS
            or model.unit > constants.OVERLOAD_RATIO**2 * model.resolution
        ):
            _begin(model, history, value, local_time)
        model.age = model.quiet_rows = 0
    last = model.last_value
    x, min_var = _standardise(model, value, rounding_error)
    limit = constants.MAX_SCALED_VALUE
    raw_move = min(max((value - last) / model.unit, -limit), limit) if model.unit else 0.0
    season, spread = (
        _remove_cycle(head, model, history, x, local_time) if head.seen > 1 else (0.0, 0.0)
    )
    _check_cycle(model, raw_move, season)
    x -= season
    view.cycle = model.active_cycle
    if model.age == 0:
        baselines.start(model, x)
        hypotheses.clear(model)
        head.change.age = 0
        view.level = value
    else:
        _advance(head, model, dt)
        _observe(head, model, history, settings, x, min_var, spread, view)
        tracks, best = model.baselines, model.best_baseline
        view.level = model.origin + model.unit * (tracks.level[best] + season)
        view.slope = model.unit * tracks.slope[best] * head.cadence
        if view.step + view.trend < 0.5 or head.change.accepted == head.last_time:
            triggers.watch_level(head, model.origin + model.unit * tracks.level[best], view.band)
    model.age = model.age + 1 if model.age < 2**30 else 2**29
    if model.age % constants.REVIVE_EVERY_ROWS == 0:
        model.recent_changes *= 1.0 - constants.REVIVE_EVERY_ROWS / constants.HISTORY_ROWS
        baselines.revive(model, head.cadence)
    chosen = cycles.choose(model)
    if chosen != model.active_cycle:
        model.active_cycle, model.age = chosen, 0


@kernel
def _observe(
    head: Record,
    model: Record,
    history: Record,
    settings: Record,
    x: float,
    min_var: float,
    spread: float,
    view: Record,
) -> None:
    """The update step: weigh "no change" against every hypothesis, and act on the result."""
    tracks, best = model.baselines, model.best_baseline
    usual = max(tracks.var[best], min_var, model.cycles[model.active_cycle - 1].error_variance)
    cycle_variance = max(spread - constants.CYCLE_CLIP * usual, 0.0)
    var, factor = kalman.forecast_variance(tracks, best, best, min_var, cycle_variance)
    deviation = math.sqrt(var * factor)
    z2 = ((x - tracks.level[best] - tracks.noise[best]) / deviation) ** 2
    was_transient = tracks.transient[best]
    distance = abs(x - tracks.level[best])
    level = model.origin + model.unit * tracks.level[best]
    if model.age >= constants.FIRST_ONSET_ROW * (1 if model.age + 1 == head.seen else 2):
        hypotheses.propose(model, head.last_time, z2, factor, head.cadence)
    expected = baselines.observe(model, x, min_var, cycle_variance)
    step_odds, slope_odds, young_odds = hypotheses.update_odds(
        model, x, min_var, cycle_variance, expected
    )
    noise_odds = baselines.weigh_noise_change(model, z2, deviation, expected)
    # Noise that is already below the sensor's resolution cannot drop further.
    if tracks.var[best] < min_var:
        noise_odds -= model.noise_odds[0]
        model.noise_odds[0] = 0.0
    total = 1.0 + step_odds + slope_odds + young_odds + noise_odds
    probability = (step_odds + slope_odds + young_odds) / total
    view.band = model.unit * deviation
    view.step, view.trend = (step_odds + young_odds) / total, slope_odds / total
    view.transient = (1.0 - probability) * tracks.transient[best]
    is_outlier = z2 > constants.OUTLIER_SQUARED_ERROR and probability < settings.threshold
    triggers.note_outlier(head, is_outlier, level, young_odds, view.band, model.persistence)

    baselines.learn_transients(model, z2, was_transient, tracks.transient[best], 1.0 - probability)
    if probability >= settings.threshold and step_odds + slope_odds > young_odds:
        min_change = history.min_change_spreads * history.spread[0] * model.unit
        change_estimate.accept(head, model, step_odds, slope_odds, probability, min_var, min_change)
        return
    if model.age > 2 * constants.WARM_UP_ROWS:
        distance = min(
            distance, math.sqrt(constants.OUTLIER_SQUARED_ERROR) * max(model.scatter, deviation)
        )
    is_stale = model.scatter > constants.STALE_RATIO * deviation
    memory = constants.YOUNG_SERIES_ROWS if is_stale else constants.NOISE_MEMORY
    model.scatter += (1.0 - probability) * (distance - model.scatter) / min(model.age, memory)
    if head.change.age:
        change_estimate.refine(head, model, x, min_var, cycle_variance, probability)
    if noise_odds > (1.0 - constants.NO_CHANGE_PROBABILITY) * total:
        baselines.adopt_noise_change(model)
        hypotheses.clear(model)
    elif probability < constants.NO_CHANGE_PROBABILITY and tracks.transient[best] < 0.5:
        baselines.save_variances(model)
