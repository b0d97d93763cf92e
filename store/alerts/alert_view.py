"""An alert as people and receivers see it."""

from store.alerts.records import AlertRow, AlertView
from store.alerts.summaries import AlertSummary
from store.clock import rfc3339, rfc3339_or_none


def summary(
    series: str,
    kind: str,
    onset: int,
    before: float,
    after: float,
    interval: float,
    probability: float,
) -> str:
    """One sentence on a change."""
    return AlertSummary(series, kind, onset, before, after, interval, probability).sentence()


def summary_of(row: AlertRow) -> AlertSummary:
    levels = (row.before or 0.0, row.after or 0.0, row.interval, row.probability or 0.0)
    facts = (*levels, row.turns or 0.0, row.unusual, row.related or (), None)
    units = (row.about or {}).get("units")
    return AlertSummary(row.series, row.kind, row.onset, *facts, units, row.limit, row.reaches_at)


def view(row: AlertRow, public_url: str, silenced_until: int | None = None) -> AlertView:
    """`quiet_until` is from the silences as they are now, which the row may not have met yet."""
    silenced_until = None if row.status == "resolved" else silenced_until
    is_silenced = row.silenced or silenced_until is not None
    said, about = summary_of(row), row.about or {}
    good_news = "Good news: " if row.tone == "pleasure" else ""
    return {
        "id": row.id,
        "series": row.series,
        "kind": row.kind,
        "status": row.status,
        "tone": row.tone,
        "summary": good_news + said.sentence(),
        "priority": row.priority,
        "onset": rfc3339(row.onset),
        "detected_at": rfc3339(row.detected_at),
        "probability": row.probability,
        "magnitude": None if row.kind == "no_data" else said.magnitude,
        "before": row.before,
        "after": row.after,
        "interval": row.interval,
        "rate": said.rate(),
        "unusual": row.unusual,
        "related": row.related or [],
        "limit": row.limit,
        "reaches_at": rfc3339_or_none(row.reaches_at),
        "units": about.get("units"),
        "description": about.get("description"),
        "instructions": about.get("instructions"),
        "incident": row.incident,
        "raised_at": rfc3339(row.raised_at),
        "notify": row.notify,
        "silenced": is_silenced,
        "silenced_until": rfc3339_or_none(silenced_until),
        "reached": row.reached,
        "escalations": row.escalations,
        "reminders": row.reminders or 0,
        "escalates_at": None if is_silenced else rfc3339_or_none(row.due_at),
        "acknowledged_at": rfc3339_or_none(row.acknowledged_at),
        "acknowledged_by": row.acknowledged_by,
        "resolved_at": rfc3339_or_none(row.resolved_at),
        "resolved_by": row.resolved_by,
        "resolution": row.resolution,
        "not_a_fault": row.marked_at is not None,
        "excused_by": row.excused_by,
        "url": f"{public_url}/#/alerts/{row.id}",
    }
