from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_UNIT, Instant, Name, Note, RequestBody
from app.ingest.read_options import SeriesKey, UnitPath
from store.alerts import silences
from store.settings.overrides import TEN_YEARS, TimezoneName

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
TimeOfDay = Annotated[str, Field(pattern=r"^([01][0-9]|2[0-3]):[0-5][0-9]$")]


class Repeat(RequestBody):
    """Quiet hours. An `end` that is not after `start` falls on the next day."""

    start: TimeOfDay
    end: TimeOfDay
    days: list[Day] = Field(list(silences.DAYS), min_length=1, max_length=7)  # type: ignore[arg-type]
    timezone: TimezoneName | None = Field(None, description="By default the unit's or the series'")


class NewSilence(RequestBody):
    model_config = fields.body_example({"unit": EXAMPLE_UNIT, "duration": 3600, "note": "Relining"})

    unit: UnitPath | None = None
    series: SeriesKey | None = None
    incident: Name | None = Field(None, description="The silence ends if it grows materially worse")
    starts_at: Instant | None = Field(None, description="Now, if absent")
    ends_at: Instant | None = None
    duration: float | None = Field(None, gt=0, le=TEN_YEARS, description="Seconds; or `ends_at`")
    repeat: Repeat | None = None
    by: Name | None = None
    note: Note | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.unit, self.series, self.incident).count(None) != 2:
            raise ValueError("give either `unit` or `series`, or else `incident`")
        if self.incident is not None and (self.repeat or self.starts_at is not None):
            raise ValueError("an incident is silenced from now: give no `repeat` or `starts_at`")
        ends = (self.ends_at is not None) + (self.duration is not None)
        if ends > 1 or not (ends or self.repeat):
            raise ValueError(
                "give either `ends_at` or `duration`; only with `repeat` may there be neither"
            )
        return self
