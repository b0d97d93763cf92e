"""What followed the stretches of the record that were most like the last turn of a cycle.

A plant has a few ways to spend a day: full load, half load, stopped. Smoothing forecasts a mean
of them that never happens. The median of like days' sequels stays with the likeliest.

>>> y = np.tile([0.0, 0, 1, 1, 0, 0, 5, 5], 30)[:-1]
>>> forecast(y, 5, Cycle("other", 4, np.arange(244) % 4)).tolist()
[5.0, 0.0, 0.0, 1.0, 1.0]
"""

import numpy as np
from scipy import fft

from models.arrays import Floats
from models.forecast.preprocessing.seasonal_profiles import Cycle

MAX_NEIGHBOURS, WINDOWS_PER_NEIGHBOUR = 30, 8  # neighbours, and stretches for each of them
WINDOWS_PER_CYCLE = 24  # end in each turn
MEMORY = 0.5  # turns, over which a difference ceases to matter
PHASE_PENALTY = 20.0  # times further away is a stretch that ends half a turn early
AGE_PENALTY_CYCLES = 60.0  # turns, after which one is twice as far
OFFSET_DECAY = 0.15  # turns, over which a neighbour's last difference from the present dies away


def _distances(y: Floats, period: int, width: int) -> Floats:
    """The weighted mean square by which the `width` values up to each step differ from the last."""
    weights = np.exp(-np.arange(width) / (MEMORY * period))
    y, size = y - y.mean(), fft.next_fast_len(len(y) + width, real=True)
    last = y[::-1][:width]
    squares, products = (
        fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[: len(y)]
        for a, b in ((y * y, weights), (y, weights * last))
    )
    return ((squares - 2 * products + weights @ last**2) / weights.sum()).clip(1e-12)


def forecast(y: Floats, horizon: int, cycle: Cycle) -> Floats:
    """`y` must span a turn and a half."""
    now, period = len(y) - 1, cycle.period
    width = max(min(period, len(y) // 4), 1)
    ends = np.arange(now - period, width - 2, -max(period // WINDOWS_PER_CYCLE, 1))
    shifts = np.sin(np.pi * (cycle.phase[now] - cycle.phase[ends]) / period) ** 2
    handicaps = (1 + PHASE_PENALTY * shifts) * (1 + (now - ends) / (AGE_PENALTY_CYCLES * period))
    order = np.argsort(_distances(y, period, width)[ends] * handicaps, kind="stable")
    nearest, leads = (
        ends[order[: np.clip(len(ends) // WINDOWS_PER_NEIGHBOUR, 1, MAX_NEIGHBOURS)], None],
        np.arange(horizon),
    )
    steps = nearest + 1 + leads
    steps -= period * np.ceil((steps - now) / period).clip(0).astype(int)  # its last turn repeats
    fading = np.exp(-(leads + 1) / (OFFSET_DECAY * period))
    return np.median(y[steps] + (y[now] - y[nearest]) * fading, axis=0)
