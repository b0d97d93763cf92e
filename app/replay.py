"""Running the detector over whole series at once, for `detect` and for backtests.

The functions import it when they run: it brings in numba, which an API process does without.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from models.arrays import Floats, Ints
from models.filter.settings import FilterSettings
from models.judge.findings import Change, Untold
from models.judge.reasons import REASONS
from store.alert_view import Said
from store.clock import rfc3339

if TYPE_CHECKING:
    from models.judge.plant import Alert


def changes(times: Ints, values: Floats, settings: FilterSettings) -> list[Change]:
    from models.filter.bank import detect

    return detect(times, values, settings).changes


def view(
    key: str, c: Change, related: Sequence[str] = (), row: int | None = None
) -> dict[str, Any]:
    """`row` stands for the onset in a file that has no times."""
    facts = (c.before, c.after, c.interval, c.probability, c.turns, c.unusual, related, row)
    said = Said(key, c.kind, c.onset, *facts)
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
        "summary": said.sentence(),
    }


def alert_view(keys: Sequence[str], alert: "Alert", row: int | None = None) -> dict[str, Any]:
    c = alert.change
    facts = view(keys[c.slot], c, [keys[slot] for slot in c.related], row)
    return facts | {"incident": alert.incident, "resolution": alert.resolution}


def untold_view(key: str, untold: Untold, row: int | None = None) -> dict[str, Any]:
    why = {"reason": untold.reason, "explanation": REASONS.get(untold.reason, "")}
    return view(key, untold.change, row=row) | why


def alerts(key: str, times: Ints, values: Floats, settings: FilterSettings) -> list[dict[str, Any]]:
    from models.judge.plant import examine

    return [alert_view([key], alert) for alert in examine({key: (times, values)}, settings)[0]]
