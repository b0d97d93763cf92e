"""Stafford Beer's three indices of achievement, from *Brain of the Firm*.

Actuality is what a process achieves now. Capability is what it could achieve with today's
resources, and potentiality is what it could achieve if those were developed.

    productivity = actuality / capability
    latency = capability / potentiality
    performance = actuality / potentiality

>>> compute_indices(60, 80, 100, less_is_better=False)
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
    """If less is better, each ratio is inverted, so that a higher index is always better. The
    result is then None if the actuality is not positive."""
    if not less_is_better:
        return Indices(actuality / capability, capability / potentiality, actuality / potentiality)
    if actuality < 1e-100:
        return None
    return Indices(capability / actuality, potentiality / capability, potentiality / actuality)


def roll_up(members: Sequence[Indices]) -> Indices:
    """Average the latency and the performance. The productivity is their ratio, so that
    performance = productivity * latency still holds."""
    latency = fmean(member.latency for member in members)
    performance = fmean(member.performance for member in members)
    return Indices(performance / latency, latency, performance)
