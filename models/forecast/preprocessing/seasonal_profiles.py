"""The shape of a cycle, and the evidence that there is one.

The mean at each phase is split into harmonics. Each is compared with the power that the rest of
the series has at its frequency, so that slow wander is not taken for a cycle, and is kept as far
as it stands out. A sine at five-minute steps then costs two numbers rather than 288, and a shift
keeps its edges.

>>> t = np.arange(2000)
>>> truth = np.sin(2 * np.pi * t / 288)
>>> y = truth + np.random.default_rng(0).normal(size=2000)
>>> bool(np.abs(effects(y, [Cycle("day", 288, t % 288)]) - truth).mean() < 0.1)
True
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from models.arrays import Floats, Ints
from models.forecast.preprocessing.transforms import fill_gaps

MIN_CYCLES = 1.5  # of a cycle, before its shape can be told from noise
SIGNAL_TO_NOISE_RATIOS = np.array(
    [[3.0], [30.0], [1000.0]]
)  # a real harmonic's power over the noise's
MIN_NOISE_ORDINATES = 8  # periodogram values that an estimate of the noise should rest on
NEIGHBOUR_HARMONICS = 9  # harmonics that vouch for each other: an edge raises them all


class Cycle(NamedTuple):
    name: str  # day, week, year, or other
    period: int  # steps
    phase: Ints  # from 0 to period - 1, for each step of the series and then of the forecast

    @property
    def is_regular(self) -> bool:
        """Whether every step moves the phase by one: the clocks did not change."""
        return bool((np.diff(self.phase) % self.period == 1).all())


class Harmonics(NamedTuple):
    amplitudes: np.ndarray  # complex, from the first harmonic on
    ratios: Floats  # each one's power over the noise's
    log_odds: Floats  # that each is real

    @property
    def gains(self) -> Floats:
        """Wiener's gain, by a harmonic's own strength or by its neighbours'."""
        own = special.expit(self.log_odds) * (1 - 1 / self.ratios.clip(1))
        around = ndimage.uniform_filter1d(self.ratios.clip(max=6), NEIGHBOUR_HARMONICS)
        return np.maximum(own, 1 - 1.4 / around.clip(1.4))


def moving_mean(y: Floats, period: int) -> Floats:
    """Centred over one period, and carried to both ends at the series' overall slope."""
    sums = np.append(0.0, fill_gaps(y).cumsum())
    means = (sums[period:] - sums[:-period]) / period
    if period % 2 == 0 and len(means) > 1:
        means = (means[1:] + means[:-1]) / 2
    at = np.arange(len(y)) - period // 2
    inside = at.clip(0, len(means) - 1)
    return means[inside] + (at - inside) * (means[-1] - means[0]) / max(len(means) - 1, period)


def phase_means(values: Floats, cycle: Cycle, weights: Floats | None = None) -> Floats:
    """The weighted mean at each phase; a phase that was never seen lies between its neighbours."""
    known = np.isfinite(values)
    weights, phase = known * (1.0 if weights is None else weights), cycle.phase[: len(values)]
    totals = np.bincount(phase, weights, cycle.period)
    sums = np.bincount(phase, weights * np.where(known, values, 0.0), cycle.period)
    if totals.all():
        return sums / totals
    seen = np.flatnonzero(totals)
    return np.interp(np.arange(cycle.period), seen, sums[seen] / totals[seen], period=cycle.period)


def _prior(count: int) -> Floats:
    """That each harmonic is real. Low ones are likelier, so a period beats its own multiples."""
    return 0.6 / np.arange(1, count + 1) ** 0.7


def harmonics(detrended: Floats, cycle: Cycle) -> Harmonics:
    """Of a series without its trend."""
    period, known = cycle.period, np.isfinite(detrended)
    means, turns = phase_means(detrended, cycle), known.sum() / period
    spare = max(turns - 1, 0.1)
    left = np.where(known, detrended - means[cycle.phase[: len(known)]], 0.0)
    size = fft.next_fast_len(2 * len(left) if turns < 4 else len(left), real=True)
    power = np.abs(fft.rfft(left, size)) ** 2 / (period * spare)
    band = np.rint(np.arange(len(power)) * period / size).astype(int)
    noise = (np.bincount(band, power) / np.bincount(band).clip(1))[1 : period // 2 + 1]
    width = min(int(MIN_NOISE_ORDINATES / spare) | 1, len(noise))
    noise = np.maximum(noise, ndimage.uniform_filter1d(noise, width))
    amplitudes = fft.rfft(means)[1:]
    signal = turns * np.abs(amplitudes) ** 2 / period
    ratios, dof = signal / (noise + 1e-12 * signal.max() + 1e-300), spare * width
    factors = (dof + 1) * (
        np.log1p(ratios / dof) - np.log1p(ratios / dof / (1 + SIGNAL_TO_NOISE_RATIOS))
    )
    factors -= np.log1p(SIGNAL_TO_NOISE_RATIOS)
    factors[:, -1] /= 2 - period % 2  # the fastest harmonic of an even period has no sine
    log_factors = np.logaddexp.reduce(factors, axis=0) - np.log(len(SIGNAL_TO_NOISE_RATIOS))
    return Harmonics(amplitudes, ratios, special.logit(_prior(len(ratios))) + log_factors)


def log_bayes_factor(y: Floats, cycle: Cycle) -> float:
    """The log Bayes factor of the cycle against none."""
    log_odds = harmonics(y - moving_mean(y, cycle.period), cycle).log_odds
    return float((np.logaddexp(0, log_odds) + np.log1p(-_prior(len(log_odds)))).sum())


def seasonal_effects(y: Floats, cycles: Sequence[Cycle], memory: float = np.inf) -> Floats:
    """What the cycles add to each step of the series and of the forecast. They are fitted in turn,
    and one that `y` is too short for is left out. The past fades over `memory` turns."""
    total = np.zeros(len(cycles[0].phase))
    for cycle in cycles:
        if np.isfinite(y).sum() < MIN_CYCLES * cycle.period:
            continue
        rest = y - total[: len(y)]
        departures = rest - moving_mean(rest, cycle.period)
        found = harmonics(departures, cycle)
        amplitudes = found.amplitudes
        if np.isfinite(memory):
            weights = np.exp(np.arange(-len(y), 0) / (memory * cycle.period)) + 1e-12
            amplitudes = fft.rfft(phase_means(departures, cycle, weights))[1:]
        total += fft.irfft(np.append(0, found.gains * amplitudes), cycle.period)[cycle.phase]
    return total
