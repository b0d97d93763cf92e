"""The words for an alert about cycling equipment.

>>> describe("duty", 0.31, 0.84, "06:00")
'has had a higher duty since 06:00: it is high for 84% of each cycle, and was for 31%'
>>> describe("period", 3600, 540, "06:00")
'has cycled faster since 06:00: every 9 minutes, and before that every 60 minutes'
"""

from models.detector.wording import duration, format_pair

# What the series did, if the measure fell and if it rose.
_VERBS = {
    "period": ("began to cycle faster", "began to cycle more slowly"),
    "duty": ("began to cycle with a lower duty", "began to cycle with a higher duty"),
    "floor": ("began to fall further in each cycle", "stopped falling to its usual floor"),
    "peak": ("stopped reaching its usual peak", "began to peak higher in each cycle"),
}


def verb(kind: str, is_up: bool) -> str:
    return _VERBS[kind][is_up]


def describe(kind: str, before: float, after: float, when: str, units: str = "") -> str:
    """The text that follows the series' name. `units` has a leading space, or is empty."""
    is_up = after > before
    if kind == "duty":
        shares = f"it is high for {after:.0%} of each cycle, and was for {before:.0%}"
        return f"has had a {'higher' if is_up else 'lower'} duty since {when}: {shares}"
    if kind == "period":
        periods = f"every {duration(after, True)}, and before that every {duration(before, True)}"
        return f"has cycled {'more slowly' if is_up else 'faster'} since {when}: {periods}"
    point = "lowest" if kind == "floor" else "highest"
    old, new = format_pair(before, after)
    move = f"{'rose' if is_up else 'fell'} from {old} to {new}{units}"
    return f"{verb(kind, is_up)} at {when}: its {point} level {move}"
