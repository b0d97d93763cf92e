"""The classic filter on one series of level and slope, unrolled for the live service.

It computes what `harrison_stevens.linear_growth` does, and like the textbook it steps by
observation, not by time. A step and a transient look alike until the next observation, so each
observation is judged one step later.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector.filter import harrison_stevens as textbook
from models.detector.filter import triggers
from models.detector.filter.state import CHANGE_FOUND, SLOPE, STEP
from models.jit.compiler import kernel, vector_kernel
from models.jit.exponential import exp

PRIORS = np.array([textbook.HARRISON_STEVENS_PRIOR, textbook.HIRADATE_PRIOR])
OBSERVATION_VARIANCE, LEVEL_VARIANCE, SLOPE_VARIANCE = map(
    np.array, (textbook.OBSERVATION_VARIANCE, textbook.LEVEL_VARIANCE, textbook.SLOPE_VARIANCE)
)
VARIANCE_LEARNING_ROWS = 20  # observations from which the variance is estimated when none is set
PAIRS = 16
SCRATCH_SHAPE = (7, PAIRS)


@vector_kernel
def _update(c: Record, prior: Floats, y: float, scratch: Floats) -> tuple[float, float]:
    """Update the 4 x 4 filters and collapse them; return P(last state was a step, a slope)."""
    error, r00, r01, r11, inverse, weight, square = (
        scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6]
    )  # fmt: skip
    for i in range(4):
        for j in range(4):
            n = 4 * j + i
            error[n] = y - c.level[i] - c.slope[i]
            r00[n] = c.p00[i] + 2.0 * c.p01[i] + c.p11[i] + LEVEL_VARIANCE[j] + SLOPE_VARIANCE[j]
            r01[n] = c.p01[i] + c.p11[i] + SLOPE_VARIANCE[j]
            r11[n] = c.p11[i] + SLOPE_VARIANCE[j]
            inverse[n] = r00[n] + OBSERVATION_VARIANCE[j]
            weight[n] = c.probability[i] * prior[j]
    precision, least = 1.0 / c.variance, 1e300
    for n in range(len(error)):
        inverse[n] = 1.0 / inverse[n]
        square[n] = min(0.5 * error[n] * error[n] * precision * inverse[n], 1e299)
        least = min(least, square[n])
    total = 0.0
    for n in range(len(error)):
        weight[n] = weight[n] * math.sqrt(inverse[n]) * exp(least - square[n]) + 1e-290
        total += weight[n]
    s0, s1, s2, s3 = c.slope[0], c.slope[1], c.slope[2], c.slope[3]
    was_step = was_slope = 0.0
    for j in range(4):
        mass = level = slope = p00 = p01 = p11 = 0.0
        for i, old in enumerate((s0, s1, s2, s3)):
            n = 4 * j + i
            # From here on `error` holds each pair's level less y, and `square` its slope.
            square[n] = old + r01[n] * inverse[n] * error[n]
            error[n] *= r00[n] * inverse[n] - 1.0
            mass += weight[n]
            level += weight[n] * error[n]
            slope += weight[n] * square[n]
        share = 1.0 / mass
        level, slope = level * share, slope * share
        for n in range(4 * j, 4 * j + 4):
            d0, d1, kept = error[n] - level, square[n] - slope, 1.0 - r00[n] * inverse[n]
            p00 += weight[n] * (r00[n] * kept + d0 * d0 * precision)
            p01 += weight[n] * (r01[n] * kept + d0 * d1 * precision)
            p11 += weight[n] * (r11[n] - r01[n] * r01[n] * inverse[n] + d1 * d1 * precision)
        c.level[j], c.slope[j], c.probability[j] = y + level, slope, mass / total
        c.p00[j], c.p01[j], c.p11[j] = p00 * share, p01 * share, p11 * share
        was_step += weight[4 * j + STEP]
        was_slope += weight[4 * j + SLOPE]
    return was_step / total, was_slope / total


@kernel
def _start(c: Record, prior: Floats, value: float) -> None:
    for j in range(4):
        c.level[j], c.slope[j], c.probability[j] = value, 0.0, prior[j]
        c.p00[j], c.p01[j], c.p11[j] = 2.0, 0.0, 2.0


@kernel
def step(
    head: Record,
    c: Record,
    settings: Record,
    value: float,
    last_time: int,
    view: Record,
    scratch: Floats,
) -> None:
    """Take one observation; `last_time` is the time of the one before."""
    prior = PRIORS[settings.preset - 1]
    learning = settings.variance == 0.0 and c.age <= VARIANCE_LEARNING_ROWS
    if settings.variance > 0.0:
        c.variance = settings.variance
    elif learning and c.age:
        c.variance += (0.5 * (value - c.last) ** 2 - c.variance) / c.age
    c.last = value
    if c.age == 0 or c.variance < 1e-290:
        _start(c, prior, value)
    c.age = min(c.age + 1, VARIANCE_LEARNING_ROWS) if c.variance < 1e-290 else c.age + 1
    if c.variance < 1e-290:
        view.level = value
        return
    expected = expected_slope = 0.0
    for j in range(4):
        expected += c.probability[j] * (c.level[j] + c.slope[j])
        expected_slope += c.probability[j] * c.slope[j]
    was_step, was_slope = _update(c, prior, value, scratch)
    level = slope = 0.0
    for j in range(4):
        level += c.probability[j] * c.level[j]
        slope += c.probability[j] * c.slope[j]
    view.level, view.slope, view.band = level, slope, math.sqrt(c.variance * (1.0 + c.p00[0]))
    view.step, view.trend = c.probability[STEP], c.probability[SLOPE]
    view.transient = c.probability[3]

    if c.probability[0] > 0.5:
        triggers.watch_level(head, level, view.band)
    if max(was_step, was_slope) >= settings.threshold and c.age > 2 and not learning:
        change = head.change
        change.kind = STEP if was_step >= was_slope else SLOPE
        change.onset, change.probability = last_time, max(was_step, was_slope)
        change.before, change.after = c.before, level - c.before_slope
        change.before_slope, change.after_slope = (
            c.before_slope / head.cadence, slope / head.cadence
        )  # fmt: skip
        change.accepted, change.noise, change.rows = head.last_time, view.band, 2
        head.wake |= CHANGE_FOUND
    c.before, c.before_slope = expected, expected_slope
