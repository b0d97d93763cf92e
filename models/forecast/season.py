"""Finding a series' period."""

import numpy as np

from models.arrays import Floats
from models.forecast.task import filled, standardise

LONGEST = 400


def _peaks(values: Floats, most: int) -> list[int]:
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    correlation = np.fft.irfft(np.abs(spectrum) ** 2)[: most + 2]
    lags = [
        i
        for i in range(2, most + 1)
        if correlation[i] > max(correlation[i - 1], correlation[i + 1], 0)
    ]
    return sorted(lags, key=lambda lag: -correlation[lag])[:4]


def _misfit(values: Floats) -> float:
    """The log residual variance of an AR(3) with a trend: what can be had with no season."""
    n = len(values)
    design = np.column_stack(
        [np.ones(n - 3), np.arange(n - 3) / n, *(values[3 - i : n - i] for i in (1, 2, 3))]
    )
    left = values[3:] - design @ np.linalg.lstsq(design, values[3:])[0]
    return float(np.log(np.mean(left**2) + 1e-14))


def profile(values: Floats, period: int) -> Floats:
    """The mean departure from a centred moving average at each phase."""
    window = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    trend = np.convolve(values, window / period, "valid")
    at = np.arange(len(trend)) + len(window) // 2
    means = np.bincount(at % period, values[at] - trend, period) / np.bincount(
        at % period, minlength=period
    ).clip(1)
    return means - means.mean()


def find(y: Floats) -> int:
    """The period whose seasonal means best pay for their parameters; 0 if none does."""
    values = standardise(filled(y))[0]
    n, most = len(values), min(len(values) // 3, LONGEST)
    if n < 12:
        return 0
    t = np.linspace(-1, 1, n)
    level = values - np.polyval(np.polyfit(t, values, 3), t)
    base, best, most_gain = _misfit(values), 0, 8.0
    for period in sorted({*_peaks(level, most), *_peaks(np.diff(values), most)}):
        gain = (n - 3) * (base - _misfit(values - profile(values, period)[np.arange(n) % period]))
        if gain - 3.0 * (period - 1) > most_gain:
            best, most_gain = period, gain - 3.0 * (period - 1)
    return best
