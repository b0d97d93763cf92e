"""What follows once the self-tuning filter believes in a change.

The baselines move to the new level at once, ready for the next change. The best hypotheses go
on beside them as rival explanations, and refine the change's kind, onset and size. Whether
anyone is told is for `models.detector.rules` to say.
"""

import math

from models.arrays import Record
from models.detector import constants as K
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
def _strongest(f: Record, first: int, end: int, but: int) -> int:
    best, most = first, -1.0
    for i in range(first, end):
        if i != but and f.hypotheses.weight[i] > most:
            best, most = i, f.hypotheses.weight[i]
    return best


@kernel
def _best_explanation(f: Record) -> int:
    weight = f.explanations.weight
    return argmin(0.0 - weight[all_lanes(weight)], 0, EXPLANATIONS)


@kernel
def _keep_explanations(f: Record, step_odds: float, slope_odds: float) -> None:
    step, slope = (
        _strongest(f, 0, STEP_HYPOTHESES, -1),
        _strongest(f, STEP_HYPOTHESES, HYPOTHESES, -1),
    )
    if step_odds >= slope_odds:
        second = _strongest(f, 0, STEP_HYPOTHESES, step)
    else:
        second = _strongest(f, STEP_HYPOTHESES, HYPOTHESES, slope)
    for i, chosen in enumerate((step, slope, second)):
        hypotheses.copy(f.hypotheses, chosen, f.explanations, i)
    f.explanations.weight[0] = step_odds if f.explanations.weight[0] else 0.0
    f.explanations.weight[1] = slope_odds if f.explanations.weight[1] else 0.0


@kernel
def _move_baselines(f: Record, best: int, floor: float, cadence: float) -> None:
    """Restart each baseline at the new level: the flat one as after a step, the rest unsure."""
    t, e, step, slope = f.baselines, f.explanations, 0, 1
    var = max(e.var[best], floor)
    share = e.weight[slope] / (e.weight[step] + e.weight[slope])
    doubt = min(1.0, K.SLOPE_RELEASE_FACTOR * share)
    apart = doubt * (e.level[slope] - e.level[step]) ** 2 / var if e.weight[step] else 0.0
    p00 = (
        max(e.p00[best] + 2.0 * e.p02[best] + e.p22[best], 0.0) * 2.0
        + min(apart, K.STALE_RATIO)
        + K.LEVEL_VARIANCE_AFTER_CHANGE
    )
    p11 = e.p11[best] + doubt * (e.p11[slope] + (e.slope[slope] - e.before_slope[best]) ** 2 / var)
    flat_or_trend = max(t.log_weight[kalman.FLAT], t.log_weight[kalman.TREND])
    old_var = max(t.calm_var[e.baseline[best]], floor)
    for b in range(BASELINES):
        level = e.level[best] + e.noise[best]
        if b == e.baseline[best] and K.AR_COEFFICIENT[b] > 0.0:
            kalman.copy_track(e, best, t, b)
            t.p00[b] += p00
            t.p11[b] = p11
        elif b == kalman.FLAT:
            kalman.reset_track(t, b, b, level, 0.0, p00, 0.0)
        else:
            kalman.reset_track(
                t, b, b, level, e.slope[best], p00, p11 + (K.SMALL_VARIANCE / cadence) ** 2
            )
        t.var[b] = max(t.calm_var[b], floor) * var / old_var if e.var[best] > floor else e.var[best]
        t.lost[b] = 0
        # The change explains what the wandering baselines gained, but a series that keeps
        # needing changes is better described by one of them.
        before = flat_or_trend if b <= kalman.TREND else t.log_weight[b]
        t.evidence[b] = t.log_weight[b] = before + 0.5 * max(t.evidence[b] - before, 0.0)
    f.dof = min(f.dof, e.dof[best])
    baselines.reweigh(f, 1.0)
    baselines.save_variances(f)


@kernel
def _describe(head: Record, f: Record, floor: float) -> None:
    """Put the best explanation into the series' own units."""
    change, e, best = head.change, f.explanations, _best_explanation(f)
    change.kind, change.onset = e.kind[best], e.onset[best]
    change.before = f.origin + f.unit * e.before[best]
    change.before_slope = f.unit * e.before_slope[best]
    change.new_noise = f.unit * math.sqrt(max(e.var[best], floor))
    elapsed = (head.last_time - e.onset[best]) * 1e-6 + head.cadence
    change.rows = min(round(elapsed / head.cadence), 2 * K.MAX_HYPOTHESIS_AGE)
    if e.kind[best] == STEP:
        change.after = change.before + f.unit * e.size[best]
        change.after_slope = f.unit * e.slope[best]
    else:
        change.after = change.before + f.unit * e.size[best] * elapsed
        change.after_slope = f.unit * (e.before_slope[best] + e.size[best])


@kernel
def accept(
    head: Record,
    f: Record,
    step_odds: float,
    slope_odds: float,
    probability: float,
    floor: float,
    least_change: float,
) -> None:
    _keep_explanations(f, step_odds, slope_odds)
    change, best = head.change, _best_explanation(f)
    change.accepted, change.probability, change.age = head.last_time, probability, 1
    change.baseline = f.explanations.baseline[best]
    change.noise = f.unit * math.sqrt(max(f.baselines.calm_var[change.baseline], floor))
    f.restless += 1.0
    _move_baselines(f, best, floor, head.cadence)
    _describe(head, f, floor)
    hypotheses.clear(f)
    f.noise_odds[:] = 0.0
    change.wake_age, change.wake_size = K.MAX_HYPOTHESIS_AGE + 2, least_change
    if abs(change.after - change.before) >= least_change:
        head.wake |= CHANGE_FOUND


@kernel
def refine(head: Record, f: Record, x: float, floor: float, extra: float, doubt: float) -> None:
    """Show `x` to the explanations, unless it may belong to a later change."""
    change, e = head.change, f.explanations
    if doubt < K.NEW_CHANGE_PROBABILITY:
        i = all_lanes(e.weight)
        is_used = e.weight[i] > 0.0
        weight = where(is_used, e.weight[i] * hypotheses.observe(f, e, x, floor, extra), 0.0)
        e.weight[i] = where(is_used, max(weight / lane_sum(weight), 1e-30), 0.0)
        _describe(head, f, floor)
    change.age += 1
    if change.age >= change.wake_age or abs(change.after - change.before) > change.wake_size:
        head.wake |= CHANGE_FOUND
    if change.age > K.MAX_HYPOTHESIS_AGE:
        change.age = 0
