from pydantic import AliasChoices, Field

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_UNIT, Name, Note, RequestBody
from app.ingest.read_options import UnitPath


class Action(RequestBody):
    model_config = fields.body_example({"by": "night shift", "note": "Burner 2 is being checked"})

    by: Name | None = Field(None, validation_alias=AliasChoices("by", "who"), description="Who")
    note: Note | None = None


class UnitAction(Action):
    model_config = fields.body_example({"unit": EXAMPLE_UNIT, "by": "night shift"})

    unit: UnitPath
