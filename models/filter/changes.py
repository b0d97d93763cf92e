"""What follows once the self-tuning filter believes in a change.

The baselines move to the new level at once, ready for the next change. The best hypotheses go
on beside them as rival explanations, and refine the change's kind, onset and size.
"""

import math

from models.arrays import Record, Records
from models.filter import baselines, events, habits, hypotheses, kalman
from models.filter.state import BASELINES, EXPLANATIONS, FREE, HYPOTHESES, SLOPE, STEP, STEPS
from models.jit import kernel

REFINE_FOR = 120  # observations
# A change is the last one going on if it begins within SAME_CHANGE intervals, if it ends a ramp
# of at most RAMP intervals, or if it is under SETTLING of the last one's size.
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
        if i != but and f.hypotheses[i].weight > most:
            best, most = i, f.hypotheses[i].weight
    return best


@kernel
def _best_explanation(f: Record) -> Record:
    best = 0
    for i in range(EXPLANATIONS):
        if f.explanations[i].weight > f.explanations[best].weight:
            best = i
    return f.explanations[best]


@kernel
def _keep_explanations(f: Record, step_odds: float, slope_odds: float) -> None:
    step, slope = _strongest(f, 0, STEPS, -1), _strongest(f, STEPS, HYPOTHESES, -1)
    if step_odds >= slope_odds:
        second = _strongest(f, 0, STEPS, step)
    else:
        second = _strongest(f, STEPS, HYPOTHESES, slope)
    for i, chosen in enumerate((step, slope, second)):
        f.explanations[i] = f.hypotheses[chosen]
    f.explanations[0].weight = step_odds if f.explanations[0].weight else 0.0
    f.explanations[1].weight = slope_odds if f.explanations[1].weight else 0.0


@kernel
def _move_baselines(f: Record, best: Record, floor: float, cadence: float) -> None:
    """Seat the bank on the new level: the flat baseline as if it was a step, the rest unsure."""
    step, slope = f.explanations[0], f.explanations[1]
    var = max(best.var, floor)
    share = slope.weight / (step.weight + slope.weight)
    doubt = min(1.0, 30.0 * share)
    apart = doubt * (slope.level - step.level) ** 2 / var if step.weight else 0.0
    p00 = max(best.p00 + 2.0 * best.p02 + best.p22, 0.0) * 2.0 + min(apart, 4.0) + 0.1
    p11 = best.p11 + doubt * (slope.p11 + (slope.slope - best.before_slope) ** 2 / var)
    flat_or_trend = max(f.baselines[kalman.FLAT].log_weight, f.baselines[kalman.TREND].log_weight)
    old_var = max(f.baselines[best.baseline].calm_var, floor)
    for b in range(BASELINES):
        t = f.baselines[b]
        level = best.level + best.noise
        if b == best.baseline and kalman.PHI[b] > 0.0:
            kalman.copy_track(best, t)
            t.p00 += p00
            t.p11 = p11
        elif b == kalman.FLAT:
            kalman.seat(t, b, level, 0.0, p00, 0.0)
        else:
            kalman.seat(t, b, level, best.slope, p00, p11 + 0.0001 / (cadence * cadence))
        t.var = max(t.calm_var, floor) * var / old_var if best.var > floor else best.var
        t.lost = 0
        # The change explains what the wandering baselines gained, but a series that keeps
        # needing changes is better described by one of them.
        before = flat_or_trend if b <= kalman.TREND else t.log_weight
        t.evidence = t.log_weight = before + 0.5 * max(t.evidence - before, 0.0)
    f.dof = min(f.dof, best.dof)
    baselines.reweigh(f, 1.0)
    baselines.remember_calm(f)


@kernel
def _describe(head: Record, f: Record, continued: bool) -> None:
    """Put the best explanation into the series' own units."""
    change, h = head.change, _best_explanation(f)
    before = f.origin + f.unit * h.before
    if not continued:
        change.kind, change.onset = h.kind, h.onset
        change.before, change.before_slope = before, f.unit * h.before_slope
    if continued:  # a ramp that has levelled off was a step
        change.after, change.after_slope = f.origin + f.unit * h.level, f.unit * h.slope
        gained = (change.after_slope - change.before_slope) * (head.last_time - change.onset) * 1e-6
        change.kind = STEP if abs(gained) < 0.5 * abs(change.after - change.before) else SLOPE
    elif h.kind == STEP:
        change.after, change.after_slope = before + f.unit * h.size, f.unit * h.slope
    else:
        elapsed = (head.last_time - h.onset) * 1e-6 + head.cadence
        change.after = before + f.unit * h.size * elapsed
        change.after_slope = f.unit * (h.before_slope + h.size)


@kernel
def _is_ordinary(head: Record, f: Record, x: float) -> bool:
    """Whether the change is lost in the series' scatter, or is one that it makes as a habit."""
    h = _best_explanation(f)
    jump = (head.change.after - head.change.before) / f.unit
    if abs(jump) < (MATERIAL + MATERIAL_PER_CHANGE * min(f.restless, 10.0)) * f.scatter:
        return True
    if abs(jump) < 2.0 * math.sqrt(h.var) and math.sqrt(h.var) > 3.0 * f.scatter:
        return True  # it is the noise that has grown
    within, level = (
        habits.tolerance(jump, math.sqrt(h.var)),
        (head.change.after - f.origin) / f.unit,
    )
    if f.active == FREE and abs(jump) < 0.3 * f.raw_move:
        return True  # no more than a slip of the cycle's phase
    if not habits.is_restless(f):
        return False
    if abs(head.change.age) > 3 * DWELL or abs(x - level) > 0.5 * abs(jump):
        return True  # it has not held the level
    if h.kind == SLOPE or abs(head.change.age) < DWELL:
        return habits.is_in_range(f, level, within) or habits.is_in_range(f, x, within)
    is_blurred = abs(jump) < DISTINCT * f.scatter and habits.is_in_range(f, level, within)
    return is_blurred or habits.is_familiar(f, level, within)


@kernel
def accept(
    head: Record, f: Record, step_odds: float, slope_odds: float, probability: float, floor: float
) -> None:
    _keep_explanations(f, step_odds, slope_odds)
    best, change = _best_explanation(f), head.change
    jump = best.size if best.kind == STEP else best.size * (best.age + 1.0) * head.cadence
    soon = (best.onset - change.accepted) * 1e-6 <= SAME_CHANGE * head.cadence
    last_jump = (change.after - change.before) / f.unit
    settling = change.age != 0 and abs(jump) < SETTLING * abs(last_jump)
    going_on = soon and jump * last_jump > 0.0 and not events.was_undoing(head)
    is_brief = (best.onset - change.onset) * 1e-6 <= RAMP * head.cadence
    old_slope = change.before_slope / f.unit
    levelling = abs(best.slope - old_slope) < 0.6 * abs(best.before_slope - old_slope)
    is_small = change.kind == SLOPE and abs(jump) < 0.6 * abs(last_jump)
    easing = is_brief and (is_small or (best.kind == SLOPE and levelling))
    continued = change.kind != 0 and (settling or going_on or easing)
    if not continued:
        reached = (change.after - f.origin) / f.unit
        if change.kind and abs(reached - best.before) > 0.5 * abs(last_jump):
            habits.visit(f, reached, habits.tolerance(last_jump, 0.0))  # it left unnoticed
        habits.visit(f, best.before, habits.tolerance(jump, math.sqrt(best.var)))
        change.season = min(max(f.unit * f.last_season, -1e38), 1e38)
        change.told = 0
    change.accepted, change.probability = head.last_time, probability
    change.age = -1 if continued else 1
    _move_baselines(f, best, floor, head.cadence)
    _describe(head, f, continued)
    hypotheses.clear(f)
    f.noise_odds[:] = 0.0


@kernel
def refine(head: Record, f: Record, x: float, floor: float, extra: float, doubt: float) -> None:
    """Show `x` to the explanations, unless it may belong to a later change."""
    change = head.change
    if doubt < 0.3:
        total = 0.0
        for i in range(EXPLANATIONS):
            h = f.explanations[i]
            if h.weight > 0.0:
                h.weight *= hypotheses.observe(f, h, x, floor, extra)
                total += h.weight
        for i in range(EXPLANATIONS):
            h = f.explanations[i]
            h.weight = max(h.weight / total, 1e-30) if h.weight > 0.0 else 0.0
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
