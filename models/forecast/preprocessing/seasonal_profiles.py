"""Estimates the shape (profile) of a cycle, and the evidence that the cycle exists.

The means at each phase are split into harmonics by a Fourier transform. Each harmonic's power is
compared with the residual power at the same frequency, so that a slow random drift is not mistaken
for a cycle. A Wiener filter then shrinks each harmonic by its signal-to-noise ratio. A daily sine
at five-minute steps thus needs two parameters instead of 288, and a work shift keeps its edges.

>>> t = np.arange(2000)
>>> truth = np.sin(2 * np.pi * t / 288)
>>> y = truth + np.random.default_rng(0).normal(size=2000)
>>> bool(np.abs(seasonal_effects(y, [Cycle("day", 288, t % 288)]) - truth).mean() < 0.1)
True
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from models.arrays import Floats, Ints
from models.forecast.preprocessing.transforms import fill_gaps

MIN_CYCLES = 1.5  # cycles of history needed to distinguish a profile from noise
# The prior for a real harmonic's power over the noise power: an equal mixture of these ratios.
SIGNAL_TO_NOISE_RATIOS = np.array([[3.0], [30.0], [1000.0]])
MIN_NOISE_ORDINATES = 8  # periodogram values to average for an estimate of the noise
NEIGHBOUR_HARMONICS = 9  # harmonics that share evidence, because a sharp edge raises them all


class Cycle(NamedTuple):
    """A seasonal cycle, and the phase of each step in it."""

    name: str  # "day", "week", "year" or "other"
    period: int  # steps
    phase: Ints  # from 0 to period - 1, for each step of the series and then of the forecast

    @property
    def is_regular(self) -> bool:
        """Whether every step advances the phase by one. A clock change makes this false."""
        return bool((np.diff(self.phase) % self.period == 1).all())


class Harmonics(NamedTuple):
    """The Fourier components of a cycle's profile, from the first harmonic upwards."""

    amplitudes: np.ndarray  # complex
    ratios: Floats  # each harmonic's power divided by the noise power
    log_odds: Floats  # that each harmonic is real

    @property
    def gains(self) -> Floats:
        """Each harmonic's Wiener gain, from its own power or its neighbours' if that is higher."""
        own = special.expit(self.log_odds) * (1 - 1 / self.ratios.clip(1))
        neighbours = ndimage.uniform_filter1d(self.ratios.clip(max=6), NEIGHBOUR_HARMONICS)
        return np.maximum(own, 1 - 1.4 / neighbours.clip(1.4))


def moving_mean(y: Floats, period: int) -> Floats:
    """The centred moving average over one period, extended to both ends at the overall slope."""
    sums = np.append(0.0, fill_gaps(y).cumsum())
    means = (sums[period:] - sums[:-period]) / period
    if period % 2 == 0 and len(means) > 1:
        means = (means[1:] + means[:-1]) / 2
    index = np.arange(len(y)) - period // 2
    inside = index.clip(0, len(means) - 1)
    return means[inside] + (index - inside) * (means[-1] - means[0]) / max(len(means) - 1, period)


def phase_means(values: Floats, cycle: Cycle, weights: Floats | None = None) -> Floats:
    """The weighted mean at each phase. Phases without data are interpolated."""
    known = np.isfinite(values)
    weights, phase = known * (1.0 if weights is None else weights), cycle.phase[: len(values)]
    totals = np.bincount(phase, weights, cycle.period)
    sums = np.bincount(phase, weights * np.where(known, values, 0.0), cycle.period)
    if totals.all():
        return sums / totals
    seen = np.flatnonzero(totals)
    return np.interp(np.arange(cycle.period), seen, sums[seen] / totals[seen], period=cycle.period)


def _prior(count: int) -> Floats:
    """The prior probability that each harmonic is real. Low harmonics are more likely, so a period
    scores higher than its multiples."""
    return 0.6 / np.arange(1, count + 1) ** 0.7


def harmonics(detrended: Floats, cycle: Cycle) -> Harmonics:
    """Split the profile of a detrended series into harmonics, and test each against the noise."""
    period, known = cycle.period, np.isfinite(detrended)
    means, cycle_count = phase_means(detrended, cycle), known.sum() / period
    spare_cycles = max(cycle_count - 1, 0.1)
    residuals = np.where(known, detrended - means[cycle.phase[: len(known)]], 0.0)
    size = fft.next_fast_len(2 * len(residuals) if cycle_count < 4 else len(residuals), real=True)
    power = np.abs(fft.rfft(residuals, size)) ** 2 / (period * spare_cycles)
    band = np.rint(np.arange(len(power)) * period / size).astype(int)
    noise = (np.bincount(band, power) / np.bincount(band).clip(1))[1 : period // 2 + 1]
    width = min(int(MIN_NOISE_ORDINATES / spare_cycles) | 1, len(noise))
    noise = np.maximum(noise, ndimage.uniform_filter1d(noise, width))
    amplitudes = fft.rfft(means)[1:]
    signal = cycle_count * np.abs(amplitudes) ** 2 / period
    ratios, dof = signal / (noise + 1e-12 * signal.max() + 1e-300), spare_cycles * width
    factors = (dof + 1) * (
        np.log1p(ratios / dof) - np.log1p(ratios / dof / (1 + SIGNAL_TO_NOISE_RATIOS))
    )
    factors -= np.log1p(SIGNAL_TO_NOISE_RATIOS)
    factors[:, -1] /= 2 - period % 2  # the fastest harmonic of an even period has no sine
    log_factors = np.logaddexp.reduce(factors, axis=0) - np.log(len(SIGNAL_TO_NOISE_RATIOS))
    return Harmonics(amplitudes, ratios, special.logit(_prior(len(ratios))) + log_factors)


def log_bayes_factor(y: Floats, cycle: Cycle) -> float:
    """The log Bayes factor for having this cycle against having no cycle."""
    log_odds = harmonics(y - moving_mean(y, cycle.period), cycle).log_odds
    return float((np.logaddexp(0, log_odds) + np.log1p(-_prior(len(log_odds)))).sum())


def seasonal_effects(y: Floats, cycles: Sequence[Cycle], memory: float = np.inf) -> Floats:
    """The sum of the cycles' effects at each step of the series and of the forecast.

    The cycles are fitted one after another. A cycle is skipped if `y` is too short for it. Older
    values are down-weighted exponentially, with a time constant of `memory` cycles.
    """
    total = np.zeros(len(cycles[0].phase))
    for cycle in cycles:
        if np.isfinite(y).sum() < MIN_CYCLES * cycle.period:
            continue
        rest = y - total[: len(y)]
        detrended = rest - moving_mean(rest, cycle.period)
        spectrum = harmonics(detrended, cycle)
        amplitudes = spectrum.amplitudes
        if np.isfinite(memory):
            weights = np.exp(np.arange(-len(y), 0) / (memory * cycle.period)) + 1e-12
            amplitudes = fft.rfft(phase_means(detrended, cycle, weights))[1:]
        total += fft.irfft(np.append(0, spectrum.gains * amplitudes), cycle.period)[cycle.phase]
    return total
