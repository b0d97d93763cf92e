"""Released names of `workers.no_data`."""

from typing import Any

from store.settings.effective_settings import EffectiveSettings
from workers.detection.no_data import arrival_alert


def new_alert(id_: int, key: str, kind: str, settings: EffectiveSettings) -> dict[str, Any]:
    """An alert without its id and times, which the caller adds."""
    alert = arrival_alert(id_, key, kind, settings, alert_id="", onset=0, detected_at=0, interval=0)
    left_out = ("id", "onset", "detected_at", "interval")
    return {name: value for name, value in alert.items() if name not in left_out}
