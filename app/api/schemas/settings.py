from typing import Any

from pydantic import model_validator

from app.api.schemas import fields
from store.settings.overrides import SettingsOverrides


class SettingsPatch(SettingsOverrides):
    model_config = fields.body_example({"threshold": 0.99, "timezone": "America/Santiago"})

    @model_validator(mode="before")
    @classmethod
    def _unwrap(cls, given: Any) -> Any:
        """Take settings in the shape that GET gives them, too."""
        return (
            given["settings"] if isinstance(given, dict) and set(given) == {"settings"} else given
        )
