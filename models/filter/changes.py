"""What follows once the self-tuning filter believes in a change.

The baselines move to the new level at once, ready for the next change. The best hypotheses go
on beside them as rival explanations, and refine the change's kind, onset and size.
"""

import math

from models.arrays import Record, Records
from models.filter import baselines, events, habits, hypotheses, kalman
from models.filter.state import BASELINES, EXPLANATIONS, FREE, HYPOTHESES, SLOPE, STEP, STEPS
from models.jit import kernel
from models.lanes import every, total, where

REFINE_FOR = 120  # observations
# A change is the last one going on if it begins within SAME_CHANGE intervals, if it ends a ramp
# of at most RAMP intervals, or if it is under SETTLING of the size of a lone ramp or of a
# change that came within RAMP intervals.
SAME_CHANGE, RAMP, SETTLING = 2.0, 25.0, 0.1
# Sizes are in scatters: the series' mean absolute deviation from its level.
MATERIAL = 0.7  # the least change that is told
MATERIAL_PER_CHANGE = 0.2  # and this much more for each recent change, up to ten
# In a restless series, a new level between old ones must stand out this far, and last this long.
DISTINCT, DWELL = 4.5, 10


@kernel
def _strongest(f: Record, first: int, end: int, but: int) -> int:
    best, most = first, -1.0
    for i in range(first, end):
        if i != but and f.hypotheses.weight[i] > most:
            best, most = i, f.hypotheses.weight[i]
    return best


@kernel
def _best_explanation(f: Record) -> int:
    best = 0
    for i in range(EXPLANATIONS):
        if f.explanations.weight[i] > f.explanations.weight[best]:
            best = i
    return best


@kernel
def _keep_explanations(f: Record, step_odds: float, slope_odds: float) -> None:
    step, slope = _strongest(f, 0, STEPS, -1), _strongest(f, STEPS, HYPOTHESES, -1)
    if step_odds >= slope_odds:
        second = _strongest(f, 0, STEPS, step)
    else:
        second = _strongest(f, STEPS, HYPOTHESES, slope)
    for i, chosen in enumerate((step, slope, second)):
        hypotheses.copy(f.hypotheses, chosen, f.explanations, i)
    f.explanations.weight[0] = step_odds if f.explanations.weight[0] else 0.0
    f.explanations.weight[1] = slope_odds if f.explanations.weight[1] else 0.0


@kernel
def _move_baselines(f: Record, best: int, floor: float, cadence: float) -> None:
    """Seat the bank on the new level: the flat baseline as if it was a step, the rest unsure."""
    t, e, step, slope = f.baselines, f.explanations, 0, 1
    var = max(e.var[best], floor)
    share = e.weight[slope] / (e.weight[step] + e.weight[slope])
    doubt = min(1.0, 30.0 * share)
    apart = doubt * (e.level[slope] - e.level[step]) ** 2 / var if e.weight[step] else 0.0
    p00 = max(e.p00[best] + 2.0 * e.p02[best] + e.p22[best], 0.0) * 2.0 + min(apart, 4.0) + 0.1
    p11 = e.p11[best] + doubt * (e.p11[slope] + (e.slope[slope] - e.before_slope[best]) ** 2 / var)
    flat_or_trend = max(t.log_weight[kalman.FLAT], t.log_weight[kalman.TREND])
    old_var = max(t.calm_var[e.baseline[best]], floor)
    for b in range(BASELINES):
        level = e.level[best] + e.noise[best]
        if b == e.baseline[best] and kalman.PHI[b] > 0.0:
            kalman.copy_track(e, best, t, b)
            t.p00[b] += p00
            t.p11[b] = p11
        elif b == kalman.FLAT:
            kalman.seat(t, b, b, level, 0.0, p00, 0.0)
        else:
            kalman.seat(t, b, b, level, e.slope[best], p00, p11 + 0.0001 / (cadence * cadence))
        t.var[b] = max(t.calm_var[b], floor) * var / old_var if e.var[best] > floor else e.var[best]
        t.lost[b] = 0
        # The change explains what the wandering baselines gained, but a series that keeps
        # needing changes is better described by one of them.
        before = flat_or_trend if b <= kalman.TREND else t.log_weight[b]
        t.evidence[b] = t.log_weight[b] = before + 0.5 * max(t.evidence[b] - before, 0.0)
    f.dof = min(f.dof, e.dof[best])
    baselines.reweigh(f, 1.0)
    baselines.remember_calm(f)


@kernel
def _describe(head: Record, f: Record, continued: bool) -> None:
    """Put the best explanation into the series' own units."""
    change, e, best = head.change, f.explanations, _best_explanation(f)
    before = f.origin + f.unit * e.before[best]
    if not continued:
        change.kind, change.onset = e.kind[best], e.onset[best]
        change.before, change.before_slope = before, f.unit * e.before_slope[best]
    if continued:  # a ramp that has levelled off was a step
        change.after, change.after_slope = f.origin + f.unit * e.level[best], f.unit * e.slope[best]
        gained = (change.after_slope - change.before_slope) * (head.last_time - change.onset) * 1e-6
        change.kind = STEP if abs(gained) < 0.5 * abs(change.after - change.before) else SLOPE
    elif e.kind[best] == STEP:
        change.after, change.after_slope = before + f.unit * e.size[best], f.unit * e.slope[best]
    else:
        elapsed = (head.last_time - e.onset[best]) * 1e-6 + head.cadence
        change.after = before + f.unit * e.size[best] * elapsed
        change.after_slope = f.unit * (e.before_slope[best] + e.size[best])


@kernel
def _is_ordinary(head: Record, f: Record, x: float) -> bool:
    """Whether the change is lost in the series' scatter, or is one that it makes as a habit."""
    e, best = f.explanations, _best_explanation(f)
    jump = (head.change.after - head.change.before) / f.unit
    if abs(jump) < (MATERIAL + MATERIAL_PER_CHANGE * min(f.restless, 10.0)) * f.scatter:
        return True
    if abs(jump) < 2.0 * math.sqrt(e.var[best]) and math.sqrt(e.var[best]) > 3.0 * f.scatter:
        return True  # it is the noise that has grown
    within, level = (
        habits.tolerance(jump, math.sqrt(e.var[best])),
        (head.change.after - f.origin) / f.unit,
    )
    if e.kind[best] == SLOPE:
        level = e.level[best]
    if f.active == FREE and abs(jump) < 0.3 * f.raw_move:
        return True  # no more than a slip of the cycle's phase
    if not habits.is_restless(f):
        return False
    if abs(head.change.age) > 3 * DWELL or abs(x - level) > 0.5 * abs(jump):
        return True  # it has not held the level
    if e.kind[best] == SLOPE or abs(head.change.age) < DWELL:
        return habits.is_in_range(f, level, within) or habits.is_in_range(f, x, within)
    is_blurred = abs(jump) < DISTINCT * f.scatter and habits.is_in_range(f, level, within)
    close = habits.close_tolerance(f, jump, math.sqrt(e.var[best]))
    return is_blurred or habits.is_familiar(f, level, close)


@kernel
def accept(
    head: Record, f: Record, step_odds: float, slope_odds: float, probability: float, floor: float
) -> None:
    _keep_explanations(f, step_odds, slope_odds)
    change, e, best = head.change, f.explanations, _best_explanation(f)
    jump = (
        e.size[best] if e.kind[best] == STEP else e.size[best] * (e.age[best] + 1.0) * head.cadence
    )
    since = (e.onset[best] - change.accepted) * 1e-6
    soon = since <= SAME_CHANGE * head.cadence
    last_jump = (change.after - change.before) / f.unit
    is_lone_ramp = change.kind == SLOPE and f.restless < 1.5  # and no leg of a zigzag
    is_moving = is_lone_ramp or since <= RAMP * head.cadence
    settling = change.age != 0 and is_moving and abs(jump) < SETTLING * abs(last_jump)
    going_on = soon and jump * last_jump > 0.0 and not events.was_undoing(head)
    is_brief = (e.onset[best] - change.onset) * 1e-6 <= RAMP * head.cadence
    old_slope = change.before_slope / f.unit
    levelling = abs(e.slope[best] - old_slope) < 0.6 * abs(e.before_slope[best] - old_slope)
    is_small = change.kind == SLOPE and abs(jump) < 0.6 * abs(last_jump)
    easing = is_brief and (is_small or (e.kind[best] == SLOPE and levelling))
    continued = change.kind != 0 and (settling or going_on or easing)
    if not continued:
        reached = (change.after - f.origin) / f.unit
        if change.kind and abs(reached - e.before[best]) > 0.5 * abs(last_jump):
            # It left a step's level unnoticed, or has only now ended a slope.
            reached = reached if change.kind == STEP else e.before[best]
            habits.visit(f, reached, habits.tolerance(last_jump, 0.0))
            f.restless += 1.0
        habits.visit(f, e.before[best], habits.tolerance(jump, math.sqrt(e.var[best])))
        change.season = min(max(f.unit * f.last_season, -1e38), 1e38)
        change.told = 0
        f.restless += 1.0
    elif e.slope[best] * e.before_slope[best] < 0.0 and e.kind[best] == SLOPE:  # it has turned
        habits.visit(f, e.before[best], habits.tolerance(last_jump, 0.0))
    change.accepted, change.probability = head.last_time, probability
    change.age = -1 if continued else 1
    _move_baselines(f, best, floor, head.cadence)
    _describe(head, f, continued)
    hypotheses.clear(f)
    f.noise_odds[:] = 0.0


@kernel
def refine(head: Record, f: Record, x: float, floor: float, extra: float, doubt: float) -> None:
    """Show `x` to the explanations, unless it may belong to a later change."""
    change, e = head.change, f.explanations
    if doubt < 0.3:
        i = every(e.weight)
        is_used = e.weight[i] > 0.0
        weight = where(is_used, e.weight[i] * hypotheses.observe(f, e, x, floor, extra), 0.0)
        e.weight[i] = where(is_used, max(weight / total(weight), 1e-30), 0.0)
        _describe(head, f, change.age < 0)
    # The sign of `age` marks a change that went on, and so keeps its first onset.
    change.age += 1 if change.age > 0 else -1
    if abs(change.age) > REFINE_FOR:
        change.age = 0


@kernel
def report(head: Record, f: Record, settings: Record, x: float, out: Records, row: int) -> None:
    if head.change.told:
        events.refine(head, out, row)
    elif events.is_wanted(head.change, settings) and not _is_ordinary(head, f, x):
        events.announce(head, out, row)
