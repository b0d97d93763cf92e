"""Takes a large tier through its reviews, at each of which its groups are formed again.

All groups stop at the time of the next review. When every series has passed that time and every
group has got there, the review is made from the stored observations before it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

from models.detector.relations import time_grid
from models.detector.relations.tiers import Tier
from models.detector.relations.time_grid import Observed
from store.alerts import alerts, by_kind
from store.alerts.incidents import incidents
from store.clock import EARLIEST, SECOND
from store.db.database import Connection, Row
from store.services import Services
from store.timeseries import relation_groups, series_registry
from store.timeseries.history import History, PrefetchedHistory
from workers.detection.relations import reading
from workers.detection.relations.group import MAX_WAIT, SaveConflict
from workers.detection.relations.plans import GroupPlan, Member, plan_of


class TierReviews:
    """The current groups of one large tier. It is replaced when the tier's members change."""

    def __init__(self, tier: Tier, members: Mapping[str, Member], history: History) -> None:
        self.tier, self.members, self._history = tier, members, history
        self.name = f"{tier.unit} {tier.band}"
        self.plans: list[GroupPlan] = []
        self._since: int | None = None
        self._next_review: int | None = None  # None until the first plans are made
        self._is_complete = False  # the series have passed `_next_review`
        self._has_looked = False  # whether they have
        self._waiting_since: int | None = None  # for the last of them

    def advance(
        self, services: Services, has_finished: Callable[[GroupPlan], bool], has_new_data: bool
    ) -> bool:
        """Take the next step towards a review, if one is possible. Return whether it was."""
        if self._next_review is None:
            self._resume(services)
        elif not self._is_complete:
            if self._has_looked and not has_new_data and self._waiting_since is None:
                return False
            self._has_looked = True
            self._is_complete = self._have_series_passed(services, self._next_review)
            if not self._is_complete:
                return False
            self.plans = [plan._replace(is_complete=True) for plan in self.plans]
        elif all(map(has_finished, self.plans)):
            self._plan(services, max(self._next_review, self._since or EARLIEST))
        else:
            return False
        return True

    def _rows(self, connection: Connection) -> list[Row]:
        return list(series_registry.by_keys(connection, list(self.members)))

    def _resume(self, services: Services) -> None:
        unit, band = self.tier.unit, self.tier.band
        with services.database.read() as connection:
            rows = self._rows(connection)
            self._since = reading.seen_until(connection, self._history, unit, band, rows)
            first = relation_groups.at(connection, unit, relation_groups.place_of(band))
        self._plan(services, first.last_time if first else self._since)

    def _have_series_passed(self, services: Services, time: int) -> bool:
        with services.database.read() as connection:
            ends = reading.newest_times(connection, self._history, self._rows(connection))
        if len(ends) < 2 or ends[-2] < time:  # two, because one clock may be wrong
            self._waiting_since = None
            return False
        if self._waiting_since is None:
            self._waiting_since = services.clock()
        return ends[0] >= time or services.clock() - self._waiting_since >= MAX_WAIT

    def _plan(self, services: Services, time: int | None) -> None:
        """Make the plans that are valid at this time."""
        tier, review = self.tier, self.tier.last_review(time)
        if review is None:
            plans = [plan_of(tier, keys, self.members) for keys in tier.first_groups()]
        else:
            self._since = max(review, self._since or EARLIEST)
            by_id = sorted(self.members, key=lambda key: self.members[key].id)
            # Only its first group has index 0. A series that joins changes no other index.
            index_of = {key: index for index, key in enumerate(by_id, 1)}
            plans = [
                plan_of(tier, keys, self.members, min(map(index_of.__getitem__, keys)))
                for keys in self._find_groups(services, review)
            ]
            plans = [plan._replace(since=self._since) for plan in plans]
            self._record(services, review, plans)
        self._next_review = tier.next_review(review)
        self.plans = [plan._replace(until=self._next_review) for plan in plans]
        self._is_complete, self._waiting_since, self._has_looked = False, None, False

    def _find_groups(self, services: Services, review: int) -> list[list[str]]:
        with services.database.read() as connection:
            rows = {row.key: row for row in self._rows(connection)}
            history = PrefetchedHistory(self._history, connection, list(rows.values()))

            def read(keys: Sequence[str], start: int, end: int) -> Iterator[Observed]:
                spans = [(rows[key], max(start, EARLIEST), end) for key in keys]
                for key, found in zip(keys, history.between(connection, spans), strict=True):
                    yield reading.usable(found, self.members[key].settings)

            if len(rows) < len(self.members):  # one was deleted, so this object will be replaced
                raise SaveConflict
            return self.tier.groups_at(review, read)

    def _record(self, services: Services, review: int, plans: Sequence[GroupPlan]) -> None:
        """Store the review, and resolve the alerts of series that are now in no group."""
        tier, grouped = self.tier, {key for plan in plans for key in plan.keys}
        alone = [member.id for key, member in self.members.items() if key not in grouped]
        with services.database.write() as connection:
            incidents.lock(connection)
            places = [plan.place for plan in plans]
            relation_groups.record_review(connection, tier.unit, tier.band, review, places)
            ended = [
                alert.id
                for alert in by_kind.unresolved_of_series(connection, alone, "relation")
                if time_grid.band_of((alert.interval or 0) * SECOND) == tier.band
            ]
            alerts.resolve(connection, ended, "restarted", services.clock())
