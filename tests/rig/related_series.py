"""Units whose series follow each other. Each is a dict from a key to its times and values."""

import numpy as np

from store.clock import SECOND
from tests.rig.plant import MONDAY, related


def timed(values, every=60, first=0):
    return (MONDAY + first + every * np.arange(len(values))) * SECOND, values


def until(series, time):
    return {key: (t[t <= time], values[t <= time]) for key, (t, values) in series.items()}


def large_unit(families, seed=0, rows=1500):
    """Triples that follow a load each, with shuffled names. One series strays from row 1,300.

    Returns the series, the triples, and the key of the series that strays.
    """
    rng, series, triples = np.random.default_rng(seed), {}, []
    names = iter(rng.permutation(3 * families))
    for family in range(families):
        columns = related("u", 1000 * seed + family, fault=family == 0)
        triples.append([f"u/tag{next(names)}" for _ in "abc"])
        for key, name in zip(triples[-1], "abc", strict=True):
            series[key] = timed(columns[f"u/{name}"][700 : 700 + rows])
    return dict(sorted(series.items())), triples, triples[0][1]


def with_slow_follower(seed=0, strays="slow"):
    """Three series at 10 s and one at 5 minutes follow one load. One strays for the last tenth."""
    rng, row = np.random.default_rng(seed), np.arange(18_000)
    load = np.convolve(rng.normal(size=len(row) + 39), np.ones(40) / 6, "valid")
    names = ("fast", "second", "third", "slow")
    columns = {name: load + 0.05 * rng.normal(size=len(row)) for name in names}
    columns[strays] += np.interp(row, [16_200, 16_500], [0, 1])
    fast = {f"u/{name}": timed(columns[name], 10) for name in names[:3]}
    return fast | {"u/slow": timed(columns["slow"][7::30], 300, first=70)}


def turbine(seed=0, stops=6, idle_noise=0.0):
    """Power is a curve of the wind. Also returns the first rows of 30-row stops in good wind."""
    rng, wind = np.random.default_rng(seed), np.zeros(8000)
    for row, gust in enumerate(rng.normal(size=len(wind) - 1)):
        wind[row + 1] = 0.99 * wind[row] + 0.14 * gust
    wind = np.abs(7 + 4 * wind)
    power = 3600 * (((wind - 3.5) / 8.5).clip(0, 1) ** 2) * rng.normal(1, 0.04, len(wind))
    starts = []
    for row in range(2500, len(wind) - 30):
        if len(starts) < stops and row > max(starts, default=0) + 300 and wind[row:][:30].min() > 9:
            starts.append(row)
            power[row : row + 30] = 0
    power += idle_noise * rng.normal(size=len(wind))
    return {"u/power": timed(power, 600), "u/wind": timed(wind, 600)}, starts
