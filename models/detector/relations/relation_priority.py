"""Which relation alerts are worth a page.

A healthy plant's relations shift a little all the time, so most of these alerts stay `low`.
"""

from models.detector import constants

# Instruments disagree by some tenths of a percent of their reading, as an oil well's gauges do.
MIN_SHARE_OF_READING = 0.01
# A residual reaches a priority with any of its pairs: (times the largest earlier residual, times
# the spread of the series). The second pair is for a close relation that breaks: a sensor that is
# far from its twin, but within its range.
MEDIUM_SIZES = ((2.5, 3.0), (7.0, 1.0))
HIGH_SIZES = ((7.0, 10.0),)


def of_residual(size: float, largest: float, spread: float, value: float) -> int:
    """0 for low, 1 for medium and 2 for high. All arguments are in the series' units."""
    if size < MIN_SHARE_OF_READING * abs(value):
        return 0
    return sum(
        any(size >= ratio * largest and size >= spreads * spread for ratio, spreads in sizes)
        for sizes in (MEDIUM_SIZES, HIGH_SIZES)
    )


def is_grave_stop(value: float, expected: float) -> bool:
    """Whether a stop loses much of the reading. A temperature that rests at 116.5 does not."""
    return abs(expected - value) > constants.RETURN_SHARE * max(abs(value), abs(expected))
