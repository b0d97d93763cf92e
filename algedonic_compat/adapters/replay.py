"""Released functions of `app.replay`."""

from typing import Any

from app.services import replay
from models.arrays import Floats, Ints
from models.detector.findings import Change
from models.detector.settings import FilterSettings
from store.settings.effective_settings import DEFAULT_SETTINGS, EffectiveSettings, with_overrides

Json = dict[str, Any]


def changes(times: Ints, values: Floats, settings: FilterSettings) -> list[Change]:
    from models.detector.bank import detect

    return detect(times, values, settings).changes


def alerts(
    key: str,
    times: Ints,
    values: Floats,
    settings: FilterSettings,
    chosen: EffectiveSettings = DEFAULT_SETTINGS,
) -> list[replay.ReplayedAlertView]:
    effective = with_overrides(chosen, {**vars(settings), "active_when": None})
    return replay.series_alerts(key, (times, values), effective)
