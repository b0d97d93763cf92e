"""Running the detector over whole series at once, for `detect` and for backtests.

The functions import it when they run: it brings in numba, which an API process does without.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from models.arrays import Floats, Ints
from models.detector import priority
from models.detector.findings import Change, SuppressedChange
from models.detector.limits import relevant_limit
from models.detector.rules.reasons import REASONS
from models.detector.settings import FilterSettings
from store.alerts.summaries import AlertSummary
from store.clock import rfc3339, rfc3339_or_none
from store.settings.effective_settings import DEFAULT_SETTINGS, limits_of

if TYPE_CHECKING:
    from models.detector.replay.whole_series import ReplayedAlert

Chosen = dict[str, Any]  # every setting of a series, as in force


def changes(times: Ints, values: Floats, settings: FilterSettings) -> list[Change]:
    from models.detector.bank import detect

    return detect(times, values, settings).changes


def summary_of(
    key: str,
    c: Change,
    related: Sequence[str] = (),
    row: int | None = None,
    chosen: Chosen = DEFAULT_SETTINGS,
) -> AlertSummary:
    """`row` stands for the onset in a file that has no times."""
    facts = (c.before, c.after, c.interval, c.probability, c.wrap_offset, c.unusual, related, row)
    return AlertSummary(
        key, c.kind, c.onset, *facts, chosen["units"], *relevant_limit(c, limits_of(chosen))
    )


def change_view(
    key: str,
    c: Change,
    related: Sequence[str] = (),
    row: int | None = None,
    chosen: Chosen = DEFAULT_SETTINGS,
) -> dict[str, Any]:
    said = summary_of(key, c, related, row, chosen)
    return {
        "series": key,
        "kind": c.kind,
        "onset": rfc3339(c.onset) if row is None else None,
        "detected_at": rfc3339(c.detected) if row is None else None,
        "probability": c.probability,
        "magnitude": c.magnitude,
        "before": c.before,
        "after": c.after,
        "interval": c.interval,
        "rate": said.rate(),
        "unusual": c.unusual,
        "related": list(related),
        "limit": said.limit,
        "reaches_at": rfc3339_or_none(said.reaches_at if row is None else None),
        **{name: chosen[name] for name in ("units", "description", "instructions")},
        "summary": said.sentence(),
    }


def alert_view(
    keys: Sequence[str],
    alert: "ReplayedAlert",
    row: int | None = None,
    chosen: Chosen = DEFAULT_SETTINGS,
) -> dict[str, Any]:
    c = alert.change
    facts = change_view(keys[c.slot], c, [keys[slot] for slot in c.related], row, chosen)
    facts["priority"] = chosen["priority"] or priority.from_size(c.kind, c.size, c.reference_size)
    return facts | {"incident": alert.incident, "resolution": alert.resolution}


def suppressed_change_view(
    key: str, untold: SuppressedChange, row: int | None = None
) -> dict[str, Any]:
    why = {"reason": untold.reason, "explanation": REASONS.get(untold.reason, "")}
    return change_view(key, untold.change, row=row) | why


def alerts(
    key: str,
    times: Ints,
    values: Floats,
    settings: FilterSettings,
    chosen: Chosen = DEFAULT_SETTINGS,
) -> list[dict[str, Any]]:
    from models.detector.replay.whole_series import find_alerts

    found, _ = find_alerts({key: (times, values)}, settings, limits_of(chosen))
    return [alert_view([key], alert, chosen=chosen) for alert in found]
