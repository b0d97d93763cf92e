"""The default filter: the posterior probability that a step or slope change has begun.

Harrison and Stevens' four states are kept. Steady and transient are collapsed at each
observation, as in the textbook; step and slope are not, because the evidence for them comes late.
"""

import math

from models.arrays import Record, Records
from models.filter import baselines, changes, cycles, events, habits, hypotheses, kalman, periods
from models.filter.state import DAY, FREE, NO_CYCLE, STEP
from models.jit import kernel

HAZARD = 0.0006  # the prior probability of a step at one observation, in a long quiet series
YOUNG_HAZARD = 8.0  # over its age squared: a short history cannot show that changes are rare
QUANTUM_FLOOR = 0.14  # the least noise variance, in squares of the smallest move ever seen
FURTHEST = 1e15  # in units; a series that stays beyond this starts again on a new scale
CALM = 0.02  # below this probability of a change, the baselines are taken to be right
HARMFUL = 1.4  # a cycle is dropped when removing it makes moves this much larger
# Habits give way to a cycle that explains them. Irregular batches can pass for a free cycle for a
# while, so that must first last PROVEN observations and shrink the moves to this share.
PROVEN, EXPLAINED = 100, 0.8
FIRST_ONSET = 6.0  # observations before a change can begin
FIRST_ONSET_AGAIN = 12.0  # the same after a cycle has come or gone
SCATTER_MEMORY = 300.0  # observations
# The scatter is forgotten faster while it is over STALE times the noise, as after a start-up.
STALE, STALE_MEMORY = 4.0, 60.0
# Within YOUNG observations of its first move, a series starts again after LULL moves in a row that
# are under this share of its scatter or its noise.
YOUNG, LULL, LULL_SHARE = 60, 6, 0.15


@kernel
def _begin(f: Record, value: float, local: float) -> None:
    f.origin = f.last = value
    f.unit = f.last_move = f.quantum = 0.0
    f.age = f.saturated = f.lull = 0
    f.active = NO_CYCLE
    f.visits[:], f.slop = 0.0, habits.NEAR
    cycles.begin_calendar(f, local)
    periods.restart(f, 1)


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
        return 0.0, QUANTUM_FLOOR
    x = (value - f.origin) / f.unit
    f.saturated = f.saturated + 1 if abs(x) > FURTHEST else 0
    floor = QUANTUM_FLOOR * (max(f.quantum, grain) / f.unit) ** 2
    return min(max(x, -FURTHEST), FURTHEST), max(floor, 1e-30)


@kernel
def _began_badly(f: Record, value: float) -> bool:
    """Whether the first readings, such as a 0 or -9999 at power-up, are nothing like the rest."""
    if f.lively > YOUNG or f.unit == 0.0:
        return False
    f.lively += 1
    small = LULL_SHARE * max(f.scatter, math.sqrt(f.baselines.var[f.lead])) * f.unit
    f.lull = f.lull + 1 if abs(value - f.last) < small else 0
    # A coarse sensor often stands still, which says little unless it has ever since the first.
    return bool(f.lull >= LULL and (f.quantum < small or f.age <= LULL + 1))


@kernel
def _remove_cycle(head: Record, f: Record, x: float, local: float) -> tuple[float, float]:
    """Teach `x` to every cycle; return what the one in use expects, and that bin's spread."""
    time = head.last_time * 1e-6
    season = spread = 0.0
    for which in range(DAY, FREE + 1):
        expected = cycles.observe(f, which, time if which == FREE else local, x, head.cadence)
        if which == f.active:
            season, spread = expected
    if f.active == NO_CYCLE or f.cycles[FREE - 1].period > 0.0:
        periods.observe(f, time, x, head.cadence)
    return season, spread


@kernel
def _check_cycle(f: Record, move: float, season: float) -> None:
    """Drop a cycle that has stopped, without waiting for the end of its turn."""
    if f.age == 0:
        f.raw_move = f.move = 0.0
    elif f.active != NO_CYCLE:
        f.raw_move += (abs(move) - f.raw_move) / 100.0
        f.move += (abs(move - season + f.last_season) - f.move) / 100.0
        if f.age > 24 and f.move > HARMFUL * f.raw_move:
            f.cycles[f.active - 1].gain = -15.0
    f.last_season = season


@kernel
def _advance(head: Record, f: Record, dt: float) -> None:
    steps = max(dt / head.cadence, 0.1)
    if abs(steps - 1.0) < 0.02:
        steps = 1.0
    if f.age == 1:
        baselines.free_slopes(f, head.cadence)
    baselines.advance(f, dt, steps, head.cadence)
    hypotheses.advance(f.hypotheses, dt, steps, head.cadence)
    if head.change.age:
        hypotheses.advance(f.explanations, dt, steps, head.cadence)
    f.hazard = HAZARD + YOUNG_HAZARD / (head.seen + 20.0) ** 2


@kernel
def step(
    head: Record,
    f: Record,
    settings: Record,
    value: float,
    grain: float,
    dt: float,
    local: float,
    view: Record,
    out: Records,
    row: int,
) -> None:
    """Take one observation, `dt` seconds after the last; `local` is the wall clock in seconds.

    `grain` is the rounding error of `value`: a smaller move is no move.
    """
    if head.seen == 1 or f.saturated > 10 or _began_badly(f, value):
        if head.change.age and head.change.told == STEP:  # its last chance to be refined
            head.change.after, head.change.age = value, events.TELL_EVERY
            events.refine(head, out, row)
        _begin(f, value, local)
    last = f.last
    x, floor = _standardise(f, value, grain)
    raw_move = min(max((value - last) / f.unit, -FURTHEST), FURTHEST) if f.unit else 0.0
    season, spread = _remove_cycle(head, f, x, local) if head.seen > 1 else (0.0, 0.0)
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
        _observe(head, f, settings, x, floor, spread, view)
        t, lead = f.baselines, f.lead
        view.level = f.origin + f.unit * (t.level[lead] + season)
        view.slope = f.unit * t.slope[lead] * head.cadence
        if view.step + view.trend < 0.5 or head.change.accepted == head.last_time:
            events.watch_for_return(head, f.origin + f.unit * t.level[lead], view.band, out, row)
        if head.change.age:
            changes.report(head, f, settings, x, out, row)
    f.age = f.age + 1 if f.age < 2**30 else 2**29
    if f.age % habits.FADE_EVERY == 0:
        habits.fade(f)
        baselines.revive(f, head.cadence)
    if f.age == PROVEN and f.active == FREE and f.move < EXPLAINED * f.raw_move:
        habits.give_way(f)
    chosen = cycles.choose(f)
    if chosen != f.active:
        f.active, f.age = chosen, 0
        if chosen != NO_CYCLE and chosen != FREE:
            habits.give_way(f)


@kernel
def _observe(
    head: Record, f: Record, settings: Record, x: float, floor: float, spread: float, view: Record
) -> None:
    t, lead = f.baselines, f.lead
    extra = max(spread - 3.0 * max(t.var[lead], floor, f.cycles[f.active - 1].usual), 0.0)
    var, s = kalman.spread(t, lead, lead, floor, extra)
    deviation = math.sqrt(var * s)
    z2 = ((x - t.level[lead] - t.noise[lead]) / deviation) ** 2
    was_burst = t.burst[lead]
    away = abs(x - t.level[lead])
    if f.age >= (FIRST_ONSET if f.age + 1 == head.seen else FIRST_ONSET_AGAIN):
        hypotheses.propose(f, head.last_time, z2, s, head.cadence)
    expected = baselines.observe(f, x, floor, extra)
    step_odds, slope_odds, unripe = hypotheses.weigh(f, x, floor, extra, expected)
    noise_odds = baselines.weigh_noise_change(f, z2, deviation, expected)
    if t.var[lead] < floor:  # a sensor that is quieter than its own resolution cannot get quieter
        noise_odds -= f.noise_odds[0]
        f.noise_odds[0] = 0.0
    total = 1.0 + step_odds + slope_odds + unripe + noise_odds
    probability = (step_odds + slope_odds + unripe) / total
    view.band = f.unit * deviation
    view.step, view.trend = (step_odds + unripe) / total, slope_odds / total
    view.transient = (1.0 - probability) * t.burst[lead]

    baselines.learn_transients(f, z2, was_burst, t.burst[lead], 1.0 - probability)
    if probability >= settings.threshold and step_odds + slope_odds > unripe:
        changes.accept(head, f, step_odds, slope_odds, probability, floor)
        return
    if f.age > 10:
        away = min(away, 5.0 * max(f.scatter, deviation))
    is_pending = head.change.age != 0 and not head.change.told  # and judged by the old scatter
    memory = STALE_MEMORY if f.scatter > STALE * deviation and not is_pending else SCATTER_MEMORY
    f.scatter += (1.0 - probability) * (away - f.scatter) / min(f.age, memory)
    if head.change.age:
        changes.refine(head, f, x, floor, extra, probability)
    if noise_odds > 0.98 * total:
        baselines.adopt_noise_change(f)
        hypotheses.clear(f)
    elif probability < CALM and t.burst[lead] < 0.5:
        baselines.remember_calm(f)
