"""One robust Kalman filter, the building block of baselines and hypotheses.

    y     = level + noise + v            v  ~ N(0, WHITE var), or a transient
    level = level + slope dt + w0        w0 ~ N(0, LEVEL var steps)
    slope = slope + w1                   w1 ~ N(0, BEND var steps / cadence^2)
    noise = PHI^steps noise + w2         stationary, with variance CORRELATED var

`steps` is elapsed time over the series' usual interval. The steady and transient states are
collapsed by matching moments after each observation (Hiradate, eq. 10).

Each function works on track `i` of the tracks `t`, which wanders as baseline `b` does. Most also
take `every(...)` for `i`, and then work on all the tracks at once; see `models.jit.simd`.
"""

import math

import numpy as np

from models.arrays import Record
from models.detector import constants as K
from models.detector.constants import (
    AR_COEFFICIENT,
    AR_VARIANCE,
    LEVEL_VARIANCE,
    SLOPE_VARIANCE,
    WHITE_VARIANCE,
)
from models.jit.compiler import inline_kernel
from models.jit.exponential import exp, log
from models.jit.simd import Index, Real

LOG_PHI = np.log(np.where(AR_COEFFICIENT > 0.0, AR_COEFFICIENT, 1.0))
FLAT, TREND = 0, 1


@inline_kernel
def predict(t: Record, i: Index, b: Index, dt: float, steps: float, cadence: float) -> Real:
    """Move a track on by `dt` seconds; return the noise's decay."""
    decay = (
        AR_COEFFICIENT[b] if steps == 1.0 else AR_COEFFICIENT[b] * exp(LOG_PHI[b] * (steps - 1.0))
    )
    bend = SLOPE_VARIANCE[b] * steps
    t.level[i] += t.slope[i] * dt
    t.noise[i] *= decay
    t.p00[i] += (
        dt * (2.0 * t.p01[i] + dt * t.p11[i])
        + LEVEL_VARIANCE[b] * steps
        + bend * steps * steps / 3.0
    )
    t.p01[i] += dt * t.p11[i] + bend * steps / (2.0 * cadence)
    t.p11[i] += bend / (cadence * cadence)
    t.p02[i] = (t.p02[i] + dt * t.p12[i]) * decay
    t.p12[i] *= decay
    t.p22[i] = decay * decay * t.p22[i] + AR_VARIANCE[b] * (1.0 - decay * decay)
    return decay


@inline_kernel
def forecast_variance(
    t: Record, i: Index, b: Index, floor: float, extra: float
) -> tuple[Real, Real]:
    """The noise variance, and the forecast variance in units of it.

    `floor` is the white noise that the sensor's resolution adds; `extra` is a cycle's doubt.
    """
    var = max(t.var[i], floor)
    white = (
        max(WHITE_VARIANCE[b], floor / var) + extra / var + K.SMALL_VARIANCE
    )  # never 0, however short the interval
    return var, max(t.p00[i] + 2.0 * t.p02[i] + t.p22[i], 0.0) + white


@inline_kernel
def student(z2: Real, dof: Real) -> Real:
    """Student's t density at sqrt(z2); the constant is a series, within 2% from dof = 1."""
    constant = 0.3989422804 * (1.0 - 0.25 / dof + 0.04 / (dof * dof))
    return constant * exp(-0.5 * (dof + 1.0) * log(1.0 + z2 / dof))


@inline_kernel
def cauchy(z2: Real, scale: float) -> Real:
    return scale / (math.pi * (scale * scale + z2))


@inline_kernel
def correct(t: Record, i: Index, error: Real, var: Real, s: Real, steady: Real) -> Real:
    """Update by an `error` that is steady with this probability; return the covariance's gain."""
    k0, k1, k2 = t.p00[i] + t.p02[i], t.p01[i] + t.p12[i], t.p02[i] + t.p22[i]
    move = steady * error / s
    t.level[i] += k0 * move
    t.slope[i] += k1 * move
    t.noise[i] += k2 * move
    shrink = (
        steady
        * (1.0 - (1.0 - steady) * min(error * error / (var * s), K.OUTLIER_SQUARED_ERROR))
        / s
    )
    t.p00[i] -= shrink * k0 * k0
    t.p01[i] -= shrink * k0 * k1
    t.p02[i] -= shrink * k0 * k2
    t.p11[i] -= shrink * k1 * k1
    t.p12[i] -= shrink * k1 * k2
    t.p22[i] -= shrink * k2 * k2
    t.burst[i] = 1.0 - steady
    return shrink


@inline_kernel
def mixture_density(f: Record, t: Record, i: Index, z2: Real, dof: Real) -> tuple[Real, Real]:
    """Return the density of a standardised error, and the probability that it is no transient."""
    prior = f.transient_rate + t.burst[i] * (f.persistence - f.transient_rate)
    steady = (1.0 - prior) * student(z2, dof)
    density = steady + prior * cauchy(z2, f.transient_scale)
    return density, steady / density


@inline_kernel
def learn_variance(
    f: Record, t: Record, i: Index, var: Real, z2: Real, steady: Real, dof: Real
) -> None:
    most = K.TRANSIENT_VARIANCE_CAP + K.TRANSIENT_CAP_PER_RATE * f.transient_rate
    square = var * (steady * z2 + (1.0 - steady) * min(z2, most))
    t.var[i] += (square - t.var[i]) / (dof + 1.0)


@inline_kernel
def copy_track(source: Record, i: int, target: Record, j: int) -> None:
    target.level[j], target.slope[j], target.noise[j] = (
        source.level[i],
        source.slope[i],
        source.noise[i],
    )
    target.p00[j], target.p01[j], target.p02[j] = source.p00[i], source.p01[i], source.p02[i]
    target.p11[j], target.p12[j], target.p22[j] = source.p11[i], source.p12[i], source.p22[i]
    target.var[j], target.burst[j] = source.var[i], source.burst[i]


@inline_kernel
def reset_track(
    t: Record, i: int, b: int, level: float, slope: float, p00: float, p11: float
) -> None:
    """Start a track afresh at a level and slope, with these variances."""
    t.level[i], t.slope[i], t.noise[i] = level, slope, 0.0
    t.p00[i], t.p11[i], t.p22[i] = p00 + AR_VARIANCE[b], p11, AR_VARIANCE[b]
    t.p01[i], t.p02[i], t.p12[i] = 0.0, -AR_VARIANCE[b], 0.0
    t.burst[i] = 0.0
