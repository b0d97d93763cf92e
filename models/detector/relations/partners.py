"""Finds the series that move together, and forms groups of them.

Each series is linked to the few others whose moves correlate best with its own. Links are then
joined into groups, the strongest first, as in Kruskal's algorithm. Moves are compared, and not
levels, because the levels of two slow series often correlate by chance.
"""

from collections.abc import Iterator

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.detector import constants

# Moves are taken between means of this many rows. Noise hides a slow move from a single row.
MOVE_ROWS = (1, 4, 16)
LINKS_PER_SERIES = 3  # more than one, so that a total finds its parts
_SERIES_PER_PRODUCT = 256  # bounds the memory for correlations


def moves_of(samples: Floats) -> list[Floats]:
    """A series' moves for each of `MOVE_ROWS`, as vectors whose dot product is a correlation.

    `samples` has the shape (windows, rows), with NaN where the series has no value.
    """
    vectors = []
    for rows in MOVE_ROWS:
        moves = np.diff(samples.reshape(len(samples), -1, rows).mean(axis=2)).ravel()
        is_present = np.isfinite(moves)
        moves = np.where(is_present, moves, 0.0)
        if len(sizes := np.abs(moves[moves != 0])):  # one spike must not decide a correlation
            limit = constants.SPREAD_CLIP * np.median(sizes)
            moves = moves.clip(-limit, limit) / limit
            moves[is_present] -= moves[is_present].mean()
        vectors.append((moves / max(float(np.linalg.norm(moves)), 1e-6)).astype(np.float32))
    return vectors


def find_groups(moves: list[list[Floats]], seeks_partners: Bools) -> list[list[int]]:
    """Groups of indexes into `moves`. A series that moves like no other is in no group.

    Every link has at least one end for which `seeks_partners` is true.
    """
    scales = [np.array(vectors) for vectors in zip(*moves, strict=True)]
    group_of = [[index] for index in range(len(moves))]
    alone = np.arange(len(moves))
    # The best partners of a series may all be in full groups. Such series then try each other.
    while len(alone) > 1:
        for first, second in _links([scale[alone] for scale in scales], seeks_partners[alone]):
            one, other = group_of[alone[first]], group_of[alone[second]]
            if one is not other and len(one) + len(other) <= constants.MAX_GROUP_SIZE:
                one += other
                for index in other:
                    group_of[index] = one
        still_alone = np.flatnonzero([len(group) == 1 for group in group_of])
        if len(still_alone) == len(alone):
            break
        alone = still_alone
    return [
        sorted(group)
        for index, group in enumerate(group_of)
        if len(group) > 1 and index == group[0]
    ]


def _links(scales: list[Floats], seeks_partners: Bools) -> Iterator[Ints]:
    """Pairs of indexes: every series' best link, then its second best, each strongest first."""
    seekers = np.flatnonzero(seeks_partners)
    # The best of n unrelated series reaches about sqrt(2 ln n) standard errors by chance.
    min_strength = np.sqrt(2 * np.log(len(seeks_partners))) + constants.SIGNIFICANT_ERRORS / 2
    partners = np.zeros((LINKS_PER_SERIES, len(seekers)), int)
    strengths = np.zeros(partners.shape)
    for start in range(0, len(seekers), _SERIES_PER_PRODUCT):
        part = slice(start, start + _SERIES_PER_PRODUCT)
        strength = _strengths(scales, seekers[part])
        rows = np.arange(len(strength))
        strength[rows, seekers[part]] = 0
        for rank in range(LINKS_PER_SERIES):
            partners[rank, part] = best = strength.argmax(axis=1)
            strengths[rank, part] = strength[rows, best]
            strength[rows, best] = 0
    for best, strength in zip(partners, strengths, strict=True):
        order = np.argsort(-strength, kind="stable")
        yield from np.c_[seekers, best][order[strength[order] > min_strength]]


def _strengths(scales: list[Floats], indexes: Ints) -> Floats:
    """How well these series correlate with each series, in standard errors (Fisher's z)."""
    strongest = np.zeros((len(indexes), len(scales[0])), np.float32)
    for moves in scales:
        correlations = np.abs(moves[indexes] @ moves.T).clip(max=0.9999)
        np.maximum(strongest, np.arctanh(correlations) * moves.shape[1] ** 0.5, out=strongest)
    return strongest
