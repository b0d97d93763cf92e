"""Exceedances: measures that are much larger than they have been in the series' history.

The filter flags a measure that may be unusual (see `filter.history.measures`). This module applies
the margins, and finds the step or slope change that explains an exceedance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from models.detector import constants
from models.detector.filter import state
from models.detector.filter.history import block_posterior, measures
from models.detector.rules.evidence import Candidate, Evidence

# "rough" is noise between neighbouring readings, and "swing" is a slower oscillation.
NOISE_MEASURES = ("rough", "swing", "spikes")
# "hold" is the time at one exact value, and "stay" is the time in one state, such as "off".
FROZEN_MEASURES = ("hold", "stay")


class Exceedance(NamedTuple):
    """A measure that has passed its limit. Sizes are in the series' units, seconds or a share."""

    peak_index: int  # in the history's `peaks`
    measure: str
    direction: int
    window: int  # rows
    size: float
    largest: float  # the largest earlier peak


def _describe(index: int) -> tuple[str, int, int]:
    """A measure's name, scale and window in rows."""
    if index >= state.SPIKES:
        names = {state.SPIKES: "spikes", state.HOLD: "hold", state.ABOVE_FLOOR: "floor"}
        return names.get(index, "stay"), 0, constants.LONGEST_WINDOW
    scale, position = divmod(index, state.MEASURES_PER_SCALE)
    name = "swing" if position == state.ROUGHNESS + 1 else state.MEASURES[position // 2]
    return name, scale, int(measures.WINDOWS[position] * measures.BLOCKS[scale])


_MEASURES = [_describe(index) for index in range(state.MEASURE_COUNT)]


def _limit(index: int, evidence: Evidence) -> float:
    """The size above which a measure is an exceedance, in the units of `Evidence.peak_sizes`."""
    measure, scale, window = _MEASURES[index]
    reference, sizes = evidence.history.peaks[index].reference, evidence.peak_sizes(index)
    if measure == "spikes":
        return reference * constants.SPIKES_MARGIN
    if measure == "stay" and (period := evidence.cycle_period()):
        # A stay of about one period may only be a change of duty, which has its own alert.
        missed_turn = max(reference, constants.SIMILAR_SIZE_RATIO * period)
        return min(missed_turn, reference * constants.FROZEN_MARGINS[1])
    if index >= state.HOLD:
        is_regular = measure != "stay" and sizes[-1] > sizes[1] / 2
        return reference * constants.FROZEN_MARGINS[not is_regular]

    youth = max(1 - evidence.rows / window / constants.MATURE_HISTORY_WINDOWS, 0)
    unknown_share = sizes.count(0.0) / len(sizes) * youth
    margin = constants.EXCEEDANCE_MARGINS[measure][scale > 0]
    margin *= 1 + constants.MISSING_PEAKS_WIDENING * unknown_share
    min_size = 0.0
    if measure in NOISE_MEASURES:
        min_size = constants.RETURN_SHARE * evidence.spread()
    elif doublings := evidence.rate_doublings(constants.REFERENCE_INTERVAL):
        is_offset = measure.startswith("offset")
        extra_margin, extra_size = constants.MARGINS_PER_RATE_DOUBLING if is_offset else (0.0, 0.0)
        margin *= 1 + extra_margin * doublings
        spread = min(evidence.spread(), evidence.unit * evidence.history.peaks[index].spread)
        min_size = spread * (constants.MIN_CHANGE_SPREADS + extra_size * doublings)
    dither = constants.MIN_RESOLUTION_STEPS * evidence.history.resolution / window
    return max(reference * margin, min_size / evidence.unit, dither)


def crossings(evidence: Evidence) -> Iterator[tuple[int, Exceedance | None]]:
    """Clear the filter's flags. Yield (index, exceedance), or (index, None) if back to normal."""
    crossed, evidence.history.crossed = evidence.history.crossed, 0
    for index in [index for index in range(crossed.bit_length()) if crossed >> index & 1]:
        peaks = evidence.history.peaks[index]
        size = peaks.size
        if size < peaks.trigger_below:
            yield index, None
        elif size <= (limit := _limit(index, evidence)):
            peaks.trigger_above = limit
        else:
            peaks.trigger_above = size * constants.RECHECK_GROWTH
            measure, _, window = _MEASURES[index]
            unit = evidence.unit if index < state.SPIKES else 1.0
            direction, largest = -1 if index % 2 else 1, unit * peaks.sizes[0]
            yield index, Exceedance(index, measure, direction, window, unit * size, largest)


def recheck_at_next_update(exceedance: Exceedance, evidence: Evidence) -> None:
    """Run the rules again at this measure's next update, if it is still unusual."""
    evidence.history.peaks[exceedance.peak_index].trigger_above = 0.0


def trigger_when_over(exceedance: Exceedance, evidence: Evidence) -> None:
    """Run the rules when this duration ends, or whenever this noise is back at an ordinary size."""
    peaks = evidence.history.peaks[exceedance.peak_index]
    peaks.trigger_below = peaks.reference if exceedance.measure in NOISE_MEASURES else peaks.size


def clear_end_trigger(index: int, evidence: Evidence) -> None:
    """Undo `trigger_when_over`."""
    evidence.history.peaks[index].trigger_below = 0.0


def _change_at_scale(scale: int, direction: int, evidence: Evidence) -> Candidate | None:
    """The change that one scale's block means show, if its probability passes the threshold."""
    block = int(measures.BLOCKS[scale])
    means, extra_rows = evidence.entries(scale), evidence.history.count[scale]
    if extra_rows >= block / 2:  # include the block in progress
        partial = evidence.origin + evidence.unit * evidence.history.total[scale] / extra_rows
        means, extra_rows = np.append(means, partial)[-state.RING_SIZE :], extra_rows - block
    if len(means) < constants.MEDIUM_WINDOW:
        return None
    hazard = min(constants.STEP_HAZARD * block, constants.MAX_BLOCK_HAZARD)
    youngest = 1 if scale else constants.MAX_SPIKE_ROWS + 1
    found = block_posterior.posterior(means, hazard, direction, youngest)
    if found.probability < evidence.settings.threshold:
        return None
    delay = constants.MAX_SPIKE_ROWS if scale else 0  # the median that removes spikes adds a delay
    rows = found.age * block + extra_rows + delay
    season = 0.0 if scale else evidence.season
    before, after = found.before - season, found.after - season
    return Candidate(
        kind="step" if found.is_step else "slope",
        onset=evidence.now - round((rows - 1) * evidence.reading_interval * 1e6),
        accepted=evidence.now,
        probability=found.probability,
        before=before,
        after=after,
        before_slope=0.0,
        after_slope=0.0 if found.is_step else (after - before) / (rows * evidence.reading_interval),
        rows=rows,
        noise=evidence.scatter,
        level=after,
        block=block,
    )


def find_change(exceedance: Exceedance, evidence: Evidence) -> Candidate | None:
    """The change behind an exceedance, from the finest time scale that explains most of it."""
    best, explained = None, 1 / constants.SIGNIFICANT_ERRORS
    window = exceedance.window
    for scale, block in enumerate(measures.BLOCKS):
        if explained < 0.5 and window / state.RING_SIZE <= block <= window * constants.BLOCK_FACTOR:
            change = _change_at_scale(scale, exceedance.direction, evidence)
            if change and exceedance.direction * change.move >= explained * exceedance.size:
                best, explained = change, abs(change.move) / exceedance.size
    return best
