"""Field types and response shapes that several resources use."""

from typing import Annotated, Any, TypeAlias

from fastapi import Query
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from app.ingest.read_options import SeriesKey, UnitPath
from app.ingest.times import timestamps
from store.clock import EARLIEST, LATEST

Json: TypeAlias = dict[str, Any]
EXAMPLE_SERIES, EXAMPLE_UNIT = "plant/kiln/temperature", "plant"


class RequestBody(BaseModel):
    """A misspelt field is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def body_example(value: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [value]})


def parameter_example(value: Any) -> dict[str, Any]:
    """Keywords that fill in a parameter on /docs."""
    return {"openapi_examples": {"example": {"value": value}}}


def _parse_instant(given: Any) -> int:
    text = str(given)
    if "T" in text:  # a query string turns the plus of an offset into a space
        text = text.replace(" ", "+")
    return timestamps.parse_any(text).instant


def _reject_nul(text: str) -> str:
    if "\x00" in text:
        raise ValueError("holds a NUL character; remove it")
    return text


Instant = Annotated[
    int, BeforeValidator(_parse_instant), WithJsonSchema({"type": "string", "format": "date-time"})
]
Name = Annotated[str, Field(max_length=200), AfterValidator(_reject_nul)]
Note = Annotated[str, Field(max_length=4000), AfterValidator(_reject_nul)]
SeriesQuery = Annotated[SeriesKey, Query(**parameter_example(EXAMPLE_SERIES))]
UnitQuery = Annotated[UnitPath, Query(description="Only what is within this unit")]
Search = Annotated[str, Query(max_length=200, description="Words that a series' key holds")]
Limit = Annotated[int, Query(ge=1, le=10_000)]
Cursor = Annotated[str | None, Query(description="The `next` of the page before")]
From = Annotated[Instant | None, Query(alias="from", description="Inclusive")]
To = Annotated[Instant | None, Query(description="Inclusive")]


def time_range(start: int | None, end: int | None) -> tuple[int, int]:
    return EARLIEST if start is None else start, LATEST if end is None else end
