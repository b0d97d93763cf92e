"""Naive forecasts: repeat the last value or the last cycle, optionally with the mean drift.

    forecast[t] = y[t - period] + drift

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
    changes, cycles_ahead = y[period:] - y[:-period], steps // period + 1
    rise, dof = changes.mean() * drift, len(changes) - drift
    mean = y[len(y) - period + steps % period] + rise * cycles_ahead
    deviation = np.hypot.reduce(changes - rise, initial=0.0) / np.sqrt(dof)
    half_width = (
        special.stdtrit(dof, (1 + task.level) / 2)
        * deviation
        * np.sqrt(cycles_ahead + drift * cycles_ahead**2 / len(changes))
    )
    return Forecast(mean, mean - half_width, mean + half_width, {"period": period, "drift": rise})
