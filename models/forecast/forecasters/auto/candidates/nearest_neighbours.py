"""Nearest-neighbour forecasts: the median of what followed the windows most like the last cycle.

A plant has a few kinds of day: full load, half load, stopped. Smoothing forecasts an average of
them, which never occurs. The median of what followed similar days stays with the most likely kind.

>>> y = np.tile([0.0, 0, 1, 1, 0, 0, 5, 5], 30)[:-1]
>>> forecast(y, 5, Cycle("other", 4, np.arange(244) % 4)).tolist()
[5.0, 0.0, 0.0, 1.0, 1.0]
"""

import numpy as np
from scipy import fft

from models.arrays import Floats
from models.forecast.preprocessing.seasonal_profiles import Cycle

MAX_NEIGHBOURS = 30
WINDOWS_PER_NEIGHBOUR = 8  # the nearest one in this many windows is a neighbour
WINDOWS_PER_CYCLE = 24  # the number of windows that end in each cycle
MEMORY = 0.5  # the time constant of the weights within a window, in cycles
PHASE_PENALTY = 20.0  # a window half a cycle out of phase is about this many times as distant
AGE_PENALTY_CYCLES = 60.0  # a window this many cycles old is twice as distant
OFFSET_DECAY = 0.15  # the time constant, in cycles, of a neighbour's offset from the last value


def _distances(y: Floats, period: int, width: int) -> Floats:
    """The weighted mean squared difference between the last `width` values and the window that ends
    at each step. The FFT computes all windows at once."""
    weights = np.exp(-np.arange(width) / (MEMORY * period))
    y, size = y - y.mean(), fft.next_fast_len(len(y) + width, real=True)
    last = y[::-1][:width]
    squares, products = (
        fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[: len(y)]
        for a, b in ((y * y, weights), (y, weights * last))
    )
    return ((squares - 2 * products + weights @ last**2) / weights.sum()).clip(1e-12)


def forecast(y: Floats, horizon: int, cycle: Cycle) -> Floats:
    """`y` must cover one and a half periods."""
    now, period = len(y) - 1, cycle.period
    width = max(min(period, len(y) // 4), 1)
    ends = np.arange(now - period, width - 2, -max(period // WINDOWS_PER_CYCLE, 1))
    shifts = np.sin(np.pi * (cycle.phase[now] - cycle.phase[ends]) / period) ** 2
    penalties = (1 + PHASE_PENALTY * shifts) * (1 + (now - ends) / (AGE_PENALTY_CYCLES * period))
    order = np.argsort(_distances(y, period, width)[ends] * penalties, kind="stable")
    count = np.clip(len(ends) // WINDOWS_PER_NEIGHBOUR, 1, MAX_NEIGHBOURS)
    nearest, leads = ends[order[:count], None], np.arange(horizon)
    steps = nearest + 1 + leads
    # Where a neighbour's continuation runs past the end of the data, repeat the last cycle.
    steps -= period * np.ceil((steps - now) / period).clip(0).astype(int)
    decay = np.exp(-(leads + 1) / (OFFSET_DECAY * period))
    return np.median(y[steps] + (y[now] - y[nearest]) * decay, axis=0)
