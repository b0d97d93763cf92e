"""Ratios and lengths of time in plain words.

>>> times(3.04), times(1.52), times(47.3), duration(30 * 86400), duration(5400)
('three times', '1.5 times', '47 times', '30 days', '90 minutes')
"""

_NUMBERS = {2: "twice", 3: "three times", 4: "four times", 5: "five times", 10: "ten times"}
_TIME_UNITS = (("year", 31_556_952), ("day", 86_400), ("hour", 3600), ("minute", 60))


def times(ratio: float) -> str:
    if ratio >= 1000:
        return "over 1,000 times"
    rounded = round(ratio, 1 if ratio < 3 else 0)
    return _NUMBERS.get(int(rounded) if rounded % 1 == 0 else 0, f"{rounded:g} times")


def duration(seconds: float) -> str:
    name, size = next((unit for unit in _TIME_UNITS if seconds >= 2 * unit[1]), ("second", 1))
    count = round(seconds / size) if seconds >= 1 else float(f"{seconds:.1g}")
    return f"{count:,} {name}{'' if count == 1 else 's'}"
