"""Beer's three measures of achievement, from *Brain of the Firm*.

>>> indices(60, 80, 100, less_is_better=False)
Indices(productivity=0.75, latency=0.8, performance=0.6)
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple


class Indices(NamedTuple):
    productivity: float
    latency: float
    performance: float


def compute_indices(
    actuality: float, capability: float, potentiality: float, less_is_better: bool
) -> Indices | None:
    """Where less is better each ratio is turned over, so that higher always means better."""
    if not less_is_better:
        return Indices(actuality / capability, capability / potentiality, actuality / potentiality)
    if actuality < 1e-100:
        return None
    return Indices(capability / actuality, potentiality / capability, potentiality / actuality)


def roll_up(members: Sequence[Indices]) -> Indices:
    """Mean latency and performance, and the productivity that keeps performance their product."""
    latency = fmean(member.latency for member in members)
    performance = fmean(member.performance for member in members)
    return Indices(performance / latency, latency, performance)
