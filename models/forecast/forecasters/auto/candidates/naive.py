"""The forecasts to beat: the last value, the last cycle, and the line through both ends.

>>> forecast(Task(np.array([1.0, 5, 1, 5, 1]), 2), period=2).mean.tolist()
[5.0, 1.0]
"""

import numpy as np
from scipy import special

from models.forecast.preprocessing.transforms import fill_gaps
from models.forecast.task import Forecast, Task


def forecast(task: Task, period: int = 1, drift: bool = False) -> Forecast:
    task.require(period + 1 + drift, "a naive forecast")
    y, steps = fill_gaps(task.y), np.arange(task.horizon)
    changes, turns = y[period:] - y[:-period], steps // period + 1
    rise, dof = changes.mean() * drift, len(changes) - drift
    mean = y[len(y) - period + steps % period] + rise * turns
    deviation = np.hypot.reduce(changes - rise, initial=0.0) / np.sqrt(dof)
    half = (
        special.stdtrit(dof, (1 + task.level) / 2)
        * deviation
        * np.sqrt(turns + drift * turns**2 / len(changes))
    )
    return Forecast(mean, mean - half, mean + half, {"period": period, "drift": rise})
