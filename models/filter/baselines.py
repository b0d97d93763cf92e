"""The "no change" hypothesis: a bank of filters that learns what ordinary noise and wander are."""

import math

import numpy as np

from models.arrays import Record
from models.exponential import exp, log
from models.filter import kalman
from models.filter.state import BASELINES
from models.jit import kernel
from models.lanes import every, least, total, where

WARM_UP = 5  # observations that only set the scale
MOST_DOF = 300.0  # the noise variance remembers about this many observations
MEMORY = 0.997  # the discount on each baseline's log likelihood
LAG = 10.0  # observations by which the weights trail the evidence
LEAST_LOG_WEIGHT = -18.0  # no baseline is ruled out for good
LEAST_WEIGHT = math.exp(LEAST_LOG_WEIGHT)
LOST_AFTER = 12  # transients in a row after which a baseline gives up its level

# Transients: their rate, and their persistence, P(transient | the last observation was one).
RATE_MEMORY = 500.0
LEAST_TRANSIENT_RATE, FIRST_TRANSIENT_RATE, MOST_TRANSIENT_RATE = 0.002, 0.012, 0.1
LEAST_PERSISTENCE, FIRST_PERSISTENCE, MOST_PERSISTENCE = 0.03, 0.1, 0.6

# A change in the noise's variance is a rival to a step, and is not reported.
NOISE_RATIO = np.array([0.12, 2.5, 8.0, 50.0])
NOISE_HAZARD = 1e-5
NOISE_CHANGE_DOF = 4.0  # how far the new variance is trusted


@kernel
def start(f: Record, x: float) -> None:
    t = f.baselines
    for b in range(BASELINES):
        kalman.seat(t, b, b, x, 0.0, kalman.WHITE[b], 0.0)
        t.var[b] = t.calm_var[b] = t.log_weight[b] = t.evidence[b] = 0.0
        t.lost[b] = 0
        t.weight[b] = 1.0 / BASELINES
    f.noise_odds[:] = 0.0
    f.dof, f.lead = 0.0, kalman.FLAT
    f.transient_rate, f.persistence, f.transient_scale = (
        FIRST_TRANSIENT_RATE,
        FIRST_PERSISTENCE,
        4.0,
    )


@kernel
def free_slopes(f: Record, cadence: float) -> None:
    """Give every baseline but the flat one an unknown slope, once the cadence is known."""
    for b in range(BASELINES):
        if b != kalman.FLAT:
            steep = b == kalman.TREND or kalman.LEVEL[b] >= 1.0 or kalman.BEND[b] > 0.0
            f.baselines.p11[b] = (25.0 if steep else 0.01) / (cadence * cadence)


@kernel
def advance(f: Record, dt: float, steps: float, cadence: float) -> None:
    b = every(f.baselines.level)
    kalman.predict(f.baselines, b, b, dt, steps, cadence)


@kernel
def observe(f: Record, x: float, floor: float, extra: float) -> float:
    """Update every baseline; return the density that the bank as a whole gave to `x`."""
    t, b = f.baselines, every(f.baselines.level)
    var, s = kalman.spread(t, b, b, floor, extra)
    error = x - t.level[b] - t.noise[b]
    z2 = error * error / (var * s)
    density, steady = kalman.weigh(f, t, b, z2, max(f.dof, 1.0))
    density /= math.sqrt(var * s)
    steady = where(f.age < WARM_UP, 1.0, steady)
    kalman.correct(t, b, error, var, s, steady)
    kalman.learn_variance(f, t, b, var, z2, steady, f.dof)
    t.lost[b] = where(steady < 0.5, t.lost[b] + 1, 0)
    for one in range(BASELINES):
        # The leader holds on longer: its surprise is the evidence for a change.
        if t.lost[one] >= LOST_AFTER * (3 if one == f.lead else 1):
            kalman.seat(t, one, one, x, t.slope[one], 1.0, t.p11[one])
            t.var[one], t.lost[one] = 4.0 * max(t.var[one], floor), LOST_AFTER // 2
    expected = total(t.weight[b] * density)
    if f.age >= 3:
        t.evidence[b] = MEMORY * t.evidence[b] + log(density)
    f.dof = min(f.dof + 1.0, MOST_DOF)
    reweigh(f, 1.0 / min(1.0 + f.age * 0.1, LAG))
    return expected


@kernel
def reweigh(f: Record, gain: float) -> None:
    """Move the baselines' weights this share of the way to their evidence.

    They lag so that a change is judged by what was ordinary before it. Otherwise a move that
    takes ten observations would pass for the start of a random walk.
    """
    t, b = f.baselines, every(f.baselines.level)
    most = t.evidence[least(0.0 - t.evidence[b], 0, BASELINES)]
    t.evidence[b] = max(t.evidence[b] - most, LEAST_LOG_WEIGHT)
    t.log_weight[b] += gain * (t.evidence[b] - t.log_weight[b])
    f.lead = least(0.0 - t.log_weight[b], 0, BASELINES)
    behind = t.log_weight[b] - t.log_weight[f.lead]
    weight = where(behind > LEAST_LOG_WEIGHT + 0.5, exp(behind), LEAST_WEIGHT)
    t.weight[b] = weight * (1.0 / total(weight))


@kernel
def remember_calm(f: Record) -> None:
    """Note the variances to go back to if the next observations turn out to follow a change."""
    t = f.baselines
    for b in range(BASELINES):
        t.calm_var[b] = t.var[b]


@kernel
def revive(f: Record, cadence: float) -> None:
    """Restart ruled-out baselines from the leading one, so that an old mistake cannot bar them."""
    t, lead = f.baselines, f.lead
    for b in range(BASELINES):
        if t.log_weight[b] < LEAST_LOG_WEIGHT + 2.0 and t.var[b] > 4.0 * t.var[lead]:
            slope_variance = 0.0 if b == kalman.FLAT else 0.01 / (cadence * cadence)
            slope = 0.0 if b == kalman.FLAT else t.slope[lead]
            kalman.seat(t, b, b, t.level[lead] + t.noise[lead], slope, 1.0, slope_variance)
            t.var[b] = 1.5 * t.var[lead]


@kernel
def learn_transients(f: Record, z2: float, was_burst: float, burst: float, trust: float) -> None:
    """Follow how often transients come, how long they last and how large they are."""
    memory = min(f.age + 25.0, RATE_MEMORY)
    rate = f.transient_rate + trust * (1.0 - was_burst) * (burst - f.transient_rate) / memory
    f.transient_rate = min(max(rate, LEAST_TRANSIENT_RATE), MOST_TRANSIENT_RATE)
    persistence = f.persistence + trust * was_burst * (burst - f.persistence) / 20.0
    f.persistence = min(max(persistence, LEAST_PERSISTENCE, f.transient_rate), MOST_PERSISTENCE)
    pull = z2 / (z2 + f.transient_scale * f.transient_scale) - 0.5
    f.transient_scale = min(max(f.transient_scale * (1.0 + 0.1 * trust * burst * pull), 3.0), 30.0)


@kernel
def weigh_noise_change(f: Record, z2: float, deviation: float, expected: float) -> float:
    """Update the odds that the noise variance has changed (Shiryaev's recursion); sum them."""
    transient = f.transient_rate * kalman.cauchy(z2, f.transient_scale)
    k = every(f.noise_odds)
    normal = exp(-0.5 * min(z2 / NOISE_RATIO[k], 200.0)) / math.sqrt(2.0 * math.pi * NOISE_RATIO[k])
    density = ((1.0 - f.transient_rate) * normal + transient) / deviation
    f.noise_odds[k] = min((f.noise_odds[k] + NOISE_HAZARD) * density / expected, 1e30)
    return total(f.noise_odds[k])


@kernel
def adopt_noise_change(f: Record) -> None:
    t, ratio = f.baselines, NOISE_RATIO[np.argmax(f.noise_odds)]
    for b in range(BASELINES):
        t.var[b] *= ratio
        t.burst[b], t.lost[b] = 0.0, 0
    f.dof = min(f.dof, NOISE_CHANGE_DOF)
    f.noise_odds[:] = 0.0
