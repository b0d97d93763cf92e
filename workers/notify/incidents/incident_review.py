"""Reviews incidents: decides whether each one pages or escalates, and queues its messages."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from algedonic_compat.adapters.incidents import BAD_NEWS, paging_reasons
from store.alerts import alerts, silences
from store.alerts.incidents import incident_view, incidents
from store.alerts.records import AlertRow, IncidentRow, IncidentUpdate
from store.clock import SECOND
from store.db.database import Connection, Row
from store.services import Services
from store.settings.settings_tree import SettingsTree
from workers.notify import routing
from workers.notify.escalation.policy import Escalation, silence_recheck_time
from workers.notify.incidents import incident_messages

BATCH_SIZE = 200  # review requests in one transaction
# A person caused these resolutions, so they already know about the alert.
_MANUAL_RESOLUTIONS = ("resolved", "accepted", "not_a_fault", "deleted")


def review_due(services: Services, tree: SettingsTree) -> None:
    """Review the incidents whose requests are at least `group_wait` old."""
    now, group_wait = services.clock(), round(services.config.group_wait * SECOND)
    cutoff = now - group_wait
    with services.database.read() as connection:
        if not incidents.has_review_requests(connection, cutoff):
            return
        tree.refresh(connection)
    with services.database.write() as connection:
        incidents.lock(connection)
        ids = incidents.claim_review_requests(connection, cutoff, BATCH_SIZE)
        rows = incidents.by_ids(connection, ids)
        incidents.request_review(connection, [row.merged_into for row in rows], now)
        alerts_by_incident = incidents.alerts_of(connection, ids)
        reviewer = _Reviewer(connection, tree, services.public_url, now)
        for incident in sorted(rows, key=lambda row: row.first_detected):
            if next_review := reviewer.review(incident, alerts_by_incident[incident.id]):
                # A request runs `group_wait` after its time, so it is dated that much earlier.
                at = max(next_review - group_wait, cutoff + 1)
                incidents.request_review(connection, [incident.id], at)


class _IncidentAlerts(NamedTuple):
    """An incident's alerts. Each list is a subset of the one before it."""

    all: Sequence[AlertRow]
    notifiable: list[AlertRow]  # without recoveries and backfills
    unsilenced: list[AlertRow]

    @property
    def needs_attention(self) -> bool:
        return any(alert.status == alerts.OPEN for alert in self.unsilenced)


class _Reviewer:
    """Reviews incidents within one transaction."""

    def __init__(
        self, connection: Connection, tree: SettingsTree, public_url: str, now: int
    ) -> None:
        self._connection, self._tree = connection, tree
        self._public_url, self._now = public_url, now
        self._webhooks_by_unit = routing.on_duty_by_unit(connection, "incident", now)
        self._active_silences = silences.active(connection, now)

    def review(self, incident: IncidentRow, alert_rows: Sequence[AlertRow]) -> int | None:
        """Review one incident. Return when it needs its next review if nothing else happens."""
        notifiable = [alert for alert in incidents.without_recoveries(alert_rows) if alert.notify]
        silenced_until = {
            alert.id: silences.silenced_until(self._active_silences, alert) for alert in notifiable
        }
        unsilenced = [alert for alert in notifiable if not silenced_until[alert.id]]
        members = _IncidentAlerts(alert_rows, notifiable, unsilenced)

        update = self._decide_page(incident, members)
        has_paged = update["pages"] > (incident.pages or 0)
        escalation = self._escalate(incident, members, has_paged, update)
        update["remind_at"] = self._reminder_time(incident, members, escalation, update)
        if any(getattr(incident, column) != value for column, value in update.items()):
            incident = incidents.update(self._connection, incident.id, **update)

        recipients = escalation.recipients if has_paged or members.needs_attention else []
        retry_at = self._send_messages(incident, alert_rows, recipients)
        silence_rechecks = [
            silence_recheck_time(until, self._now)
            for alert in notifiable
            if alert.status == alerts.OPEN and (until := silenced_until[alert.id])
        ]
        deadlines = [*silence_rechecks, incident.escalates_at, incident.remind_at, retry_at]
        return min(filter(None, deadlines), default=None)

    def _decide_page(self, incident: IncidentRow, members: _IncidentAlerts) -> IncidentUpdate:
        """Record a page in the timeline if one is needed, and return the new paging state."""
        known = incident.known or ()
        new_reasons = paging_reasons(incidents.as_members(members.unsilenced)).difference(known)
        event = self._page_event(incident, members, has_new_reason=bool(new_reasons))
        if event:
            note = "; ".join(sorted(new_reasons - {BAD_NEWS})) if event == "worsened" else ""
            incidents.add_to_timeline(
                self._connection, incident.id, event, self._now, note=note or None
            )
        # A silence does not reset `is_calling`, so the incident does not page again when it ends.
        is_open = any(alert.status == alerts.OPEN for alert in members.notifiable)
        return {
            "pages": (incident.pages or 0) + bool(event),
            "known": sorted(new_reasons.union(known)) if event else incident.known,
            "reason": event or incident.reason,
            "reminders": (incident.reminders or 0) + (event == "reminded"),
            "reviewed": len(members.notifiable),
            "is_calling": members.needs_attention or (is_open and incident.is_calling),
        }

    def _page_event(
        self, incident: IncidentRow, members: _IncidentAlerts, has_new_reason: bool
    ) -> str | None:
        """Why the incident pages now, or None if it does not."""
        # One batch of data can hold a whole fault, which is then over before its first review.
        ended_unnoticed = (
            len(members.notifiable) > (incident.reviewed or 0)
            and all(alert.status == alerts.RESOLVED for alert in members.notifiable)
            and any(alert.resolution not in _MANUAL_RESOLUTIONS for alert in members.unsilenced)
        )
        if (members.needs_attention or ended_unnoticed) and not incident.is_calling:
            return "reopened" if incident.pages else "opened"
        is_unresolved = any(alert.status != alerts.RESOLVED for alert in members.unsilenced)
        if has_new_reason and incident.pages and is_unresolved:
            return "worsened"
        is_reminder_due = incident.remind_at is not None and incident.remind_at <= self._now
        return "reminded" if members.needs_attention and is_reminder_due else None

    def _escalate(
        self,
        incident: IncidentRow,
        members: _IncidentAlerts,
        has_paged: bool,
        update: IncidentUpdate,
    ) -> Escalation:
        """Advance a level if that is due. The level and the next deadline are set in `update`."""
        escalation = Escalation.of_incident(incident, members.all, self._webhooks_by_unit)
        deadline = incident.escalates_at
        # The first page needs a level to go to, even if the incident is already over.
        is_first_page = has_paged and escalation.reached is None
        if (members.needs_attention or is_first_page) and escalation.is_due(deadline, self._now):
            escalation, deadline = escalation.advance(), None
            update["reached"], update["escalations"] = escalation.reached, escalation.escalations
            incidents.add_to_timeline(
                self._connection, incident.id, escalation.event, self._now, note=escalation.reached
            )
        if not (members.needs_attention and escalation.can_escalate):
            deadline = None
        elif deadline is None:
            series = {alert.series for alert in members.all}
            deadline = escalation.next_deadline(self._tree, series, self._now)
        update["escalates_at"] = deadline
        return escalation

    def _reminder_time(
        self,
        incident: IncidentRow,
        members: _IncidentAlerts,
        escalation: Escalation,
        update: IncidentUpdate,
    ) -> int | None:
        """Each page restarts the wait for the next reminder."""
        if not (members.needs_attention and escalation.needs_reminders):
            return None
        if incident.remind_at is not None and update["pages"] == incident.pages:
            return incident.remind_at
        series = {alert.series for alert in members.all if alert.status == alerts.OPEN}
        return escalation.next_reminder(self._tree, series, update["reminders"], self._now)

    def _send_messages(
        self, incident: IncidentRow, alert_rows: Sequence[AlertRow], recipients: list[Row]
    ) -> int | None:
        describe = partial(
            incident_view.view,
            incident,
            alert_rows,
            self._active_silences,
            self._public_url,
            incident_messages.MAX_ALERTS_PER_MESSAGE,
        )
        audience = incident_messages.Audience(self._webhooks_by_unit, recipients)
        return incident_messages.notify(self._connection, incident, audience, describe, self._now)
