"""Running the filter over a whole series at once, for `detect` and for backtests."""

from typing import TYPE_CHECKING, Any

from models.arrays import Floats, Ints
from models.filter.settings import FilterSettings
from store.alert_view import summary
from store.clock import rfc3339

if TYPE_CHECKING:
    from models.filter.bank import Change


def changes(times: Ints, values: Floats, settings: FilterSettings) -> list["Change"]:
    from models.filter.bank import detect  # brings in numba, which an API process does without

    return detect(times, values, settings).changes


def view(key: str, c: "Change") -> dict[str, Any]:
    return {
        "series": key,
        "kind": c.kind,
        "onset": rfc3339(c.onset),
        "detected_at": rfc3339(c.detected),
        "probability": c.probability,
        "magnitude": c.magnitude,
        "before": c.before,
        "after": c.after,
        "interval": c.interval,
        "summary": summary(key, c.kind, c.onset, c.before, c.after, c.interval, c.probability),
    }


def alerts(key: str, times: Ints, values: Floats, settings: FilterSettings) -> list[dict[str, Any]]:
    return [view(key, change) for change in changes(times, values, settings)]
