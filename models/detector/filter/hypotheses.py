"""The "a change began at this time" hypotheses: a pool of filters, labelled by kind and onset.

A hypothesis' weight is its posterior odds against "no change". Evidence for a change arrives
over many observations, so hypotheses are never collapsed into the baselines; when the pool is
full, the one that its neighbours best stand in for gives them its weight.
"""

import math

import numpy as np

from models.arrays import Record
from models.detector import constants as K
from models.detector.filter import kalman
from models.detector.filter.state import HYPOTHESES, SLOPE, STEP, STEP_HYPOTHESES
from models.jit.compiler import inline_kernel, kernel
from models.jit.simd import Real, all_lanes, argmin, lane_sum, where

_PLACES = np.arange(HYPOTHESES, dtype=np.float64)


@kernel
def clear(f: Record) -> None:
    for i in range(HYPOTHESES):
        f.hypotheses.weight[i] = 0.0


@kernel
def copy(source: Record, i: int, target: Record, j: int) -> None:
    kalman.copy_track(source, i, target, j)
    target.weight[j], target.size[j], target.dof[j] = (
        source.weight[i],
        source.size[i],
        source.dof[i],
    )
    target.c0[j], target.c1[j], target.c2[j] = source.c0[i], source.c1[i], source.c2[i]
    target.before[j], target.before_slope[j] = source.before[i], source.before_slope[i]
    target.onset[j], target.age[j] = source.onset[i], source.age[i]
    target.kind[j], target.baseline[j] = source.kind[i], source.baseline[i]


@inline_kernel
def _make_room(h: Record, first: int, end: int) -> int:
    for i in range(first, end):
        if h.weight[i] == 0.0:
            return i
    i = all_lanes(h.age)
    gaps = 0.0 * h.age[i] + K.MAX_HYPOTHESIS_AGE  # from each one's onset to its nearest neighbour's
    for j in range(first, end):
        apart = abs(h.age[i] - h.age[j])
        gaps = where(_PLACES[i] == j, gaps, min(gaps, apart))
    unlike: Real = min((gaps + 0.5) / (h.age[i] + 2.0), 1.0)
    loss = where(h.age[i] < 0, np.inf, h.weight[i] * unlike * unlike)  # not yet weighed
    victim = argmin(loss, first, end)
    if unlike[victim] < 0.5:
        apart = abs(h.age[i] - h.age[victim])
        heir = argmin(where(_PLACES[i] == victim, np.inf, apart), first, end)
        if h.weight[heir] > h.weight[victim]:
            h.weight[heir] += h.weight[victim]
    return victim


@kernel
def _spawn(f: Record, kind: int, time: int, weight: float) -> int:
    h = f.hypotheses
    i = (
        _make_room(h, 0, STEP_HYPOTHESES)
        if kind == STEP
        else _make_room(h, STEP_HYPOTHESES, HYPOTHESES)
    )
    kalman.copy_track(f.baselines, f.lead, h, i)
    h.kind[i], h.baseline[i], h.onset[i], h.age[i], h.weight[i] = kind, f.lead, time, -1, weight
    h.before[i], h.before_slope[i] = h.level[i], h.slope[i]
    h.size[i] = h.c0[i] = h.c1[i] = h.c2[i] = 0.0
    h.dof[i] = min(max(f.dof, 1.0), K.OLD_NOISE_DOF)
    return i


@kernel
def _spawn_step(f: Record, time: int, hazard: float, z2: float, s: float, noisy: bool) -> None:
    """Begin a step as wide as this error needs, weighted as if its size were Cauchy."""
    h, i = f.hypotheses, _spawn(f, STEP, time, hazard)
    width = max(K.STEP_SCALE * K.STEP_SCALE, z2) * s
    seen_by_filter = kalman.student(z2 * s / (s + width), h.dof[i]) * math.sqrt(s / (s + width))
    h.weight[i] *= kalman.cauchy(z2, K.STEP_SCALE) / seen_by_filter
    if noisy:
        growth = z2 / (K.STEP_SCALE * K.STEP_SCALE)
        h.var[i] *= growth
        h.dof[i] = K.NEW_NOISE_DOF
        width /= growth
    h.p00[i] += width
    h.c0[i], h.burst[i] = width, 0.0


@kernel
def propose(f: Record, time: int, z2: float, s: float, cadence: float) -> None:
    """Add hypotheses that a change begins with this observation, whose squared error is `z2`."""
    _spawn_step(f, time, f.hazard, z2, s, False)
    if z2 > K.OUTLIER_SQUARED_ERROR:
        _spawn_step(f, time, K.NOISY_STEP_SHARE * f.hazard, z2, s, True)
    # Onsets of slopes are vague, so one hypothesis stands for several observations.
    if z2 > K.STEEP_SLOPE_SQUARED_ERROR:
        scale, share = (
            math.sqrt(z2 / K.STEEP_SLOPE_SQUARED_ERROR),
            K.STEEP_SLOPE_SQUARED_ERROR * min(1.0, K.STEEP_SLOPE_SQUARED_ERROR / math.sqrt(z2)),
        )
    elif f.age % K.GENTLE_SLOPE_EVERY_ROWS == 0:
        scale, share = K.GENTLE_SLOPE_SCALE, float(K.GENTLE_SLOPE_EVERY_ROWS)
    else:
        return
    h, i = f.hypotheses, _spawn(f, SLOPE, time, K.SLOPE_HAZARD_RATIO * share * f.hazard)
    width = scale * scale * min(s, K.STEEP_SLOPE_SQUARED_ERROR)
    h.p00[i] += width
    h.p01[i] += width / cadence
    h.p11[i] += width / (cadence * cadence)
    h.c0[i], h.c1[i] = width / cadence, width / (cadence * cadence)


@kernel
def advance(h: Record, dt: float, steps: float, cadence: float) -> None:
    """Move the pool, or the explanations, on by `dt` seconds."""
    i = all_lanes(h.level)
    h.c2[i] *= kalman.predict(h, i, h.baseline[i], dt, steps, cadence)
    h.c0[i] += dt * h.c1[i]


@inline_kernel
def observe(f: Record, h: Record, x: float, floor: float, extra: float) -> Real:
    """Update the pool, or the explanations; return the density that each gave to `x`.

    Free places, whose weight is 0, are stepped too: in SIMD that is cheaper than skipping them.
    """
    i = all_lanes(h.level)
    var, s = kalman.forecast_variance(h, i, h.baseline[i], floor, extra)
    error, dof = x - h.level[i] - h.noise[i], max(h.dof[i], 1.0)
    z2 = error * error / (var * s)
    is_stepping = (h.age[i] < 0) & (h.kind[i] == STEP)  # which is no transient
    density, steady = kalman.mixture_density(f, h, i, z2, dof)
    density = where(is_stepping, kalman.student(z2, dof), density)
    steady = where(is_stepping, 1.0, steady)
    k = h.c0[i] + h.c2[i]
    k0, k1, k2 = h.p00[i] + h.p02[i], h.p01[i] + h.p12[i], h.p02[i] + h.p22[i]
    shrink = kalman.correct(h, i, error, var, s, steady)
    h.size[i] += k * steady * error / s
    h.c0[i] -= shrink * k * k0
    h.c1[i] -= shrink * k * k1
    h.c2[i] -= shrink * k * k2
    kalman.learn_variance(f, h, i, var, z2, steady, dof)
    h.dof[i] += 1.0
    h.age[i] = min(h.age[i] + 1, K.MAX_HYPOTHESIS_AGE + 1)
    return density / math.sqrt(var * s)


@kernel
def update_odds(
    f: Record, x: float, floor: float, extra: float, expected: float
) -> tuple[float, float, float]:
    """Update the pool; return the odds of a step, a slope, and a change too young to tell."""
    h, i = f.hypotheses, all_lanes(f.hypotheses.level)
    weight = min(h.weight[i] * observe(f, h, x, floor, extra) / expected, 1e100)
    weight = where(
        (h.age[i] <= K.MAX_HYPOTHESIS_AGE) & (weight >= K.MIN_ODDS_SHARE * f.hazard), weight, 0.0
    )
    h.weight[i], ripe = weight, where(h.age[i] >= K.MAX_SPIKE_ROWS, weight, 0.0)
    step = where(h.kind[i] == STEP, ripe, 0.0)
    return lane_sum(step), lane_sum(ripe - step), lane_sum(weight - ripe)
