from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from app.api.schemas.fields import Instant, RequestBody
from app.ingest.read_options import SeriesKey
from models.forecast.options import (
    MAX_HISTORY_STEPS,
    MAX_HORIZON,
    MAX_VALUES,
    Limits,
    Number,
    Options,
)
from store.settings.overrides import TimezoneName

Values = Annotated[list[Number | None], Field(max_length=MAX_VALUES)]
Level = Annotated[float, Field(gt=0, le=0.9999, description="The interval's probability")]


class ForecastRequest(RequestBody, Limits):
    series: SeriesKey | None = Field(None, description="A stored series; or `values`")
    values: Values | None = Field(None, description="Evenly spaced, unless `times` says otherwise")
    times: list[Instant] | None = Field(None, max_length=MAX_VALUES)
    timezone: TimezoneName | None = Field(None, description="Of its days; the series' own, or UTC")
    history: int | None = Field(
        None,
        ge=2,
        le=MAX_HISTORY_STEPS,
        description="The newest this many of `series`: 2,000, or eight weeks to find cycles in",
    )
    horizon: int = Field(10, ge=1, le=MAX_HORIZON, description="Steps ahead")
    level: Level = 0.9

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.series is None) == (self.values is None):
            raise ValueError("give either `series` or `values`")
        if self.times is not None and len(self.times) != len(self.values or ()):
            raise ValueError("times: give one for each of `values`")
        return self


def extract_options(asked: BaseModel, kind: type[Options]) -> Any:
    return kind.model_construct(**{name: getattr(asked, name) for name in kind.model_fields})
