"""What a filter tells the outside: a change is raised, refined, and may later be undone.

`out` is an array of EVENT whose first element only counts the rest, in its `row`.
"""

import math

from models.arrays import Record, Records
from models.filter.state import NEVER, RAISED, REFINED, RETURNED, STEP, SUPERSEDED, WATCHES
from models.jit import kernel

MOST_PER_OBSERVATION = WATCHES + 2
# A series has returned when what is left of its furthest departure is lost in the noise: always
# below the first share of that departure, and never above the second.
ALWAYS_BACK, BACK_WITHIN = 0.05, 0.25
WORTH_TELLING = 0.02  # a size is reported again when it has moved by this share,
TELL_EVERY = 15  # and after this many observations anyway


@kernel
def _next(out: Records, what: int, row: int, detected: int) -> Record:
    out[0].row += 1
    event = out[out[0].row]
    event.what, event.row, event.detected, event.undoes = what, row, detected, NEVER
    return event


@kernel
def _size(change: Record) -> float:
    if change.kind == STEP:
        return float(change.after - change.before)
    return float(change.after_slope - change.before_slope)


@kernel
def _tell(head: Record, out: Records, what: int, row: int) -> None:
    change = head.change
    event = _next(out, what, row, change.detected)
    event.kind, event.onset = change.kind, change.onset
    event.probability, event.interval = change.probability, head.cadence
    if change.kind == STEP:
        event.before, event.after = change.before + change.season, change.after + change.season
    else:
        event.before = change.before_slope * head.cadence
        event.after = change.after_slope * head.cadence
    change.told, change.told_size = change.kind, _size(change)


@kernel
def is_wanted(change: Record, settings: Record) -> bool:
    """Whether the change goes the watched way, and has moved the series far enough."""
    moved = change.after - change.before
    is_sound = math.isfinite(moved + change.after_slope - change.before_slope)
    return bool(
        is_sound and settings.direction * moved >= 0.0 and abs(moved) >= settings.min_change
    )


@kernel
def announce(head: Record, out: Records, row: int) -> None:
    change = head.change
    change.detected = head.last_time
    _tell(head, out, RAISED, row)
    moved = change.after - change.before
    is_back = abs(change.after - head.returned_to) < BACK_WITHIN * abs(moved)
    if change.kind == STEP and is_back and was_undoing(head):
        out[out[0].row].undoes = head.returned_from
        return
    oldest = 0
    for i in range(WATCHES):
        if head.watches[i].kind == 0:
            oldest = i
            break
        if head.watches[i].detected < head.watches[oldest].detected:
            oldest = i
    watch = head.watches[oldest]
    if watch.kind:
        _next(out, SUPERSEDED, row, watch.detected)
    watch.kind, watch.detected, watch.onset = change.kind, change.detected, change.onset
    watch.before, watch.slope, watch.peak = change.before, change.before_slope, moved


@kernel
def was_undoing(head: Record) -> bool:
    """Whether the series has come back to an old level since the latest change began."""
    return bool(head.returned_at != 0 and head.returned_at >= head.change.onset)


@kernel
def refine(head: Record, out: Records, row: int) -> None:
    change = head.change
    moved = abs(_size(change) - change.told_size) > WORTH_TELLING * abs(change.told_size)
    is_due = abs(change.age) % TELL_EVERY == 0 and _size(change) != change.told_size
    if math.isfinite(_size(change)) and (moved or is_due or change.told != change.kind):
        _tell(head, out, REFINED, row)


@kernel
def watch_for_return(head: Record, level: float, band: float, out: Records, row: int) -> None:
    """Report each watched change that `level` has undone: it is back on its old course."""
    for i in range(WATCHES):
        watch = head.watches[i]
        if watch.kind == 0 or watch.detected == head.last_time:
            continue
        away = level - watch.before
        off_course = away - watch.slope * (head.last_time - watch.onset) * 1e-6
        if min(away / watch.peak, off_course / watch.peak) > 1.0:
            watch.peak = away if abs(away) < abs(off_course) else off_course
        # A trend carries a series through its old level, and an estimated slope carried far
        # crosses any level. So the old course counts only just after another change, and the
        # old level only if the old trend would not have brought the series back by itself.
        near = min(BACK_WITHIN * abs(watch.peak), max(4.0 * band, ALWAYS_BACK * abs(watch.peak)))
        just_changed = head.change.age != 0 and head.change.accepted > watch.detected
        on_course = just_changed and abs(off_course) < near
        drifted_back = off_course / watch.peak > 1.0 - BACK_WITHIN and not just_changed
        if on_course or (abs(away) < near and not drifted_back):
            _undo(head, watch.detected, level, out, row)


@kernel
def _undo(head: Record, detected: int, level: float, out: Records, row: int) -> None:
    """End a change and the steps that followed it. A later slope may be only passing through."""
    head.returned_at, head.returned_from, head.returned_to = head.last_time, detected, level
    for i in range(WATCHES):
        watch = head.watches[i]
        if watch.kind and (
            watch.detected == detected or (watch.detected > detected and watch.kind == STEP)
        ):
            _next(out, RETURNED, row, watch.detected)
            watch.kind = 0
