"""The request and the response of POST /v1/backtests."""

from pydantic import Field
from typing_extensions import TypedDict

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_SERIES, Instant, RequestBody
from app.ingest.read_options import SeriesKey
from app.services.replay import ReplayedAlertView
from store.settings.effective_settings import FilterSettingValues, GoodDirection
from store.settings.overrides import ActiveWhen, AlertOverrides


class BacktestOverrides(AlertOverrides):
    """The settings to try. One that is left out keeps its saved value; null means inherited."""

    good: GoodDirection | None = Field(None, description="The direction that is good news")
    active_when: ActiveWhen | None = Field(None, description="Monitor only while a machine is on")


class Backtest(RequestBody):
    model_config = fields.body_example({"series": EXAMPLE_SERIES, "settings": {"threshold": 0.8}})

    series: SeriesKey
    settings: BacktestOverrides = Field(
        default_factory=lambda: BacktestOverrides.model_validate({})
    )
    start: Instant | None = Field(None, alias="from")
    to: Instant | None = None


class BacktestResult(TypedDict):
    """The alerts that the settings would have raised, in order of detection."""

    items: list[ReplayedAlertView]
    next: None
    observations: int
    settings: FilterSettingValues
