"""When a measure breaks a series' record, and which step or slope change lies behind it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from models.detector import constants as K
from models.detector.filter import state
from models.detector.filter.history import block_posterior, measures
from models.detector.rules.evidence import Candidate, Evidence

NOISE_MEASURES, FROZEN_MEASURES = ("rough", "swing", "spikes"), ("hold", "stay")


class Exceedance(NamedTuple):
    peak_index: int  # among the record's peaks
    measure: str
    direction: int
    window: int  # rows
    size: float
    largest: float  # of the earlier occasions


def _describe(place: int) -> tuple[str, int, int]:
    """A measure's name, scale and window."""
    if place >= state.SPIKES:
        return {state.SPIKES: "spikes", state.HOLD: "hold"}.get(place, "stay"), 0, K.LONGEST_WINDOW
    scale, within = divmod(place, state.MEASURES_PER_SCALE)
    name = "swing" if within == state.ROUGHNESS + 1 else state.MEASURES[within // 2]
    return name, scale, int(measures.WINDOWS[within] * measures.BLOCKS[scale])


_MEASURES = [_describe(place) for place in range(state.MEASURE_COUNT)]


def _limit(place: int, e: Evidence) -> float:
    """The size above which a measure breaks the record, in the filter's units or its own."""
    measure, scale, window = _MEASURES[place]
    usual, sizes = e.history.peaks[place].usual, e.peak_sizes(place)
    if measure == "spikes":
        return usual * K.SPIKES_MARGIN
    if measure in FROZEN_MEASURES:
        is_regular = measure == "hold" and sizes[-1] > sizes[1] / 2
        return usual * K.FROZEN_MARGINS[not is_regular]
    unknown = sizes.count(0.0) / len(sizes) * max(1 - e.rows / window / K.MATURE_HISTORY_WINDOWS, 0)
    margin, least = (
        K.EXCEEDANCE_MARGINS[measure][scale > 0] * (1 + K.MISSING_PEAKS_WIDENING * unknown),
        0.0,
    )
    if measure in NOISE_MEASURES:
        least = K.RETURN_SHARE * e.spread()
    elif faster := e.rate_doublings(K.REFERENCE_INTERVAL):
        more_margin, more_size = (
            K.MARGINS_PER_RATE_DOUBLING if measure.startswith("away") else (0.0, 0.0)
        )
        margin *= 1 + more_margin * faster
        spread = min(e.spread(), e.unit * e.history.peaks[place].spread)
        least = spread * (K.MIN_CHANGE_SPREADS + more_size * faster)
    dither = K.MIN_RESOLUTION_STEPS * e.history.quantum / window
    return max(usual * margin, least / e.unit, dither)


def crossings(evidence: Evidence) -> Iterator[tuple[int, Exceedance | None]]:
    """Each measure that woke the judge: with its breach, or with None if it has fallen back."""
    crossed, evidence.history.crossed = evidence.history.crossed, 0
    for place in [place for place in range(crossed.bit_length()) if crossed >> place & 1]:
        p = evidence.history.peaks[place]
        size = p.size
        if size < p.wake_below:
            yield place, None
        elif size <= (limit := _limit(place, evidence)):
            p.wake_above = limit
        else:
            p.wake_above = size * K.RECHECK_GROWTH
            measure, _, window = _MEASURES[place]
            unit = evidence.unit if place < state.SPIKES else 1.0
            sizes = (unit * size, unit * p.sizes[0])
            yield place, Exceedance(place, measure, -1 if place % 2 else 1, window, *sizes)


def recheck_at_next_update(exceedance: Exceedance, evidence: Evidence) -> None:
    """Be woken at this measure's next update, if it is still unusual."""
    evidence.history.peaks[exceedance.peak_index].wake_above = 0.0


def trigger_when_over(exceedance: Exceedance, evidence: Evidence) -> None:
    """Be woken when a duration ends, or while a noise is back within the ordinary."""
    p = evidence.history.peaks[exceedance.peak_index]
    p.wake_below = p.usual if exceedance.measure in NOISE_MEASURES else p.size


def clear_end_trigger(index: int, evidence: Evidence) -> None:
    evidence.history.peaks[index].wake_below = 0.0


def _candidate(scale: int, direction: int, e: Evidence) -> Candidate | None:
    block = int(measures.BLOCKS[scale])
    means, extra = e.entries(scale), e.history.count[scale]
    if extra >= block / 2:  # the block in progress
        last = e.origin + e.unit * e.history.total[scale] / extra
        means, extra = np.append(means, last)[-state.RING_SIZE :], extra - block
    if len(means) < K.MEDIUM_WINDOW:
        return None
    hazard, youngest = (
        min(K.STEP_HAZARD * block, K.MAX_BLOCK_HAZARD),
        1 if scale else K.MAX_SPIKE_ROWS + 1,
    )
    p = block_posterior.posterior(means, hazard, direction, youngest)
    if p.probability < e.settings.threshold:
        return None
    rows = p.age * block + extra + (K.MAX_SPIKE_ROWS if scale else 0)  # despiking delays a move
    before, after = (level - (0.0 if scale else e.season) for level in (p.before, p.after))
    slope = 0.0 if p.is_step else (after - before) / (rows * e.reading_interval)
    onset = e.now - round((rows - 1) * e.reading_interval * 1e6)
    facts = (p.probability, before, after, 0.0, slope, rows, e.scatter, after)
    return Candidate("step" if p.is_step else "slope", onset, e.now, *facts, block=block)


def find_change(exceedance: Exceedance, evidence: Evidence) -> Candidate | None:
    """The change behind a breach, at the finest time scale whose posterior finds most of it."""
    best, share = None, 1 / K.SIGNIFICANT_ERRORS
    for scale, block in enumerate(measures.BLOCKS):
        is_in_sight = (
            exceedance.window / state.RING_SIZE <= block <= exceedance.window * K.BLOCK_FACTOR
        )
        c = (
            _candidate(scale, exceedance.direction, evidence)
            if is_in_sight and share < 0.5
            else None
        )
        if c and exceedance.direction * c.move >= share * exceedance.size:
            best, share = c, abs(c.move) / exceedance.size
    return best
