"""An incident as people and receivers see it: all of it follows from its alerts."""

from collections.abc import Sequence

from models.detector import priority
from store.alerts import alert_view, silences
from store.alerts.incidents.incidents import without_recoveries
from store.alerts.records import IncidentView
from store.alerts.summaries import incident_sentence
from store.clock import rfc3339, rfc3339_or_none
from store.db.database import Row


def status_of(alert_rows: Sequence[Row]) -> str:
    states = {row.status for row in alert_rows}
    return next((status for status in ("open", "acknowledged") if status in states), "resolved")


def tone_of(alert_rows: Sequence[Row]) -> str:
    tones = {row.tone for row in without_recoveries(alert_rows)}
    return next((tone for tone in ("pain", "neutral", "pleasure") if tone in tones), "neutral")


def priority_of(alert_rows: Sequence[Row]) -> str:
    return priority.highest(row.priority for row in without_recoveries(alert_rows))


def _last(rows: Sequence[Row], column: str) -> Row | None:
    known = (row for row in rows if getattr(row, column) is not None)
    return max(known, key=lambda row: getattr(row, column), default=None)


def view(
    incident: Row,
    alert_rows: Sequence[Row],
    active_silences: Sequence[tuple[Row, int]],
    public_url: str,
    max_alerts: int | None = None,
) -> IncidentView:
    """`own` are its alerts in order of onset, of which `most` are shown."""
    told, status, tone = (
        without_recoveries(alert_rows) or list(alert_rows),
        status_of(alert_rows),
        tone_of(alert_rows),
    )
    summary = (
        incident_sentence([alert_view.summary_of(a) for a in told])
        if alert_rows
        else "Its series are deleted."
    )
    taken = _last(alert_rows, "acknowledged_at") if status != "open" else None
    ended = _last(told, "resolved_at") if status == "resolved" else None
    holds = [
        silences.silenced_until(active_silences, row)
        for row in alert_rows
        if row.status != "resolved"
    ]
    quiet_until = min(filter(None, holds)) if holds and all(holds) else None
    return {
        "id": incident.id,
        "unit": incident.unit,
        "status": status,
        "priority": priority_of(alert_rows),
        "tone": tone,
        "summary": "Good news: " * (tone == "pleasure") + summary,
        "onset": rfc3339(told[0].onset if alert_rows else incident.first_detected),
        "detected_at": rfc3339(incident.first_detected),
        "raised_at": rfc3339_or_none(min((row.raised_at for row in alert_rows), default=None)),
        "first": told[0].series if alert_rows else None,
        "series_count": len({row.series for row in alert_rows}),
        "alert_count": len(alert_rows),
        "notify": any(row.notify for row in alert_rows),
        "silenced": quiet_until is not None,
        "silenced_until": rfc3339_or_none(quiet_until),
        "reached": incident.reached,
        "escalations": incident.escalations or 0,
        "reminders": incident.reminders or 0,
        "reason": incident.reason,
        "escalates_at": rfc3339_or_none(incident.escalates_at if status == "open" else None),
        "acknowledged_at": taken and rfc3339(taken.acknowledged_at),
        "acknowledged_by": taken and taken.acknowledged_by,
        "resolved_at": ended and rfc3339(ended.resolved_at),
        "resolved_by": ended and ended.resolved_by,
        "resolution": ended and ended.resolution,
        "not_a_fault": bool(alert_rows) and all(row.marked_at is not None for row in told),
        "url": f"{public_url}/#/incidents/{incident.id}",
        "alerts": [
            alert_view.view(row, public_url, silences.silenced_until(active_silences, row))
            for row in _shown(alert_rows, max_alerts)
        ],
    }


def _shown(own: Sequence[Row], most: int | None) -> Sequence[Row]:
    """The first alert, and then those that matter most, in order of onset."""
    if most is None or len(own) <= most:
        return own

    def urgency(place: int) -> tuple[bool, bool, int]:
        row = own[place]
        return place > 0, row.status == "resolved", -priority.PRIORITIES.index(row.priority)

    return [own[place] for place in sorted(sorted(range(len(own)), key=urgency)[:most])]
