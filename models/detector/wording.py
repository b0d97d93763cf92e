"""Numbers, ratios and lengths of time in plain words.

>>> times(3.04), times(1.52), times(47.3), duration(30 * 86400), duration(5400)
('three times', '1.5 times', '47 times', '30 days', '90 minutes')
"""

import math

_NUMBERS = {2: "twice", 3: "three times", 4: "four times", 5: "five times", 10: "ten times"}
_TIME_UNITS = (("year", 31_556_952), ("day", 86_400), ("hour", 3600), ("minute", 60))


def times(ratio: float) -> str:
    if ratio >= 1000:
        return "over 1,000 times"
    rounded = round(ratio, 1 if ratio < 3 else 0)
    return _NUMBERS.get(int(rounded) if rounded % 1 == 0 else 0, f"{rounded:g} times")


def duration(seconds: float, is_precise: bool = False) -> str:
    """A precise duration has at least two digits: "2.4 hours", where the other is "2 hours"."""
    name, size = next((unit for unit in _TIME_UNITS if seconds >= 2 * unit[1]), ("second", 1))
    count = round(seconds / size) if seconds >= 1 else float(f"{seconds:.1g}")
    if is_precise and count < 10:
        count = float(f"{seconds / size:.2g}")
    return f"{count:,.10g} {name}{'' if count == 1 else 's'}"


def format_number(number: float, digits: int | None = None) -> str:
    """A number with at most `digits` significant digits, and an exponent only if it needs one.

    The default is seven digits, or all that are before the decimal point.

    >>> format_number(6284120.0), format_number(0.012345, 2), format_number(56789, 2)
    ('6,284,120', '0.012', '57,000')
    """
    digits = digits or (len(f"{abs(number):.0f}") if 1e7 <= abs(number) < 1e12 else 7)
    rounded = float(f"{number:.{digits}g}") + 0.0  # adding 0.0 turns -0.0 into 0.0
    return f"{rounded:,.{max(digits, 12)}g}"


def format_pair(before: float, after: float) -> tuple[str, str]:
    """Format two numbers with just enough digits to show the difference between them.

    >>> format_pair(850.0412, 858.8634), format_pair(751.0, 750.0)
    (('850.04', '858.86'), ('751', '750'))
    """
    size, gap = max(abs(before), abs(after)), abs(after - before)
    if not 0 < gap < math.inf:
        return format_number(before), format_number(after)
    places = 2 - math.floor(math.log10(gap))
    if 1e-4 <= size < 1e12 and places <= 9:
        pair = [round(number, places) + 0.0 for number in (before, after)]
        while places > 0 and pair == [round(number, places - 1) for number in pair]:
            places -= 1
        return f"{pair[0]:,.{max(places, 0)}f}", f"{pair[1]:,.{max(places, 0)}f}"
    digits = min(math.floor(math.log10(size)) + places + 1, 17)
    return f"{before:.{max(digits, 3)}g}", f"{after:.{max(digits, 3)}g}"
