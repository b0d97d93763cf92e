from pydantic import Field

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_SERIES, RequestBody
from app.ingest.read_options import SeriesKey


class NewJoint(RequestBody):
    model_config = fields.body_example(
        {"key": "plant/kiln/agreement", "members": [EXAMPLE_SERIES, "plant/kiln/temperature-2"]}
    )

    key: SeriesKey = Field(description="The unit under which the residual series appear")
    members: list[SeriesKey] = Field(
        min_length=2, max_length=16, description="The most trusted first"
    )
