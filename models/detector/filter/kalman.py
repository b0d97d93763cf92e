"""One robust Kalman filter, called a track. Baselines and hypotheses are made of tracks.

    y     = level + noise + v         v  ~ N(0, WHITE_VARIANCE var), or a transient
    level = level + slope dt + w0     w0 ~ N(0, LEVEL_VARIANCE var steps)
    slope = slope + w1                w1 ~ N(0, SLOPE_VARIANCE var steps / cadence^2)
    noise = AR_COEFFICIENT^steps noise + w2       stationary, with variance AR_VARIANCE var

The steady and transient states are collapsed by matching moments after each observation (Hiradate,
eq. 10). The files of this folder share these symbols:

    x         an observation in the filter's units
    dt        the seconds since the last observation
    cadence   the series' typical interval, in seconds
    steps     dt / cadence
    var       the noise variance, and `min_var` its lower bound
    factor    the forecast variance divided by `var`
    z2        the squared forecast error divided by the forecast variance
    dof       the degrees of freedom of Student's t
    p00..p22  the covariances of (level, slope, noise), divided by `var`
    k0..k2    the covariances of the same three with the forecast, divided by `var`

Each function works on track `i` of `tracks`, with the variances of the given `baseline`. Most also
accept `all_lanes(...)` for `i`, and then work on all tracks at once; see `models.jit.simd`.
"""

import math

import numpy as np

from models.arrays import Record
from models.detector import constants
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
def predict(
    tracks: Record, i: Index, baseline: Index, dt: float, steps: float, cadence: float
) -> Real:
    """Move a track forward by `dt` seconds. Return the factor by which its noise decayed."""
    decay = (
        AR_COEFFICIENT[baseline]
        if steps == 1.0
        else AR_COEFFICIENT[baseline] * exp(LOG_PHI[baseline] * (steps - 1.0))
    )
    slope_variance = SLOPE_VARIANCE[baseline] * steps
    tracks.level[i] += tracks.slope[i] * dt
    tracks.noise[i] *= decay
    tracks.p00[i] += (
        dt * (2.0 * tracks.p01[i] + dt * tracks.p11[i])
        + LEVEL_VARIANCE[baseline] * steps
        + slope_variance * steps * steps / 3.0
    )
    tracks.p01[i] += dt * tracks.p11[i] + slope_variance * steps / (2.0 * cadence)
    tracks.p11[i] += slope_variance / (cadence * cadence)
    tracks.p02[i] = (tracks.p02[i] + dt * tracks.p12[i]) * decay
    tracks.p12[i] *= decay
    tracks.p22[i] = decay * decay * tracks.p22[i] + AR_VARIANCE[baseline] * (1.0 - decay * decay)
    return decay


@inline_kernel
def forecast_variance(
    tracks: Record, i: Index, baseline: Index, min_var: float, cycle_variance: float
) -> tuple[Real, Real]:
    """Return the noise variance, and the forecast variance divided by it.

    `min_var` is the white noise that the sensor's resolution adds. `cycle_variance` is the
    uncertainty of the cycle that was subtracted.
    """
    var = max(tracks.var[i], min_var)
    # SMALL_VARIANCE keeps this above 0, however short the interval is.
    white = (
        max(WHITE_VARIANCE[baseline], min_var / var)
        + cycle_variance / var
        + constants.SMALL_VARIANCE
    )
    return var, max(tracks.p00[i] + 2.0 * tracks.p02[i] + tracks.p22[i], 0.0) + white


@inline_kernel
def student(z2: Real, dof: Real) -> Real:
    """Student's t density at sqrt(z2). The constant is approximate: within 2% for dof >= 1."""
    constant = 0.3989422804 * (1.0 - 0.25 / dof + 0.04 / (dof * dof))
    return constant * exp(-0.5 * (dof + 1.0) * log(1.0 + z2 / dof))


@inline_kernel
def cauchy(z2: Real, scale: float) -> Real:
    return scale / (math.pi * (scale * scale + z2))


@inline_kernel
def correct(tracks: Record, i: Index, error: Real, var: Real, factor: Real, steady: Real) -> Real:
    """Update a track with a forecast `error`. `steady` is the probability that it is no transient.

    Return the gain that was applied to the covariances.
    """
    k0 = tracks.p00[i] + tracks.p02[i]
    k1 = tracks.p01[i] + tracks.p12[i]
    k2 = tracks.p02[i] + tracks.p22[i]
    move = steady * error / factor
    tracks.level[i] += k0 * move
    tracks.slope[i] += k1 * move
    tracks.noise[i] += k2 * move
    shrink = (
        steady
        * (
            1.0
            - (1.0 - steady) * min(error * error / (var * factor), constants.OUTLIER_SQUARED_ERROR)
        )
        / factor
    )
    tracks.p00[i] -= shrink * k0 * k0
    tracks.p01[i] -= shrink * k0 * k1
    tracks.p02[i] -= shrink * k0 * k2
    tracks.p11[i] -= shrink * k1 * k1
    tracks.p12[i] -= shrink * k1 * k2
    tracks.p22[i] -= shrink * k2 * k2
    tracks.transient[i] = 1.0 - steady
    return shrink


@inline_kernel
def mixture_density(
    model: Record, tracks: Record, i: Index, z2: Real, dof: Real
) -> tuple[Real, Real]:
    """Return the density of a standardised error, and the probability that it is no transient."""
    prior = model.transient_rate + tracks.transient[i] * (model.persistence - model.transient_rate)
    steady = (1.0 - prior) * student(z2, dof)
    density = steady + prior * cauchy(z2, model.transient_scale)
    return density, steady / density


@inline_kernel
def learn_variance(
    model: Record, tracks: Record, i: Index, var: Real, z2: Real, steady: Real, dof: Real
) -> None:
    """Update the noise variance. A transient adds only a limited amount."""
    cap = constants.TRANSIENT_VARIANCE_CAP + constants.TRANSIENT_CAP_PER_RATE * model.transient_rate
    square = var * (steady * z2 + (1.0 - steady) * min(z2, cap))
    tracks.var[i] += (square - tracks.var[i]) / (dof + 1.0)


@inline_kernel
def copy_track(source: Record, i: int, target: Record, j: int) -> None:
    target.level[j] = source.level[i]
    target.slope[j] = source.slope[i]
    target.noise[j] = source.noise[i]
    target.p00[j] = source.p00[i]
    target.p01[j] = source.p01[i]
    target.p02[j] = source.p02[i]
    target.p11[j] = source.p11[i]
    target.p12[j] = source.p12[i]
    target.p22[j] = source.p22[i]
    target.var[j], target.transient[j] = source.var[i], source.transient[i]


@inline_kernel
def reset_track(
    tracks: Record, i: int, baseline: int, level: float, slope: float, p00: float, p11: float
) -> None:
    """Restart a track at a level and slope, which have the variances `p00` and `p11`."""
    tracks.level[i], tracks.slope[i], tracks.noise[i] = level, slope, 0.0
    tracks.p00[i] = p00 + AR_VARIANCE[baseline]
    tracks.p11[i] = p11
    tracks.p22[i] = AR_VARIANCE[baseline]
    tracks.p01[i], tracks.p02[i], tracks.p12[i] = 0.0, -AR_VARIANCE[baseline], 0.0
    tracks.transient[i] = 0.0
