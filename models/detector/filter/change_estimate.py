"""Estimates a change after the self-tuning filter has accepted it.

The baselines move to the new level at once, ready for the next change. The three best hypotheses
continue as competing explanations, which refine the change's kind, onset and size.
`models.detector.rules` decides whether the change raises an alert.
"""

import math

from models.arrays import Record
from models.detector import constants
from models.detector.filter import baselines, hypotheses, kalman
from models.detector.filter.state import (
    BASELINES,
    CHANGE_FOUND,
    EXPLANATIONS,
    HYPOTHESES,
    STEP,
    STEP_HYPOTHESES,
)
from models.jit.compiler import kernel
from models.jit.simd import all_lanes, argmin, lane_sum, where


@kernel
def _strongest(model: Record, first: int, end: int, excluded: int) -> int:
    """The index of the hypothesis with the largest weight, from `first` up to `end`."""
    best, best_weight = first, -1.0
    for i in range(first, end):
        if i != excluded and model.hypotheses.weight[i] > best_weight:
            best, best_weight = i, model.hypotheses.weight[i]
    return best


@kernel
def _best_explanation(model: Record) -> int:
    weight = model.explanations.weight
    return argmin(0.0 - weight[all_lanes(weight)], 0, EXPLANATIONS)


@kernel
def _keep_explanations(model: Record, step_odds: float, slope_odds: float) -> None:
    """Keep the best step, the best slope, and the second best of the more probable kind."""
    step = _strongest(model, 0, STEP_HYPOTHESES, -1)
    slope = _strongest(model, STEP_HYPOTHESES, HYPOTHESES, -1)
    if step_odds >= slope_odds:
        second = _strongest(model, 0, STEP_HYPOTHESES, step)
    else:
        second = _strongest(model, STEP_HYPOTHESES, HYPOTHESES, slope)
    for i, chosen in enumerate((step, slope, second)):
        hypotheses.copy(model.hypotheses, chosen, model.explanations, i)
    model.explanations.weight[0] = step_odds if model.explanations.weight[0] else 0.0
    model.explanations.weight[1] = slope_odds if model.explanations.weight[1] else 0.0


@kernel
def _move_baselines(model: Record, best: int, min_var: float, cadence: float) -> None:
    """Restart each baseline at the new level. All but the flat one get an uncertain slope."""
    tracks, explanations, step, slope = model.baselines, model.explanations, 0, 1
    var = max(explanations.var[best], min_var)
    share = explanations.weight[slope] / (explanations.weight[step] + explanations.weight[slope])
    slope_doubt = min(1.0, constants.SLOPE_RELEASE_FACTOR * share)
    disagreement = (
        slope_doubt * (explanations.level[slope] - explanations.level[step]) ** 2 / var
        if explanations.weight[step]
        else 0.0
    )
    level_variance = max(
        explanations.p00[best] + 2.0 * explanations.p02[best] + explanations.p22[best], 0.0
    )
    p00 = (
        level_variance * 2.0
        + min(disagreement, constants.STALE_RATIO)
        + constants.LEVEL_VARIANCE_AFTER_CHANGE
    )
    p11 = explanations.p11[best] + slope_doubt * (
        explanations.p11[slope]
        + (explanations.slope[slope] - explanations.before_slope[best]) ** 2 / var
    )
    flat_or_trend = max(tracks.log_weight[kalman.FLAT], tracks.log_weight[kalman.TREND])
    old_var = max(tracks.saved_var[explanations.baseline[best]], min_var)
    for i in range(BASELINES):
        level = explanations.level[best] + explanations.noise[best]
        if i == explanations.baseline[best] and constants.AR_COEFFICIENT[i] > 0.0:
            kalman.copy_track(explanations, best, tracks, i)
            tracks.p00[i] += p00
            tracks.p11[i] = p11
        elif i == kalman.FLAT:
            kalman.reset_track(tracks, i, i, level, 0.0, p00, 0.0)
        else:
            kalman.reset_track(
                tracks,
                i,
                i,
                level,
                explanations.slope[best],
                p00,
                p11 + (constants.SMALL_VARIANCE / cadence) ** 2,
            )
        tracks.var[i] = (
            max(tracks.saved_var[i], min_var) * var / old_var
            if explanations.var[best] > min_var
            else explanations.var[best]
        )
        tracks.transient_run[i] = 0
        # The change explains the score that the wandering baselines have just gained. They keep
        # half of it, because one of them fits better if the series keeps changing.
        before = flat_or_trend if i <= kalman.TREND else tracks.log_weight[i]
        tracks.score[i] = tracks.log_weight[i] = before + 0.5 * max(tracks.score[i] - before, 0.0)
    model.dof = min(model.dof, explanations.dof[best])
    baselines.reweigh(model, 1.0)
    baselines.save_variances(model)


@kernel
def _store_change(head: Record, model: Record, min_var: float) -> None:
    """Write the best explanation to `head.change`, in the series' own units."""
    change = head.change
    explanations = model.explanations
    best = _best_explanation(model)
    change.kind, change.onset = explanations.kind[best], explanations.onset[best]
    change.before = model.origin + model.unit * explanations.before[best]
    change.before_slope = model.unit * explanations.before_slope[best]
    change.new_noise = model.unit * math.sqrt(max(explanations.var[best], min_var))
    elapsed = (head.last_time - explanations.onset[best]) * 1e-6 + head.cadence
    change.rows = min(round(elapsed / head.cadence), 2 * constants.MAX_HYPOTHESIS_AGE)
    if explanations.kind[best] == STEP:
        change.after = change.before + model.unit * explanations.size[best]
        change.after_slope = model.unit * explanations.slope[best]
    else:
        change.after = change.before + model.unit * explanations.size[best] * elapsed
        change.after_slope = model.unit * (
            explanations.before_slope[best] + explanations.size[best]
        )


@kernel
def accept(
    head: Record,
    model: Record,
    step_odds: float,
    slope_odds: float,
    probability: float,
    min_var: float,
    min_change: float,
) -> None:
    """Accept a change. Trigger the rules if its size is at least `min_change`."""
    _keep_explanations(model, step_odds, slope_odds)
    change, best = head.change, _best_explanation(model)
    change.accepted, change.probability, change.age = head.last_time, probability, 1
    change.baseline = model.explanations.baseline[best]
    change.noise = model.unit * math.sqrt(max(model.baselines.saved_var[change.baseline], min_var))
    model.recent_changes += 1.0
    _move_baselines(model, best, min_var, head.cadence)
    _store_change(head, model, min_var)
    hypotheses.clear(model)
    model.noise_odds[:] = 0.0
    change.recheck_age = constants.MAX_HYPOTHESIS_AGE + 2
    change.recheck_size = min_change
    if abs(change.after - change.before) >= min_change:
        head.triggers |= CHANGE_FOUND


@kernel
def refine(
    head: Record,
    model: Record,
    x: float,
    min_var: float,
    cycle_variance: float,
    new_change_probability: float,
) -> None:
    """Update the explanations with `x`, unless `x` may belong to a later change."""
    change, explanations = head.change, model.explanations
    if new_change_probability < constants.NEW_CHANGE_PROBABILITY:
        i = all_lanes(explanations.weight)
        is_used = explanations.weight[i] > 0.0
        density = hypotheses.observe(model, explanations, x, min_var, cycle_variance)
        weight = where(is_used, explanations.weight[i] * density, 0.0)
        explanations.weight[i] = where(is_used, max(weight / lane_sum(weight), 1e-30), 0.0)
        _store_change(head, model, min_var)
    change.age += 1
    if change.age >= change.recheck_age or abs(change.after - change.before) > change.recheck_size:
        head.triggers |= CHANGE_FOUND
    if change.age > constants.MAX_HYPOTHESIS_AGE:
        change.age = 0
