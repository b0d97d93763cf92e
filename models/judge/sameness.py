"""Whether a change is only the latest alert going on. Any of these rules makes it so."""

import math

from models.filter import constants as K
from models.judge.evidence import Candidate, Evidence
from models.judge.ledger import Entry


def slack(c: Candidate, e: Evidence, intervals: float) -> float:
    """This many intervals, or more if the change's onset is known only to a block."""
    return e.span(max(intervals, K.SAME_CHANGE * c.block))


def _is_under_way(entry: Entry, c: Candidate, e: Evidence) -> bool:
    """Whether the alert's move had hardly ended when this began. A long slope's end is vague."""
    is_gradual = entry.kind == "slope" or c.kind == "slope" or c.block > 0
    allowed = slack(c, e, K.RAMP if is_gradual else K.SAME_CHANGE)
    is_onward = c.block > 0 or (c.before - entry.normal) / (entry.peak or math.inf) > 0.5
    is_gentle = c.kind == "slope" or abs(c.move) < K.NEAR * abs(entry.peak)
    if entry.kind == "slope" and is_onward and is_gentle:
        allowed = max(allowed, entry.until - entry.onset)
    return c.onset <= entry.until + allowed


def goes_on(c: Candidate, entry: Entry, e: Evidence) -> bool:
    """It is the same move, carried further or seen at another time scale."""
    is_sudden = c.kind == "step" and not c.block and abs(c.move) > abs(entry.peak) / 2
    is_its_own = is_sudden and c.onset > entry.detected + e.span(K.RAMP)
    return c.direction == entry.direction and _is_under_way(entry, c, e) and not is_its_own


def deepens(c: Candidate, entry: Entry, e: Evidence) -> bool:
    """A series that moves in fits has gone some way further."""
    is_soon = c.seen <= entry.detected + slack(c, e, K.EPISODE)
    is_further = c.direction == entry.direction and abs(c.move) < K.ALIKE * abs(entry.peak)
    return is_soon and is_further and not c.is_white


def settles(c: Candidate, entry: Entry, e: Evidence) -> bool:
    """It is a small correction, just after a much larger move."""
    is_soon = c.onset <= entry.until + slack(c, e, K.RAMP)
    return is_soon and abs(c.move) < K.SETTLING * abs(entry.peak)


def levels_off(c: Candidate, entry: Entry, e: Evidence) -> bool:
    """A ramp has ended, and left the series where it had come to."""
    left = (c.level - entry.normal_at(e.now)) / (entry.peak or math.inf)
    is_against = entry.kind == "slope" and c.direction != entry.direction
    return is_against and left > 1 - K.NEAR and _is_under_way(entry, c, e)


def is_same(c: Candidate, entry: Entry, e: Evidence) -> bool:
    return any(rule(c, entry, e) for rule in (goes_on, deepens, settles, levels_off))
