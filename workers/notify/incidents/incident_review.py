"""The review of an incident: is there news in it, and is it time to climb?"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from models.detector.incidents import paging_reasons
from store.alerts import alerts, silences
from store.alerts.incidents import incident_view, incidents
from store.clock import SECOND
from store.db import tables
from store.db.database import Row, in_slices, select_in
from store.paths import is_within
from store.services import Services
from store.settings import webhooks
from store.settings.settings_tree import SettingsTree
from workers.notify import routing
from workers.notify.escalation.policy import SILENCE_RECHECK_INTERVAL, next_reminder_time
from workers.notify.incidents import incident_messages

BATCH_SIZE = 200
_R, _I = tables.reviews.c, tables.incidents.c
_UPDATE = (
    tables.incidents.update().where(_I.id == sa.bindparam("row_id")).returning(tables.incidents)
)
_DUE = (
    sa.select(_R.incident).where(_R.at <= sa.bindparam("before")).order_by(_R.at).limit(BATCH_SIZE)
)
_INCIDENTS = tables.incidents.select()
_PEOPLES = ("resolved", "accepted", "not_a_fault", "deleted")  # ends that need no page


def review_due(services: Services, tree: SettingsTree) -> None:
    now, wait = services.clock(), round(services.config.group_wait * SECOND)
    due = {"before": now - wait}
    with services.database.read() as connection:
        if not connection.scalar(_DUE, due):
            return
        tree.refresh(connection)
    with services.database.write() as connection:
        incidents.lock(connection)
        ids = list(set(connection.scalars(_DUE, due)))
        for some in in_slices(ids):  # first, so that a request that comes meanwhile is kept
            connection.execute(tables.reviews.delete().where(_R.incident.in_(some)))
        rows = select_in(connection, _INCIDENTS, _I.id, ids)
        incidents.request_review(connection, [row.merged_into for row in rows], now)
        own = incidents.alerts_of(connection, ids)
        round_ = _Round(services, connection, tree, now)
        for row in sorted(rows, key=lambda row: row.first_detected):
            if deadline := round_.take(row, own[row.id]):
                incidents.request_review(connection, [row.id], max(deadline - wait, now - wait + 1))


class _Round:
    def __init__(
        self, services: Services, connection: sa.Connection, tree: SettingsTree, now: int
    ) -> None:
        self._connection, self._tree, self._now = connection, tree, now
        self._public_url = services.public_url
        self._listening = webhooks.enabled_by_unit(connection, "incident")
        self._spells = silences.active(connection, now)

    def take(self, incident: Row, own: Sequence[Row]) -> int | None:
        """Review one incident; return when it next needs it, if nothing happens."""
        live = [row for row in incidents.without_recoveries(own) if row.notify]
        holds = {row.id: silences.silenced_until(self._spells, row) for row in live}
        audible = [row for row in live if not holds[row.id]]
        state = self._page(incident, live, audible)
        is_news = state["pages"] > (incident.pages or 0)
        is_calling = any(row.status == alerts.OPEN for row in audible)
        ladder = routing.escalation_levels(
            self._listening, incident.unit, incident_view.priority_of(own)
        )
        state |= self._climb(incident, own, list(ladder), is_news, is_calling)
        state |= self._plan_reminder(incident, own, state, is_calling)
        if any(getattr(incident, name) != value for name, value in state.items()):
            incident = self._connection.execute(_UPDATE, {"row_id": incident.id, **state}).one()

        reached = incident.reached if is_news or is_calling else None
        hearing = [
            w for u in ladder if reached is not None and is_within(u, reached) for w in ladder[u]
        ]
        audience = incident_messages.Audience(self._listening, hearing)

        def describe() -> dict[str, Any]:
            return incident_view.view(
                incident,
                own,
                self._spells,
                self._public_url,
                incident_messages.MAX_ALERTS_PER_MESSAGE,
            )

        retry_at = incident_messages.notify(
            self._connection, incident, audience, describe, self._now
        )
        ends = [holds[row.id] for row in live if row.status == alerts.OPEN]
        recheck = [min(end, self._now + SILENCE_RECHECK_INTERVAL) for end in ends if end]
        return min(
            filter(None, [*recheck, incident.escalates_at, incident.remind_at, retry_at]),
            default=None,
        )

    def _page(self, incident: Row, live: list[Row], audible: list[Row]) -> dict[str, Any]:
        """It pages when it opens, when it opens again, and when it has new grounds."""
        is_calling = any(row.status == alerts.OPEN for row in audible)
        is_over = all(row.status == alerts.RESOLVED for row in live)
        found = paging_reasons(incidents.as_members(audible)).difference(incident.known or ())
        # Data that comes in a lump can hold a whole fault, beginning and end.
        has_passed = is_over and len(live) > (incident.reviewed or 0)
        has_passed = has_passed and any(row.resolution not in _PEOPLES for row in audible)
        pages, event = incident.pages or 0, None
        if (is_calling or has_passed) and not incident.is_calling:
            event = "reopened" if pages else "opened"
        elif found and pages and any(row.status != alerts.RESOLVED for row in audible):
            event = "worsened"
        elif is_calling and incident.remind_at is not None and incident.remind_at <= self._now:
            event = "reminded"
        if event:
            why = "; ".join(sorted(found - {"bad"})) if event == "worsened" else None
            incidents.add_to_timeline(
                self._connection, incident.id, event, self._now, note=why or None
            )
        is_open = any(row.status == alerts.OPEN for row in live)
        return {
            "pages": pages + bool(event),
            "known": sorted(found.union(incident.known or ())) if event else incident.known,
            "reason": event or incident.reason,
            "reminders": (incident.reminders or 0) + (event == "reminded"),
            "reviewed": len(live),
            "is_calling": is_calling or (is_open and incident.is_calling),
        }

    def _plan_reminder(
        self, incident: Row, own: Sequence[Row], state: dict[str, Any], is_calling: bool
    ) -> dict[str, Any]:
        is_at_top = state.get("reached", incident.reached) is not None and not state["escalates_at"]
        if not (is_calling and is_at_top) or incident_view.tone_of(own) == "pleasure":
            return {"remind_at": None}
        if incident.remind_at is not None and state["pages"] == incident.pages:
            return {}
        keys = {row.series for row in own if row.status == alerts.OPEN}
        times = (next_reminder_time(self._tree, key, state["reminders"], self._now) for key in keys)
        return {"remind_at": min(filter(None, times), default=None)}

    def _climb(
        self, incident: Row, own: Sequence[Row], units: list[str], is_news: bool, is_calling: bool
    ) -> dict[str, Any]:
        reached, deadline, now = incident.reached, incident.escalates_at, self._now
        above = routing.levels_above(units, reached)
        is_deserted = len(above) == len(units)  # whoever had it no longer listens
        is_due = is_calling and (is_deserted or (deadline is not None and deadline <= now))
        state: dict[str, Any] = {}
        if above and (is_due or (reached is None and (is_news or is_calling))):
            count = 0 if reached is None else incident.escalations + 1
            reached, deadline = above.pop(0), None
            state = {"reached": reached, "escalations": count}
            event = "escalated" if count else "notified"
            incidents.add_to_timeline(self._connection, incident.id, event, now, note=reached)
        if not (above and is_calling) or incident_view.tone_of(own) == "pleasure":
            deadline = None
        elif deadline is None:
            if state.get("escalations", incident.escalations):
                waits = [self._tree.effective("unit", reached)]
            else:
                waits = [self._tree.effective("series", key) for key in {a.series for a in own}]
            deadline = now + round(min(each["escalate_after"] for each in waits) * SECOND)
        return state | {"escalates_at": deadline}
