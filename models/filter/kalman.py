"""One robust Kalman filter, the building block of baselines and hypotheses.

    y     = level + noise + v            v  ~ N(0, WHITE var), or a transient
    level = level + slope dt + w0        w0 ~ N(0, LEVEL var steps)
    slope = slope + w1                   w1 ~ N(0, BEND var steps / cadence^2)
    noise = PHI^steps noise + w2         stationary, with variance CORRELATED var

`steps` is elapsed time over the series' usual interval. The steady and transient states are
collapsed by matching moments after each observation (Hiradate, eq. 10).
"""

import math

import numpy as np

from models.arrays import Record
from models.jit import inline_kernel

# The kinds of ordinary wander, from white noise to a smooth trend. Each is scaled so that its
# one-step forecast error has a variance near 1.
#                      flat  trend AR.45 AR.8  AR.9+ drift roam  walk  curve smooth
WHITE = np.array([1.0, 1.0, 0.0, 0.0, 0.45, 0.75, 0.38, 0.0, 0.6, 0.05])
PHI = np.array([0.0, 0.0, 0.45, 0.8, 0.9, 0.0, 0.0, 0.0, 0.0, 0.0])
CORRELATED = np.array([0.0, 0.0, 1.25, 2.78, 1.8, 0.0, 0.0, 0.0, 0.0, 0.0])
LEVEL = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.06, 0.38, 1.0, 0.02, 0.2])
BEND = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.005, 0.25])
FLAT, TREND = 0, 1

# A rare transient counts only this much towards the noise variance, however large it is. Common
# ones count for more, until they are the noise: a sensor that dithers is not spiking.
TRANSIENT_SQUARE = 3.0
COMMON_TRANSIENTS = 130.0


@inline_kernel
def predict(t: Record, b: int, dt: float, steps: float, cadence: float) -> float:
    """Move track `t` of baseline `b` on by `dt` seconds; return the noise's decay."""
    decay = PHI[b] if steps == 1.0 or PHI[b] == 0.0 else PHI[b] ** steps
    bend = BEND[b] * steps
    t.level += t.slope * dt
    t.noise *= decay
    t.p00 += dt * (2.0 * t.p01 + dt * t.p11) + LEVEL[b] * steps + bend * steps * steps / 3.0
    t.p01 += dt * t.p11 + bend * steps / (2.0 * cadence)
    t.p11 += bend / (cadence * cadence)
    t.p02 = (t.p02 + dt * t.p12) * decay
    t.p12 *= decay
    t.p22 = decay * decay * t.p22 + CORRELATED[b] * (1.0 - decay * decay)
    return decay


@inline_kernel
def spread(t: Record, b: int, floor: float, extra: float) -> tuple[float, float]:
    """The noise variance, and the forecast variance in units of it.

    `floor` is the white noise that the sensor's resolution adds; `extra` is a cycle's doubt.
    """
    var = max(t.var, floor)
    white = max(WHITE[b], floor / var) + extra / var + 0.01  # never 0, however short the interval
    return var, max(t.p00 + 2.0 * t.p02 + t.p22, 0.0) + white


@inline_kernel
def student(z2: float, dof: float) -> float:
    """Student's t density at sqrt(z2); the constant is a series, within 2% from dof = 1."""
    constant = 0.3989422804 * (1.0 - 0.25 / dof + 0.04 / (dof * dof))
    u = z2 / (2.0 * dof + z2)  # log(1 + z2 / dof) is 2 atanh(u), and u is nearly always small
    half_log = u * (1.0 + u * u * (1 / 3 + u * u / 5)) if u < 0.1 else 0.5 * math.log1p(z2 / dof)
    return constant * math.exp(-(dof + 1.0) * half_log)


@inline_kernel
def cauchy(z2: float, scale: float) -> float:
    return scale / (math.pi * (scale * scale + z2))


@inline_kernel
def correct(t: Record, error: float, var: float, s: float, steady: float) -> float:
    """Update by an `error` that is steady with this probability; return the covariance's gain."""
    k0, k1, k2 = t.p00 + t.p02, t.p01 + t.p12, t.p02 + t.p22
    move = steady * error / s
    t.level += k0 * move
    t.slope += k1 * move
    t.noise += k2 * move
    shrink = steady * (1.0 - (1.0 - steady) * min(error * error / (var * s), 25.0)) / s
    t.p00 -= shrink * k0 * k0
    t.p01 -= shrink * k0 * k1
    t.p02 -= shrink * k0 * k2
    t.p11 -= shrink * k1 * k1
    t.p12 -= shrink * k1 * k2
    t.p22 -= shrink * k2 * k2
    t.burst = 1.0 - steady
    return shrink


@inline_kernel
def weigh(f: Record, t: Record, z2: float, dof: float) -> tuple[float, float]:
    """Return the density of a standardised error, and the probability that it is no transient."""
    prior = f.transient_rate + t.burst * (f.persistence - f.transient_rate)
    steady = (1.0 - prior) * student(z2, dof)
    density = steady + prior * cauchy(z2, f.transient_scale)
    return density, steady / density


@inline_kernel
def learn_variance(f: Record, t: Record, var: float, z2: float, steady: float, dof: float) -> None:
    most = TRANSIENT_SQUARE + COMMON_TRANSIENTS * f.transient_rate
    square = var * (steady * z2 + (1.0 - steady) * min(z2, most))
    t.var += (square - t.var) / (dof + 1.0)


@inline_kernel
def copy_track(source: Record, target: Record) -> None:
    target.level, target.slope, target.noise = source.level, source.slope, source.noise
    target.p00, target.p01, target.p02 = source.p00, source.p01, source.p02
    target.p11, target.p12, target.p22 = source.p11, source.p12, source.p22
    target.var, target.burst = source.var, source.burst


@inline_kernel
def seat(t: Record, b: int, level: float, slope: float, p00: float, p11: float) -> None:
    """Start a track afresh at a level and slope, with these variances."""
    t.level, t.slope, t.noise = level, slope, 0.0
    t.p00, t.p11, t.p22 = p00 + CORRELATED[b], p11, CORRELATED[b]
    t.p01, t.p02, t.p12 = 0.0, -CORRELATED[b], 0.0
    t.burst = 0.0
