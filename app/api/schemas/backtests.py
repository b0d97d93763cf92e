from pydantic import Field

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_SERIES, Instant, RequestBody
from app.ingest.read_options import SeriesKey
from store.settings.overrides import AlertOverrides


class Backtest(RequestBody):
    model_config = fields.body_example({"series": EXAMPLE_SERIES, "settings": {"threshold": 0.8}})

    series: SeriesKey
    settings: AlertOverrides = Field(default_factory=lambda: AlertOverrides.model_validate({}))
    start: Instant | None = Field(None, alias="from")
    to: Instant | None = None
