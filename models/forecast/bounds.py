"""Clips a forecast to the series' possible values, and estimates when it reaches a given value.

>>> paths = np.array([[3.0, 2, 1], [3, 1, 2], [3, 3, 3], [3, 3, 0]])
>>> first_passage(paths, 4.0, 1.0, 0.9)
FirstPassage(step=3, earliest=2, latest=None, probability=0.75)
"""

from dataclasses import replace

import numpy as np

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.task import FirstPassage, Forecast, Task

IDLE_TOLERANCE = 0.01  # an idle meter may read this share of the series' maximum away from 0
MIN_IDLE_SHARE = 0.1  # a series idles at 0 if at least this share of its values is that close


def _natural_floor(y: Floats) -> float:
    """The default floor. It is 0 if no value is negative. It is the minimum if the series idles at
    0 and reads slightly below it, as a stopped turbine does. Otherwise there is no floor."""
    known = y[np.isfinite(y)]
    minimum, tolerance = float(known.min()), IDLE_TOLERANCE * known.max()
    if minimum >= 0:
        return 0.0
    idles_at_zero = -minimum <= tolerance and np.mean(known <= tolerance) >= MIN_IDLE_SHARE
    return minimum if idles_at_zero else -np.inf


def floor_and_ceiling(task: Task) -> tuple[float, float]:
    """The bounds to apply. The default floor is dropped if `ceiling` or `until` is below it."""
    ceiling = np.inf if task.ceiling is None else task.ceiling
    if task.floor is None:
        floor = _natural_floor(task.y)
        return floor if min(ceiling, task.until or 0) >= floor else -np.inf, ceiling
    if task.floor > ceiling:
        raise Unsuitable(f"floor: {task.floor:g} is above the ceiling, {ceiling:g}")
    return task.floor, ceiling


def first_passage(paths: Floats, current: float, target: float, level: float) -> FirstPassage:
    """The distribution of the step at which `paths`, starting from `current`, reach `target`."""
    if current == target:
        return FirstPassage(0, 0, 0, 1.0)
    has_passed = paths >= target if target > current else paths <= target
    cdf = np.logical_or.accumulate(has_passed, axis=1).mean(axis=0)
    steps = np.searchsorted(cdf, np.array([0.5, (1 - level) / 2, (1 + level) / 2]) - 1e-12) + 1
    step, earliest, latest = (int(index) if index <= len(cdf) else None for index in steps)
    return FirstPassage(step, earliest, latest, float(cdf[-1]))


def apply(task: Task, result: Forecast) -> Forecast:
    """Clip `result` to the floor and the ceiling, and add the first passage time of `until`."""
    (floor, ceiling), warnings = floor_and_ceiling(task), list(result.warnings)
    known = task.y[np.isfinite(task.y)]
    if outside := int(((known < floor) | (known > ceiling)).sum()):
        warnings.append(f"{outside} of the series' values are below `floor` or above `ceiling`")
    if task.floor is None and result.mean.min() < floor < known.min():
        warnings.append(
            "the series has never been negative, so its forecast stops at 0; set `floor` lower "
            "if it can be negative"
        )
    result = replace(
        result.transformed(lambda values: values.clip(floor, ceiling)), warnings=warnings
    )
    if task.until is None:
        return result
    assert result.paths is not None
    if not floor <= task.until <= ceiling:
        warnings.append(f"`until` is {task.until:g}, which lies beyond the floor or the ceiling")
    return replace(result, reaches=first_passage(result.paths, known[-1], task.until, task.level))
