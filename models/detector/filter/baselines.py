"""The "no change" hypothesis: a bank of filters that learns what ordinary noise and wander are."""

import math

import numpy as np

from models.arrays import Record
from models.detector import constants as K
from models.detector.filter import kalman
from models.detector.filter.state import BASELINES
from models.jit.compiler import kernel
from models.jit.exponential import exp, log
from models.jit.simd import all_lanes, argmin, lane_sum, where

MIN_WEIGHT = math.exp(K.MIN_LOG_WEIGHT)


@kernel
def start(f: Record, x: float) -> None:
    t = f.baselines
    for b in range(BASELINES):
        kalman.reset_track(t, b, b, x, 0.0, K.WHITE_VARIANCE[b], 0.0)
        t.var[b] = t.calm_var[b] = t.log_weight[b] = t.evidence[b] = 0.0
        t.lost[b] = 0
        t.weight[b] = 1.0 / BASELINES
    f.noise_odds[:] = 0.0
    f.dof, f.lead = 0.0, kalman.FLAT
    f.transient_rate, f.persistence = K.TRANSIENT_RATE[1], K.TRANSIENT_PERSISTENCE[1]
    f.transient_scale = K.TRANSIENT_SCALE[1]


@kernel
def release_slopes(f: Record, cadence: float) -> None:
    """Give every baseline but the flat one an unknown slope, once the cadence is known."""
    for b in range(BASELINES):
        if b != kalman.FLAT:
            steep = b == kalman.TREND or K.LEVEL_VARIANCE[b] >= 1.0 or K.SLOPE_VARIANCE[b] > 0.0
            f.baselines.p11[b] = (K.OUTLIER_SQUARED_ERROR if steep else K.SMALL_VARIANCE) / (
                cadence * cadence
            )


@kernel
def advance(f: Record, dt: float, steps: float, cadence: float) -> None:
    b = all_lanes(f.baselines.level)
    kalman.predict(f.baselines, b, b, dt, steps, cadence)


@kernel
def observe(f: Record, x: float, floor: float, extra: float) -> float:
    """Update every baseline; return the density that the bank as a whole gave to `x`."""
    t, b = f.baselines, all_lanes(f.baselines.level)
    var, s = kalman.forecast_variance(t, b, b, floor, extra)
    error = x - t.level[b] - t.noise[b]
    z2 = error * error / (var * s)
    density, steady = kalman.mixture_density(f, t, b, z2, max(f.dof, 1.0))
    density /= math.sqrt(var * s)
    steady = where(f.age < K.WARM_UP_ROWS, 1.0, steady)
    kalman.correct(t, b, error, var, s, steady)
    kalman.learn_variance(f, t, b, var, z2, steady, f.dof)
    t.lost[b] = where(steady < 0.5, t.lost[b] + 1, 0)
    for one in range(BASELINES):
        # The leader holds on longer: its surprise is the evidence for a change.
        if t.lost[one] >= K.RESTART_AFTER_TRANSIENTS * (1 + 2 * (one == f.lead)):
            kalman.reset_track(t, one, one, x, t.slope[one], 1.0, t.p11[one])
            t.var[one], t.lost[one] = (
                K.STALE_RATIO * max(t.var[one], floor),
                K.RESTART_AFTER_TRANSIENTS // 2,
            )
    expected = lane_sum(t.weight[b] * density)
    if f.age > K.MAX_SPIKE_ROWS:
        t.evidence[b] = (1.0 - 1.0 / K.NOISE_MEMORY) * t.evidence[b] + log(density)
    f.dof = min(f.dof + 1.0, K.NOISE_MEMORY)
    reweigh(f, 1.0 / min(1.0 + f.age / K.WEIGHT_LAG, K.WEIGHT_LAG))
    return expected


@kernel
def reweigh(f: Record, gain: float) -> None:
    """Move the baselines' weights this share of the way to their evidence.

    They lag so that a change is judged by what was ordinary before it. Otherwise a move that
    takes ten observations would pass for the start of a random walk.
    """
    t, b = f.baselines, all_lanes(f.baselines.level)
    most = t.evidence[argmin(0.0 - t.evidence[b], 0, BASELINES)]
    t.evidence[b] = max(t.evidence[b] - most, K.MIN_LOG_WEIGHT)
    t.log_weight[b] += gain * (t.evidence[b] - t.log_weight[b])
    f.lead = argmin(0.0 - t.log_weight[b], 0, BASELINES)
    behind = t.log_weight[b] - t.log_weight[f.lead]
    weight = where(behind > K.MIN_LOG_WEIGHT + 0.5, exp(behind), MIN_WEIGHT)
    t.weight[b] = weight * (1.0 / lane_sum(weight))


@kernel
def save_variances(f: Record) -> None:
    """Note the variances to go back to if the next observations turn out to follow a change."""
    t = f.baselines
    for b in range(BASELINES):
        t.calm_var[b] = t.var[b]


@kernel
def revive(f: Record, cadence: float) -> None:
    """Restart ruled-out baselines from the leading one, so that an old mistake cannot bar them."""
    t, lead = f.baselines, f.lead
    for b in range(BASELINES):
        if t.log_weight[b] < K.MIN_LOG_WEIGHT + 2.0 and t.var[b] > K.STALE_RATIO * t.var[lead]:
            slope_variance = 0.0 if b == kalman.FLAT else K.SMALL_VARIANCE / (cadence * cadence)
            slope = 0.0 if b == kalman.FLAT else t.slope[lead]
            kalman.reset_track(t, b, b, t.level[lead] + t.noise[lead], slope, 1.0, slope_variance)
            t.var[b] = 2.0 * t.var[lead]


@kernel
def learn_transients(f: Record, z2: float, was_burst: float, burst: float, trust: float) -> None:
    """Follow how often transients come, how long they last and how large they are."""
    memory = min(f.age + K.OLD_NOISE_DOF, K.TRANSIENT_MEMORY)
    rate = f.transient_rate + trust * (1.0 - was_burst) * (burst - f.transient_rate) / memory
    f.transient_rate = _within(rate, K.TRANSIENT_RATE)
    persistence = f.persistence + trust * was_burst * (burst - f.persistence) * K.SLOW_GAIN
    f.persistence = _within(max(persistence, f.transient_rate), K.TRANSIENT_PERSISTENCE)
    pull = z2 / (z2 + f.transient_scale * f.transient_scale) - 0.5  # 0 at the Cauchy's best scale
    scale = f.transient_scale * (1.0 + trust * burst * pull * K.FAST_GAIN)
    f.transient_scale = _within(scale, K.TRANSIENT_SCALE)


@kernel
def _within(value: float, bounds: tuple[float, float, float]) -> float:
    return min(max(value, bounds[0]), bounds[2])


@kernel
def weigh_noise_change(f: Record, z2: float, deviation: float, expected: float) -> float:
    """Update the odds that the noise variance has changed (Shiryaev's recursion); sum them."""
    transient = f.transient_rate * kalman.cauchy(z2, f.transient_scale)
    k = all_lanes(f.noise_odds)
    normal = exp(-0.5 * z2 / K.NOISE_CHANGE_RATIOS[k]) / math.sqrt(
        2.0 * math.pi * K.NOISE_CHANGE_RATIOS[k]
    )
    density = ((1.0 - f.transient_rate) * normal + transient) / deviation
    f.noise_odds[k] = min((f.noise_odds[k] + K.NOISE_HAZARD) * density / expected, 1e30)
    return lane_sum(f.noise_odds[k])


@kernel
def adopt_noise_change(f: Record) -> None:
    t, ratio = f.baselines, K.NOISE_CHANGE_RATIOS[np.argmax(f.noise_odds)]
    for b in range(BASELINES):
        t.var[b] *= ratio
        t.burst[b], t.lost[b] = 0.0, 0
    f.dof = min(f.dof, K.NEW_NOISE_DOF)
    f.noise_odds[:] = 0.0
