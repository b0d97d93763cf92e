"""Simulated equipment that cycles."""

import numpy as np


def compressor(rng, *spells, jitter=0.15, peak=1800.0):
    """Its power. Each spell is (rows, rows on, rows off), and lasts for whole turns."""
    running = []
    for rows, on, off in spells:
        end = len(running) + rows
        while len(running) < end:
            for state, length in ((0, off), (1, on)):
                running += [state] * round(length * np.exp(jitter * rng.normal()))
    running = np.array(running)
    return 10 + peak * running + rng.normal(size=len(running)) * (1 + 20 * running)


def water_meter(rng, days, per_day=96):
    """Litres in each interval: random draws, mostly by day."""
    hour = np.arange(days * per_day) % per_day * 24 / per_day
    chance = np.where((hour > 6) & (hour < 23), rng.uniform(0.3, 1), rng.uniform(0, 0.1))
    return np.round((rng.random(len(hour)) < chance) * rng.gamma(1.5, 11, len(hour)))
