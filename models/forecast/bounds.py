"""The values that a series can take, and when it will reach one.

>>> paths = np.array([[3.0, 2, 1], [3, 1, 2], [3, 3, 3], [3, 3, 0]])
>>> reach(paths, 4.0, 1.0, 0.9)
Reach(step=3, earliest=2, latest=None, probability=0.75)
"""

from dataclasses import replace

import numpy as np

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.task import FirstPassage, Forecast, Task

IDLE_TOLERANCE = 0.01  # of a series' greatest value: a meter at rest may read this far from 0
MIN_IDLE_SHARE = 0.1  # of its values lie that near 0, if it rests there and is not just passing


def _natural_floor(y: Floats) -> float:
    """0 for a series that has never been negative, and its least value for one that rests at 0
    and reads a little under it there, as an idle turbine does."""
    known = y[np.isfinite(y)]
    least, near = float(known.min()), IDLE_TOLERANCE * known.max()
    if least >= 0:
        return 0.0
    return least if -least <= near and np.mean(known <= near) >= MIN_IDLE_SHARE else -np.inf


def floor_and_ceiling(task: Task) -> tuple[float, float]:
    """The floor and the ceiling. The series' natural floor holds unless the user speaks of a value
    below it."""
    ceiling = np.inf if task.ceiling is None else task.ceiling
    if task.floor is None:
        floor = _natural_floor(task.y)
        return floor if min(ceiling, task.until or 0) >= floor else -np.inf, ceiling
    if task.floor > ceiling:
        raise Unsuitable(f"floor: {task.floor:g} is above the ceiling, {ceiling:g}")
    return task.floor, ceiling


def first_passage(paths: Floats, current: float, target: float, level: float) -> FirstPassage:
    """When `paths` first meet or pass `value`, coming from `now`."""
    if current == target:
        return FirstPassage(0, 0, 0, 1.0)
    has_passed = paths >= target if target > current else paths <= target
    by_then = np.logical_or.accumulate(has_passed, axis=1).mean(axis=0)
    steps = np.searchsorted(by_then, np.array([0.5, (1 - level) / 2, (1 + level) / 2]) - 1e-12) + 1
    step, earliest, latest = (int(each) if each <= len(by_then) else None for each in steps)
    return FirstPassage(step, earliest, latest, float(by_then[-1]))


def apply(task: Task, result: Forecast) -> Forecast:
    """`result` within the series' bounds, and with its answer to `until`."""
    (floor, ceiling), warnings = floor_and_ceiling(task), list(result.warnings)
    known = task.y[np.isfinite(task.y)]
    if outside := int(((known < floor) | (known > ceiling)).sum()):
        warnings.append(f"{outside} of the series' own values lie beyond `floor` or `ceiling`")
    if task.floor is None and result.mean.min() < floor < known.min():
        warnings.append(
            "the series has never been negative, so its forecast stops at 0; set `floor` lower "
            "if it can be"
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
