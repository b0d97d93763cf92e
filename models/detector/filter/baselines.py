"""The "no change" hypothesis: ten Kalman filters that learn a series' ordinary noise and wander.

`constants` defines the ten models, and `kalman` explains the symbols.
"""

import math

import numpy as np

from models.arrays import Record
from models.detector import constants
from models.detector.filter import kalman
from models.detector.filter.state import BASELINES
from models.jit.compiler import kernel
from models.jit.exponential import exp, log
from models.jit.simd import all_lanes, argmin, lane_sum, where

MIN_WEIGHT = math.exp(constants.MIN_LOG_WEIGHT)


@kernel
def start(model: Record, x: float) -> None:
    """Start every baseline at `x`, with equal weights."""
    tracks = model.baselines
    for i in range(BASELINES):
        kalman.reset_track(tracks, i, i, x, 0.0, constants.WHITE_VARIANCE[i], 0.0)
        tracks.var[i] = tracks.saved_var[i] = tracks.log_weight[i] = tracks.score[i] = 0.0
        tracks.transient_run[i] = 0
        tracks.weight[i] = 1.0 / BASELINES
    model.noise_odds[:] = 0.0
    model.dof, model.best_baseline = 0.0, kalman.FLAT
    model.transient_rate = constants.TRANSIENT_RATE[1]
    model.persistence = constants.TRANSIENT_PERSISTENCE[1]
    model.transient_scale = constants.TRANSIENT_SCALE[1]


@kernel
def release_slopes(model: Record, cadence: float) -> None:
    """Give every baseline except the flat one an unknown slope, once the cadence is known."""
    for i in range(BASELINES):
        if i != kalman.FLAT:
            is_steep = (
                i == kalman.TREND
                or constants.LEVEL_VARIANCE[i] >= 1.0
                or constants.SLOPE_VARIANCE[i] > 0.0
            )
            model.baselines.p11[i] = (
                constants.OUTLIER_SQUARED_ERROR if is_steep else constants.SMALL_VARIANCE
            ) / (cadence * cadence)


@kernel
def advance(model: Record, dt: float, steps: float, cadence: float) -> None:
    i = all_lanes(model.baselines.level)
    kalman.predict(model.baselines, i, i, dt, steps, cadence)


@kernel
def observe(model: Record, x: float, min_var: float, cycle_variance: float) -> float:
    """Update every baseline. Return the density that their mixture gave to `x`."""
    tracks, i = model.baselines, all_lanes(model.baselines.level)
    var, factor = kalman.forecast_variance(tracks, i, i, min_var, cycle_variance)
    error = x - tracks.level[i] - tracks.noise[i]
    z2 = error * error / (var * factor)
    density, steady = kalman.mixture_density(model, tracks, i, z2, max(model.dof, 1.0))
    density /= math.sqrt(var * factor)
    steady = where(model.age < constants.WARM_UP_ROWS, 1.0, steady)
    kalman.correct(tracks, i, error, var, factor, steady)
    kalman.learn_variance(model, tracks, i, var, z2, steady, model.dof)
    tracks.transient_run[i] = where(steady < 0.5, tracks.transient_run[i] + 1, 0)
    for j in range(BASELINES):
        # The best baseline restarts later than the others, because its errors are the evidence for
        # a change.
        patience = constants.RESTART_AFTER_TRANSIENTS * (1 + 2 * (j == model.best_baseline))
        if tracks.transient_run[j] >= patience:
            kalman.reset_track(tracks, j, j, x, tracks.slope[j], 1.0, tracks.p11[j])
            tracks.var[j] = constants.STALE_RATIO * max(tracks.var[j], min_var)
            tracks.transient_run[j] = constants.RESTART_AFTER_TRANSIENTS // 2
    expected = lane_sum(tracks.weight[i] * density)
    if model.age > constants.MAX_SPIKE_ROWS:
        tracks.score[i] = (1.0 - 1.0 / constants.NOISE_MEMORY) * tracks.score[i] + log(density)
    model.dof = min(model.dof + 1.0, constants.NOISE_MEMORY)
    reweigh(model, 1.0 / min(1.0 + model.age / constants.WEIGHT_LAG, constants.WEIGHT_LAG))
    return expected


@kernel
def reweigh(model: Record, gain: float) -> None:
    """Move the baselines' weights towards their scores, by the fraction `gain`.

    The weights lag so that a change is compared with what was ordinary before it. Otherwise a move
    that takes ten observations would look like the start of a random walk.
    """
    tracks, i = model.baselines, all_lanes(model.baselines.level)
    best_score = tracks.score[argmin(0.0 - tracks.score[i], 0, BASELINES)]
    tracks.score[i] = max(tracks.score[i] - best_score, constants.MIN_LOG_WEIGHT)
    tracks.log_weight[i] += gain * (tracks.score[i] - tracks.log_weight[i])
    model.best_baseline = argmin(0.0 - tracks.log_weight[i], 0, BASELINES)
    log_ratio = tracks.log_weight[i] - tracks.log_weight[model.best_baseline]
    weight = where(log_ratio > constants.MIN_LOG_WEIGHT + 0.5, exp(log_ratio), MIN_WEIGHT)
    tracks.weight[i] = weight * (1.0 / lane_sum(weight))


@kernel
def save_variances(model: Record) -> None:
    """Save the variances, to restore them if the next observations turn out to follow a change."""
    tracks = model.baselines
    for i in range(BASELINES):
        tracks.saved_var[i] = tracks.var[i]


@kernel
def revive(model: Record, cadence: float) -> None:
    """Restart ruled-out baselines from the best one, so that an old error cannot exclude them."""
    tracks, best = model.baselines, model.best_baseline
    for i in range(BASELINES):
        if (
            tracks.log_weight[i] < constants.MIN_LOG_WEIGHT + 2.0
            and tracks.var[i] > constants.STALE_RATIO * tracks.var[best]
        ):
            slope_variance = (
                0.0 if i == kalman.FLAT else constants.SMALL_VARIANCE / (cadence * cadence)
            )
            slope = 0.0 if i == kalman.FLAT else tracks.slope[best]
            kalman.reset_track(
                tracks, i, i, tracks.level[best] + tracks.noise[best], slope, 1.0, slope_variance
            )
            tracks.var[i] = 2.0 * tracks.var[best]


@kernel
def learn_transients(
    model: Record, z2: float, was_transient: float, transient: float, no_change: float
) -> None:
    """Update how often transients occur, how long they last and how large they are.

    `was_transient`, `transient` and `no_change` are probabilities.
    """
    memory = min(model.age + constants.OLD_NOISE_DOF, constants.TRANSIENT_MEMORY)
    rate = (
        model.transient_rate
        + no_change * (1.0 - was_transient) * (transient - model.transient_rate) / memory
    )
    model.transient_rate = _clamp(rate, constants.TRANSIENT_RATE)
    persistence = (
        model.persistence
        + no_change * was_transient * (transient - model.persistence) * constants.SLOW_GAIN
    )
    model.persistence = _clamp(
        max(persistence, model.transient_rate), constants.TRANSIENT_PERSISTENCE
    )
    # This is 0 on average at the maximum-likelihood scale of the Cauchy distribution.
    gradient = z2 / (z2 + model.transient_scale * model.transient_scale) - 0.5
    scale = model.transient_scale * (1.0 + no_change * transient * gradient * constants.FAST_GAIN)
    model.transient_scale = _clamp(scale, constants.TRANSIENT_SCALE)


@kernel
def _clamp(value: float, bounds: tuple[float, float, float]) -> float:
    return min(max(value, bounds[0]), bounds[2])


@kernel
def weigh_noise_change(model: Record, z2: float, deviation: float, expected: float) -> float:
    """Update the odds that the noise variance changed (Shiryaev's recursion). Return their sum."""
    transient = model.transient_rate * kalman.cauchy(z2, model.transient_scale)
    i = all_lanes(model.noise_odds)
    normal = exp(-0.5 * z2 / constants.NOISE_CHANGE_RATIOS[i]) / math.sqrt(
        2.0 * math.pi * constants.NOISE_CHANGE_RATIOS[i]
    )
    density = ((1.0 - model.transient_rate) * normal + transient) / deviation
    model.noise_odds[i] = min(
        (model.noise_odds[i] + constants.NOISE_HAZARD) * density / expected, 1e30
    )
    return lane_sum(model.noise_odds[i])


@kernel
def adopt_noise_change(model: Record) -> None:
    """Multiply every baseline's variance by the most probable ratio."""
    tracks = model.baselines
    ratio = constants.NOISE_CHANGE_RATIOS[np.argmax(model.noise_odds)]
    for i in range(BASELINES):
        tracks.var[i] *= ratio
        tracks.transient[i], tracks.transient_run[i] = 0.0, 0
    model.dof = min(model.dof, constants.NEW_NOISE_DOF)
    model.noise_odds[:] = 0.0
