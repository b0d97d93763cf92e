"""The judge's way in: what to do for each reason that a filter has for waking it."""

from models.filter import state
from models.judge import breaches, conditions, moves, returns
from models.judge.sitting import Sitting


def attend(s: Sitting, wake: int) -> None:
    e = s.evidence
    if wake & state.STOOD:
        moves.take_standing(s)
    change = e.latest() if wake & state.CHANGED else None
    is_new = change is not None and moves.take_up(s, change)
    if wake & state.TRIPPED or is_new:
        returns.watch(s, change if is_new else None)
    if change or (wake & state.TRIPPED and s.is_undecided):
        moves.follow(s, change or e.latest())
    for place, breach in breaches.crossings(e) if wake & state.CROSSED else ():
        if breach is None:
            conditions.subside(s, place)
        elif breach.measure in breaches.NOISE_MEASURES:
            conditions.noise(s, breach)
        elif breach.measure in breaches.FROZEN_MEASURES:
            conditions.frozen(s, breach)
        else:
            moves.explain(s, breach)
    returns.set_tripwire(s)
