"""The members of one group, and the span of time for which they are one."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

from models.detector.relations import time_grid
from models.detector.relations.tiers import Tier
from models.detector.settings import FilterSettings
from store.timeseries import relation_groups


class Member(NamedTuple):
    id: int
    settings: FilterSettings


class GroupPlan(NamedTuple):
    unit: str
    place: int  # where its model is saved; see `relation_groups`
    keys: list[str]
    settings: list[FilterSettings]
    digest: str  # a saved model is valid only while this stays the same
    intervals: tuple[int, ...] = ()
    # For a group from a review: a new model raises no alert for what began and ended before this.
    since: int | None = None
    until: int | None = None  # the tier's next review
    is_complete: bool = False  # every series of the tier has reached `until`, or is not waited for

    @property
    def band(self) -> int:
        return time_grid.band_of(max(self.intervals))


def plan_of(
    tier: Tier, keys: list[str], members: Mapping[str, Member], index: int = 0
) -> GroupPlan:
    place = relation_groups.place_of(tier.band, index)
    intervals = tuple(tier.polling[key].interval for key in keys)
    # The digest is stored with the model. If its formula changes, every group has to learn again.
    described = [
        (members[key].id, members[key].settings.missing, time_grid.band_of(interval))
        for key, interval in zip(keys, intervals, strict=True)
    ]
    digest = hashlib.sha256(repr((place, described)).encode()).hexdigest()[:20]
    settings = [members[key].settings for key in keys]
    return GroupPlan(tier.unit, place, keys, settings, digest, intervals)
