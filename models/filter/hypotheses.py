"""The "a change began at this time" hypotheses: a pool of filters, labelled by kind and onset.

A hypothesis' weight is its posterior odds against "no change". Evidence for a change arrives
over many observations, so hypotheses are never collapsed into the baselines; when the pool is
full, the one that its neighbours best stand in for gives them its weight.
"""

import math

import numpy as np

from models.arrays import Record
from models.filter import kalman
from models.filter.state import HYPOTHESES, SLOPE, STEP, STEPS
from models.jit import inline_kernel, kernel

STEP_SCALE = 3.0  # a step's size is Cauchy, with this scale in forecast errors
GENTLE, STEEP = 0.07, 1.0  # the two priors for a change of slope, in forecast errors a step
SLOPE_SHARE = 0.25  # the hazard of a slope change over that of a step
NOISY_SHARE = 0.15  # the share of large steps after which the noise grows with the step
OLDEST = 100  # observations
FAINTEST = 0.1  # a hypothesis with less than this share of its prior odds is dropped
YOUNGEST = 2.0  # a spike may last two observations, so a change must outlast them
FRESH_DOF = 24.0  # a change may alter the noise, so a hypothesis trusts the old variance this far
STEEP_SHARE = 4.0  # how much likelier a kink is at a surprising observation


@kernel
def clear(f: Record) -> None:
    for i in range(HYPOTHESES):
        f.hypotheses[i].weight = 0.0


@kernel
def _make_room(f: Record, first: int, end: int) -> int:
    victim, heir, least = first, -1, np.inf
    for i in range(first, end):
        h = f.hypotheses[i]
        if h.weight == 0.0:
            return i
        if h.age < 0:  # not yet weighed
            continue
        gap, nearest = OLDEST, -1
        for j in range(first, end):
            apart = abs(f.hypotheses[j].age - h.age)
            if j != i and apart < gap:
                gap, nearest = apart, j
        unlike = min((gap + 0.5) / (h.age + 2.0), 1.0)
        loss = h.weight * unlike * unlike
        if loss < least:
            victim, heir, least = i, nearest if unlike < 0.5 else -1, loss
    if heir >= 0 and f.hypotheses[heir].weight > f.hypotheses[victim].weight:
        f.hypotheses[heir].weight += f.hypotheses[victim].weight
    return victim


@kernel
def _spawn(f: Record, kind: int, time: int, weight: float) -> Record:
    slot = _make_room(f, 0, STEPS) if kind == STEP else _make_room(f, STEPS, HYPOTHESES)
    h, lead = f.hypotheses[slot], f.baselines[f.lead]
    kalman.copy_track(lead, h)
    h.kind, h.baseline, h.onset, h.age, h.weight = kind, f.lead, time, -1, weight
    h.before, h.before_slope = lead.level, lead.slope
    h.size = h.c0 = h.c1 = h.c2 = 0.0
    h.dof = min(max(f.dof, 1.0), FRESH_DOF)
    return h


@kernel
def _spawn_step(f: Record, time: int, hazard: float, z2: float, s: float, noisy: bool) -> None:
    """Begin a step as wide as this error needs, weighted as if its size were Cauchy."""
    h = _spawn(f, STEP, time, hazard)
    width = max(STEP_SCALE * STEP_SCALE, z2) * s
    seen_by_filter = kalman.student(z2 * s / (s + width), h.dof) * math.sqrt(s / (s + width))
    h.weight *= kalman.cauchy(z2, STEP_SCALE) / seen_by_filter
    if noisy:
        growth = z2 / 8.0
        h.var *= growth
        h.dof = 3.0
        width /= growth
    h.p00 += width
    h.c0, h.burst = width, 0.0


@kernel
def propose(f: Record, time: int, z2: float, s: float, cadence: float) -> None:
    """Add hypotheses that a change begins with this observation, whose squared error is `z2`."""
    _spawn_step(f, time, f.hazard, z2, s, False)
    if z2 > 25.0:
        _spawn_step(f, time, NOISY_SHARE * f.hazard, z2, s, True)
    # Onsets of slopes are vague, so one hypothesis stands for several observations.
    if z2 > 4.0:
        scale, share = max(STEEP, 0.5 * math.sqrt(z2)), STEEP_SHARE * min(1.0, 4.0 / math.sqrt(z2))
    elif f.age % 3 == 0:
        scale, share = GENTLE, 3.0
    else:
        return
    h = _spawn(f, SLOPE, time, SLOPE_SHARE * share * f.hazard)
    width = scale * scale * min(s, 4.0)
    h.p00 += width
    h.p01 += width / cadence
    h.p11 += width / (cadence * cadence)
    h.c0, h.c1 = width / cadence, width / (cadence * cadence)


@inline_kernel
def advance(h: Record, dt: float, steps: float, cadence: float) -> None:
    h.c2 *= kalman.predict(h, h.baseline, dt, steps, cadence)
    h.c0 += dt * h.c1


@inline_kernel
def observe(f: Record, h: Record, x: float, floor: float, extra: float) -> float:
    """Update one hypothesis; return the density that it gave to `x`."""
    var, s = kalman.spread(h, h.baseline, floor, extra)
    error = x - h.level - h.noise
    z2 = error * error / (var * s)
    density, steady = kalman.weigh(f, h, z2, h.dof)
    if h.age < 0 and h.kind == STEP:
        density, steady = kalman.student(z2, h.dof), 1.0
    k, k0, k1, k2 = h.c0 + h.c2, h.p00 + h.p02, h.p01 + h.p12, h.p02 + h.p22
    shrink = kalman.correct(h, error, var, s, steady)
    h.size += k * steady * error / s
    h.c0 -= shrink * k * k0
    h.c1 -= shrink * k * k1
    h.c2 -= shrink * k * k2
    kalman.learn_variance(f, h, var, z2, steady, h.dof)
    h.dof += 1.0
    h.age += 1
    return density / math.sqrt(var * s)


@kernel
def weigh(
    f: Record, x: float, floor: float, extra: float, expected: float
) -> tuple[float, float, float]:
    """Update the pool; return the odds of a step, a slope, and a change too young to tell."""
    step = slope = unripe = 0.0
    for i in range(HYPOTHESES):
        h = f.hypotheses[i]
        if h.weight == 0.0:
            continue
        h.weight = min(h.weight * observe(f, h, x, floor, extra) / expected, 1e100)
        if h.age > OLDEST or h.weight < FAINTEST * f.hazard:
            h.weight = 0.0
        if h.age < YOUNGEST:
            unripe += h.weight
        elif h.kind == STEP:
            step += h.weight
        else:
            slope += h.weight
    return step, slope, unripe
