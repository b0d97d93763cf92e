from dataclasses import fields
from typing import Any

from models.detector.active_when import RunStateRule
from models.detector.limits import Limits
from models.detector.settings import FilterSettings
from store.settings.overrides import SettingsOverrides

_FILTER_DEFAULTS = {field.name: field.default for field in fields(FilterSettings)}
DEFAULT_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(SettingsOverrides.model_fields),
    **_FILTER_DEFAULTS,
    "good": "neither",
    "escalate_after": 900.0,
    "remind_after": 14_400.0,
    "expire_after": 604_800.0,
    "no_data": True,
}


def filter_settings_of(effective: dict[str, Any]) -> FilterSettings:
    return FilterSettings(**{name: effective[name] for name in _FILTER_DEFAULTS})


def limits_of(effective: dict[str, Any]) -> Limits:
    return Limits(effective["high"], effective["low"], effective["deadband"])


def active_when_of(effective: dict[str, Any]) -> RunStateRule | None:
    return RunStateRule(**effective["active_when"]) if effective["active_when"] else None


def alert_metadata_of(effective: dict[str, Any]) -> dict[str, str] | None:
    """What an alert keeps of its series' settings."""
    names = ("units", "description", "instructions", "priority")
    return {name: effective[name] for name in names if effective[name]} or None
