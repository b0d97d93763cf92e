"""Request and response bodies of the joint routes."""

from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_SERIES, RequestBody
from app.ingest.read_options import SeriesKey


class NewJoint(RequestBody):
    model_config = fields.body_example(
        {"key": "plant/kiln/agreement", "members": [EXAMPLE_SERIES, "plant/kiln/temperature-2"]}
    )

    key: SeriesKey = Field(description="The unit under which the residual series appear")
    members: list[SeriesKey] = Field(
        min_length=2, max_length=16, description="Series keys, with the most trusted series first"
    )


class JointView(TypedDict):
    """A set of series that are watched together."""

    id: str
    key: str
    members: list[str]
    residuals: Annotated[
        list[str], Field(description="The key of a residual series for each member but the first")
    ]
    last_time: Annotated[
        str | None, Field(description="Residuals have been computed up to this time")
    ]
    correlation: Annotated[
        list[list[float]] | None,
        Field(description="Between the members; null until every member has varied"),
    ]
