import re

from pydantic import Field

from app.api.schemas import fields, webhooks
from app.api.schemas.fields import EXAMPLE_UNIT, Name, RequestBody
from app.api.schemas.joints import NewJoint
from app.api.schemas.silences import NewSilence
from app.ingest.read_options import SeriesKey, UnitPath
from store.settings.overrides import SettingsOverrides

SECRET_VARIABLE = re.compile(
    r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}"
)  # the name of an environment variable


class Receiver(webhooks.NewWebhook):
    name: Name = Field(min_length=1)
    enabled: bool = True


class Document(RequestBody):
    model_config = fields.body_example({"units": {EXAMPLE_UNIT: {"timezone": "America/Santiago"}}})

    units: dict[UnitPath, SettingsOverrides] = Field(
        default_factory=dict, description='"" is the root'
    )
    series: dict[SeriesKey, SettingsOverrides] = Field(default_factory=dict)
    silences: list[NewSilence] = Field(default_factory=list)
    joints: list[NewJoint] = Field(default_factory=list)
    receivers: list[Receiver] = Field(default_factory=list)
