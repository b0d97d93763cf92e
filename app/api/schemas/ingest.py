from typing import Literal

from pydantic import BaseModel, Field

from app.ingest import preview
from app.ingest.read_options import ReadOptions

MAX_LISTED = 10_000


class IngestOptions(ReadOptions):
    notify: bool = Field(True, description="False records alerts and pages nobody: for backfills")
    dry_run: bool = Field(False, description="Store nothing, and answer 200 with what would be")
    wait: bool = Field(False, description="Answer once they are filtered, or after five minutes")


class Rejected(BaseModel):
    index: int
    detail: str


class Accepted(BaseModel):
    accepted: int = Field(description="Observations durably queued")
    rejected: list[Rejected] = Field(description=f"The first {MAX_LISTED:,} that were not")
    rejected_count: int | None = Field(None, description="Present if there were more than that")
    missing: int | None = Field(None, description="Nulls and empty cells; present if any")
    notes: list[str] | None = Field(None, description="What was skipped or assumed; present if any")


class DryRunResult(Accepted):
    """The counts are what the same request would get without `dry_run`."""

    dry_run: Literal[True]
    series: list[preview.SeriesPreview] = Field(description=f"The first {MAX_LISTED:,}, by key")
    series_count: int
    first: str | None = Field(description="The earliest time of all")
    last: str | None
    warnings: list[str]
