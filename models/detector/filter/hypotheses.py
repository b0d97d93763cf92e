"""The hypotheses "a change began at this time": a pool of tracks, each with a kind and an onset.

The weight of a hypothesis is its posterior odds against "no change". Evidence for a change builds
up over many observations, so hypotheses are never collapsed into the baselines. When the pool is
full, the one that its neighbours can best replace is dropped, and a neighbour gets its weight.

`kalman` explains the symbols.
"""

import math

import numpy as np

from models.arrays import Record
from models.detector import constants
from models.detector.filter import kalman
from models.detector.filter.state import HYPOTHESES, SLOPE, STEP, STEP_HYPOTHESES
from models.jit.compiler import inline_kernel, kernel
from models.jit.simd import Real, all_lanes, argmin, lane_sum, where

_INDEXES = np.arange(HYPOTHESES, dtype=np.float64)


@kernel
def clear(model: Record) -> None:
    for i in range(HYPOTHESES):
        model.hypotheses.weight[i] = 0.0


@kernel
def copy(source: Record, i: int, target: Record, j: int) -> None:
    kalman.copy_track(source, i, target, j)
    target.weight[j] = source.weight[i]
    target.size[j] = source.size[i]
    target.dof[j] = source.dof[i]
    target.c0[j] = source.c0[i]
    target.c1[j] = source.c1[i]
    target.c2[j] = source.c2[i]
    target.before[j] = source.before[i]
    target.before_slope[j] = source.before_slope[i]
    target.onset[j], target.age[j] = source.onset[i], source.age[i]
    target.kind[j], target.baseline[j] = source.kind[i], source.baseline[i]


@inline_kernel
def _make_room(pool: Record, first: int, end: int) -> int:
    """Return a free index from `first` up to `end`. If there is none, drop a hypothesis."""
    for i in range(first, end):
        if pool.weight[i] == 0.0:
            return i
    i = all_lanes(pool.age)
    # For each hypothesis, the distance from its onset to the nearest other onset.
    gaps = 0.0 * pool.age[i] + constants.MAX_HYPOTHESIS_AGE
    for j in range(first, end):
        distance = abs(pool.age[i] - pool.age[j])
        gaps = where(_INDEXES[i] == j, gaps, min(gaps, distance))
    distinctness: Real = min((gaps + 0.5) / (pool.age[i] + 2.0), 1.0)
    # A hypothesis that has not seen an observation yet is never dropped.
    loss = where(pool.age[i] < 0, np.inf, pool.weight[i] * distinctness * distinctness)
    dropped = argmin(loss, first, end)
    if distinctness[dropped] < 0.5:
        distance = abs(pool.age[i] - pool.age[dropped])
        nearest = argmin(where(_INDEXES[i] == dropped, np.inf, distance), first, end)
        if pool.weight[nearest] > pool.weight[dropped]:
            pool.weight[nearest] += pool.weight[dropped]
    return dropped


@kernel
def _add(model: Record, kind: int, time: int, weight: float) -> int:
    """Start a hypothesis as a copy of the best baseline. Return its index."""
    pool = model.hypotheses
    i = (
        _make_room(pool, 0, STEP_HYPOTHESES)
        if kind == STEP
        else _make_room(pool, STEP_HYPOTHESES, HYPOTHESES)
    )
    kalman.copy_track(model.baselines, model.best_baseline, pool, i)
    pool.kind[i] = kind
    pool.baseline[i] = model.best_baseline
    pool.onset[i] = time
    pool.age[i] = -1
    pool.weight[i] = weight
    pool.before[i], pool.before_slope[i] = pool.level[i], pool.slope[i]
    pool.size[i] = pool.c0[i] = pool.c1[i] = pool.c2[i] = 0.0
    pool.dof[i] = min(max(model.dof, 1.0), constants.OLD_NOISE_DOF)
    return i


@kernel
def _add_step(
    model: Record, time: int, hazard: float, z2: float, factor: float, noisy: bool
) -> None:
    """Start a step hypothesis whose variance fits this error, weighted as if its size were Cauchy.

    With `noisy`, the hypothesis also says that the noise grew.
    """
    pool, i = model.hypotheses, _add(model, STEP, time, hazard)
    width = max(constants.STEP_SCALE * constants.STEP_SCALE, z2) * factor
    share = factor / (factor + width)
    filter_density = kalman.student(z2 * factor / (factor + width), pool.dof[i]) * math.sqrt(share)
    pool.weight[i] *= kalman.cauchy(z2, constants.STEP_SCALE) / filter_density
    if noisy:
        growth = z2 / (constants.STEP_SCALE * constants.STEP_SCALE)
        pool.var[i] *= growth
        pool.dof[i] = constants.NEW_NOISE_DOF
        width /= growth
    pool.p00[i] += width
    pool.c0[i], pool.transient[i] = width, 0.0


@kernel
def propose(model: Record, time: int, z2: float, factor: float, cadence: float) -> None:
    """Add hypotheses that a change begins with this observation."""
    _add_step(model, time, model.hazard, z2, factor, False)
    if z2 > constants.OUTLIER_SQUARED_ERROR:
        _add_step(model, time, constants.NOISY_STEP_SHARE * model.hazard, z2, factor, True)
    # The onset of a slope is imprecise, so one hypothesis covers several observations.
    if z2 > constants.STEEP_SLOPE_SQUARED_ERROR:
        scale = math.sqrt(z2 / constants.STEEP_SLOPE_SQUARED_ERROR)
        share = constants.STEEP_SLOPE_SQUARED_ERROR * min(
            1.0, constants.STEEP_SLOPE_SQUARED_ERROR / math.sqrt(z2)
        )
    elif model.age % constants.GENTLE_SLOPE_EVERY_ROWS == 0:
        scale = constants.GENTLE_SLOPE_SCALE
        share = float(constants.GENTLE_SLOPE_EVERY_ROWS)
    else:
        return
    pool = model.hypotheses
    i = _add(model, SLOPE, time, constants.SLOPE_HAZARD_RATIO * share * model.hazard)
    width = scale * scale * min(factor, constants.STEEP_SLOPE_SQUARED_ERROR)
    pool.p00[i] += width
    pool.p01[i] += width / cadence
    pool.p11[i] += width / (cadence * cadence)
    pool.c0[i], pool.c1[i] = width / cadence, width / (cadence * cadence)


@kernel
def advance(pool: Record, dt: float, steps: float, cadence: float) -> None:
    """Move the hypotheses, or the explanations, forward by `dt` seconds."""
    i = all_lanes(pool.level)
    pool.c2[i] *= kalman.predict(pool, i, pool.baseline[i], dt, steps, cadence)
    pool.c0[i] += dt * pool.c1[i]


@inline_kernel
def observe(model: Record, pool: Record, x: float, min_var: float, cycle_variance: float) -> Real:
    """Update the hypotheses, or the explanations. Return the density that each gave to `x`.

    Free entries, whose weight is 0, are updated too. In SIMD that is cheaper than skipping them.
    """
    i = all_lanes(pool.level)
    var, factor = kalman.forecast_variance(pool, i, pool.baseline[i], min_var, cycle_variance)
    error, dof = x - pool.level[i] - pool.noise[i], max(pool.dof[i], 1.0)
    z2 = error * error / (var * factor)
    # The first observation of a step cannot also be a transient.
    is_stepping = (pool.age[i] < 0) & (pool.kind[i] == STEP)
    density, steady = kalman.mixture_density(model, pool, i, z2, dof)
    density = where(is_stepping, kalman.student(z2, dof), density)
    steady = where(is_stepping, 1.0, steady)
    k = pool.c0[i] + pool.c2[i]
    k0 = pool.p00[i] + pool.p02[i]
    k1 = pool.p01[i] + pool.p12[i]
    k2 = pool.p02[i] + pool.p22[i]
    shrink = kalman.correct(pool, i, error, var, factor, steady)
    pool.size[i] += k * steady * error / factor
    pool.c0[i] -= shrink * k * k0
    pool.c1[i] -= shrink * k * k1
    pool.c2[i] -= shrink * k * k2
    kalman.learn_variance(model, pool, i, var, z2, steady, dof)
    pool.dof[i] += 1.0
    pool.age[i] = min(pool.age[i] + 1, constants.MAX_HYPOTHESIS_AGE + 1)
    return density / math.sqrt(var * factor)


@kernel
def update_odds(
    model: Record, x: float, min_var: float, cycle_variance: float, expected: float
) -> tuple[float, float, float]:
    """Update the pool. Return the odds of a step, a slope, and a change too young to classify."""
    pool, i = model.hypotheses, all_lanes(model.hypotheses.level)
    density = observe(model, pool, x, min_var, cycle_variance)
    weight = min(pool.weight[i] * density / expected, 1e100)
    is_young = pool.age[i] <= constants.MAX_HYPOTHESIS_AGE
    weight = where(is_young & (weight >= constants.MIN_ODDS_SHARE * model.hazard), weight, 0.0)
    pool.weight[i] = weight
    mature = where(pool.age[i] >= constants.MAX_SPIKE_ROWS, weight, 0.0)
    step = where(pool.kind[i] == STEP, mature, 0.0)
    return lane_sum(step), lane_sum(mature - step), lane_sum(weight - mature)
