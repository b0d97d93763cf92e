"""The classic filter for one series with a level and a slope, unrolled for speed.

It computes the same as `harrison_stevens.linear_growth`. Like the textbook, it steps by observation
and not by time. A step and a transient look alike until the next observation, so each observation
is classified one step later.

`model` is a `state.CLASSIC` record. `i` is the previous state, `j` the present state and `n` the
pair of them. `r00`, `r01` and `r11` are the predicted covariances of level and slope.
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
VARIANCE_LEARNING_ROWS = 20  # observations used to estimate the variance if none is set
PAIRS = 16
SCRATCH_SHAPE = (7, PAIRS)


@vector_kernel
def _update(model: Record, prior: Floats, y: float, scratch: Floats) -> tuple[float, float]:
    """Update the 4 x 4 filters and collapse them. Return P(last state was a step, a slope)."""
    error, r00, r01, r11, inverse, weight, square = (
        scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6]
    )  # fmt: skip
    for i in range(4):
        for j in range(4):
            n = 4 * j + i
            error[n] = y - model.level[i] - model.slope[i]
            r00[n] = (
                model.p00[i]
                + 2.0 * model.p01[i]
                + model.p11[i]
                + LEVEL_VARIANCE[j]
                + SLOPE_VARIANCE[j]
            )
            r01[n] = model.p01[i] + model.p11[i] + SLOPE_VARIANCE[j]
            r11[n] = model.p11[i] + SLOPE_VARIANCE[j]
            inverse[n] = r00[n] + OBSERVATION_VARIANCE[j]
            weight[n] = model.probability[i] * prior[j]
    precision, smallest = 1.0 / model.variance, 1e300
    for n in range(len(error)):
        inverse[n] = 1.0 / inverse[n]
        square[n] = min(0.5 * error[n] * error[n] * precision * inverse[n], 1e299)
        smallest = min(smallest, square[n])
    total = 0.0
    for n in range(len(error)):
        weight[n] = weight[n] * math.sqrt(inverse[n]) * exp(smallest - square[n]) + 1e-290
        total += weight[n]
    s0, s1, s2, s3 = model.slope[0], model.slope[1], model.slope[2], model.slope[3]
    was_step = was_slope = 0.0
    for j in range(4):
        mass = level = slope = p00 = p01 = p11 = 0.0
        for i, old in enumerate((s0, s1, s2, s3)):
            n = 4 * j + i
            # From here on, `error` holds each pair's level minus y, and `square` holds its slope.
            square[n] = old + r01[n] * inverse[n] * error[n]
            error[n] *= r00[n] * inverse[n] - 1.0
            mass += weight[n]
            level += weight[n] * error[n]
            slope += weight[n] * square[n]
        share = 1.0 / mass
        level, slope = level * share, slope * share
        for n in range(4 * j, 4 * j + 4):
            d0 = error[n] - level
            d1 = square[n] - slope
            kept = 1.0 - r00[n] * inverse[n]
            p00 += weight[n] * (r00[n] * kept + d0 * d0 * precision)
            p01 += weight[n] * (r01[n] * kept + d0 * d1 * precision)
            p11 += weight[n] * (r11[n] - r01[n] * r01[n] * inverse[n] + d1 * d1 * precision)
        model.level[j] = y + level
        model.slope[j] = slope
        model.probability[j] = mass / total
        model.p00[j] = p00 * share
        model.p01[j] = p01 * share
        model.p11[j] = p11 * share
        was_step += weight[4 * j + STEP]
        was_slope += weight[4 * j + SLOPE]
    return was_step / total, was_slope / total


@kernel
def _start(model: Record, prior: Floats, value: float) -> None:
    for j in range(4):
        model.level[j], model.slope[j], model.probability[j] = value, 0.0, prior[j]
        model.p00[j], model.p01[j], model.p11[j] = 2.0, 0.0, 2.0


@kernel
def step(
    head: Record,
    model: Record,
    settings: Record,
    value: float,
    last_time: int,
    view: Record,
    scratch: Floats,
) -> None:
    """Process one observation. `last_time` is the time of the previous one."""
    prior = PRIORS[settings.preset - 1]
    learning = settings.variance == 0.0 and model.age <= VARIANCE_LEARNING_ROWS
    if settings.variance > 0.0:
        model.variance = settings.variance
    elif learning and model.age:
        model.variance += (0.5 * (value - model.last_value) ** 2 - model.variance) / model.age
    model.last_value = value
    if model.age == 0 or model.variance < 1e-290:
        _start(model, prior, value)
    model.age = (
        min(model.age + 1, VARIANCE_LEARNING_ROWS) if model.variance < 1e-290 else model.age + 1
    )
    if model.variance < 1e-290:
        view.level = value
        return
    expected = expected_slope = 0.0
    for j in range(4):
        expected += model.probability[j] * (model.level[j] + model.slope[j])
        expected_slope += model.probability[j] * model.slope[j]
    was_step, was_slope = _update(model, prior, value, scratch)
    level = slope = 0.0
    for j in range(4):
        level += model.probability[j] * model.level[j]
        slope += model.probability[j] * model.slope[j]
    view.level = level
    view.slope = slope
    view.band = math.sqrt(model.variance * (1.0 + model.p00[0]))
    view.step, view.trend = model.probability[STEP], model.probability[SLOPE]
    view.transient = model.probability[3]

    if model.probability[0] > 0.5:
        triggers.watch_level(head, level, view.band)
    if max(was_step, was_slope) >= settings.threshold and model.age > 2 and not learning:
        change = head.change
        change.kind = STEP if was_step >= was_slope else SLOPE
        change.onset, change.probability = last_time, max(was_step, was_slope)
        change.before, change.after = model.before, level - model.before_slope
        change.before_slope, change.after_slope = (
            model.before_slope / head.cadence, slope / head.cadence
        )  # fmt: skip
        change.accepted, change.noise, change.rows = head.last_time, view.band, 2
        head.triggers |= CHANGE_FOUND
    model.before, model.before_slope = expected, expected_slope
