"""Request and response bodies of forecasts and equation searches."""

from typing import Annotated, Any, Literal, NotRequired, Self

from pydantic import BaseModel, Field, model_validator
from typing_extensions import TypedDict

from app.api.schemas.fields import EXAMPLE_SERIES, Instant, Name, RequestBody, body_example
from app.ingest.read_options import SeriesKey
from models.forecast.options import (
    MAX_HISTORY_STEPS,
    MAX_HORIZON,
    MAX_JOINT_SERIES,
    MAX_VALUES,
    Limits,
    MultiStateOptions,
    Number,
    Options,
    SearchOptions,
)
from models.forecast.preprocessing.time_grid import DEFAULT_HISTORY
from store.settings.overrides import TimezoneName

Values = Annotated[list[Number | None], Field(max_length=MAX_VALUES)]
Level = Annotated[float, Field(gt=0, le=0.9999, description="Coverage of the prediction interval")]

_SPOT_RATES = [132.4, 132.3, 132.6, 132.2, 132.3, 132.1, 128.4, 128.2, 127.8]
_FORWARD_RATES = [round(rate - 0.4, 1) for rate in _SPOT_RATES]


class ForecastRequest(RequestBody, Limits):
    """The fields that every forecast request has. Each method adds its own options."""

    series: SeriesKey | None = Field(None, description="A stored series. Give this or `values`.")
    values: Values | None = Field(None, description="Evenly spaced, unless `times` is given")
    times: list[Instant] | None = Field(None, max_length=MAX_VALUES)
    timezone: TimezoneName | None = Field(
        None, description="For daily and weekly cycles. Default: the series' time zone, or UTC."
    )
    history: int | None = Field(
        None,
        ge=2,
        le=MAX_HISTORY_STEPS,
        description="How many of the newest observations of `series` to use. "
        "Default: 2,000, or eight weeks for the methods that detect cycles.",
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


class AnaloguesRequest(ForecastRequest):
    model_config = body_example(
        {
            "values": [10, 22, 31],
            "analogues": {"fax": [9, 20, 30, 46, 70], "pager": [14, 25, 39, 50, 58]},
            "horizon": 2,
        }
    )

    analogues: dict[Name, Values | SeriesKey] = Field(
        min_length=1,
        max_length=100,
        description="For each older service, its demand from its launch, or a series key",
    )
    degree: int = Field(
        1, ge=0, le=2, description="Degree of the polynomial fitted to the first periods"
    )


class EquationSearchRequest(ForecastRequest, SearchOptions):
    model_config = body_example({"series": EXAMPLE_SERIES, "horizon": 5, "particles": 500})


class MultiStateRequest(RequestBody, MultiStateOptions):
    model_config = body_example(
        {"values": {"spot": _SPOT_RATES, "forward": _FORWARD_RATES}, "horizon": 2}
    )

    series: list[SeriesKey] | None = Field(
        None,
        min_length=1,
        max_length=MAX_JOINT_SERIES,
        description="Stored series. They are resampled to the times of the first.",
    )
    values: dict[Name, Values] | None = Field(None, min_length=1, max_length=MAX_JOINT_SERIES)
    times: list[Instant] | None = Field(None, max_length=MAX_VALUES)
    history: int = Field(DEFAULT_HISTORY, ge=2, le=MAX_VALUES)
    horizon: int = Field(10, ge=1, le=MAX_HORIZON, description="Steps ahead")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.series is None) == (self.values is None):
            raise ValueError("give either `series` or `values`")
        lengths = {len(column) for column in (self.values or {}).values()}
        if len(lengths) > 1 or (self.times is not None and lengths != {len(self.times)}):
            raise ValueError("`times` and every list in `values` must have the same length")
        return self


def extract_options(request: BaseModel, options_type: type[Options]) -> Any:
    """Copy a method's options out of a request that has already been validated."""
    fields = {name: getattr(request, name) for name in options_type.model_fields}
    return options_type.model_construct(**fields)


class ForecastPoint(TypedDict):
    """One step ahead, with its prediction interval. `time` is null if the input has no times."""

    step: int
    time: str | None
    mean: float
    lower: float
    upper: float


class FirstPassageTime(TypedDict):
    """When the series first reaches `until`. `step` is the median, and `earliest` and `latest` are
    the ends of the interval. Each is null if it lies beyond the horizon."""

    value: float
    step: int | None
    earliest: int | None
    latest: int | None
    probability: float
    time: str | None
    earliest_time: str | None
    latest_time: str | None


class ForecastResponse(TypedDict):
    """`model` describes the fitted model, and its fields depend on the method. `reaches` is present
    only if the request has `until`."""

    method: str
    level: float
    forecast: list[ForecastPoint]
    model: dict[str, Any]
    warnings: list[str]
    reaches: NotRequired[FirstPassageTime]


class EquationSearchSummary(TypedDict):
    """An equation search job. `progress` goes from 0 to 1."""

    id: str
    status: Literal["queued", "running", "done", "failed", "cancelled"]
    progress: float
    error: str | None
    created_at: str
    finished_at: str | None


class EquationSearch(EquationSearchSummary):
    """An equation search job with its result, which is null until the job is done."""

    result: ForecastResponse | None
