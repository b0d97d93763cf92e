from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from models.detector.filter.state import MAX_MISSING_MARKERS
from models.detector.priority import Priority
from models.detector.settings import Direction, Preset
from store.paths import validate_key

TEN_YEARS = 315_360_000


def validate_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"{name!r} is no time zone; give an IANA name such as Asia/Tokyo"
        ) from None
    return name


def _validate_text(text: str) -> str:
    if any(letter == "\x00" or "\ud800" <= letter <= "\udfff" for letter in text):
        raise ValueError("holds a NUL or half a character; remove it")
    return text


TimezoneName = Annotated[str, AfterValidator(validate_timezone)]
StorableText = Annotated[str, AfterValidator(_validate_text)]


class FilterOverrides(BaseModel):
    """Settings of the filter. Null gives a setting back to the units above."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    threshold: float | None = Field(None, gt=0, lt=1, description="Alert at this probability")
    direction: Direction | None = Field(None, description="Which changes raise alerts")
    min_change: float | None = Field(None, ge=0, description="Ignore smaller moves")
    counter: bool | None = Field(None, description="Watch the rise a second; a reset is no change")
    timezone: TimezoneName | None = Field(
        None, description="The zone of its days, shifts and hours"
    )
    preset: Preset | None = Field(None, description="The self-tuning filter, or a classic one")
    variance: float | None = Field(None, ge=1e-200, le=1e200, description="A classic filter's V")
    missing: list[float] | None = Field(
        None,
        max_length=MAX_MISSING_MARKERS,
        description="Values that mean no reading, such as -127",
    )
    wraps: float | None = Field(
        None, gt=0, le=1e100, description="Where an angle or a counter comes round to 0"
    )


class ActiveWhen(BaseModel):
    """The series that says whether a machine is on, and the values at which it is."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    series: Annotated[str, AfterValidator(validate_key)]
    above: float | None = None
    below: float | None = None
    delay: float | None = Field(
        None, ge=0, le=86_400, description="Seconds to run up after a start"
    )

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("give `above` or `below`")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("no value is both above `above` and below `below`")
        return self


class AlertOverrides(FilterOverrides):
    """Settings that decide what alerts there are. Null gives a setting back to the units above."""

    high: float | None = Field(None, description="Alert when a reading is above this")
    low: float | None = Field(None, description="Alert when a reading is below this")
    deadband: float | None = Field(None, ge=0, description="How far inside a limit ends its alert")
    priority: Priority | None = Field(None, description="By default, from how unusual a change is")
    units: StorableText | None = Field(
        None, max_length=40, description="Of measurement, such as °C"
    )

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.high is not None and self.low is not None and self.low >= self.high:
            raise ValueError("`low` must be under `high`")
        return self


class SettingsOverrides(AlertOverrides):
    """Settings of a series or a unit. Null gives a setting back to the units above."""

    good: Literal["up", "down", "neither"] | None = Field(None, description="The good direction")
    escalate_after: float | None = Field(None, ge=0, le=TEN_YEARS, description="Seconds")
    remind_after: float | None = Field(None, ge=0, le=TEN_YEARS, description="Seconds; 0 is never")
    expire_after: float | None = Field(None, gt=0, le=TEN_YEARS, description="Seconds")
    no_data: bool | None = Field(None, description="Alert when the series goes silent")
    no_data_after: float | None = Field(None, gt=0, le=TEN_YEARS, description="Seconds")
    capability: float | None = Field(None, ge=1e-100, le=1e100, description="The best it can do")
    potentiality: float | None = Field(None, ge=1e-100, le=1e100, description="The best it could")
    active_when: ActiveWhen | None = Field(
        None, description="Judge it only while its machine is on"
    )
    description: StorableText | None = Field(None, max_length=500, description="What it measures")
    instructions: StorableText | None = Field(
        None, max_length=2000, description="What to do on an alert"
    )
