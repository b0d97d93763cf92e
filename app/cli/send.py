"""Sending a file of any size. It is sorted on disk, or a newest-first file would be late."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from app.cli import flags, progress
from app.cli.external_sort import ROW, ExternalSorter
from app.cli.loading import MAX_REJECTIONS_SHOWN, print_notes
from app.ingest import reader
from app.ingest.json.json_reader import StandardRow
from app.ingest.parsed import Notes, Rejection
from app.ingest.preview import Preview
from app.ingest.read_options import ReadOptions
from app.ingest.times import timestamps
from models.arrays import Records
from store import clock
from store.errors import Refused, TooLarge, Unavailable
from store.queue.batch import Batch

if TYPE_CHECKING:
    from app.cli.client import Client

ROWS_PER_REQUEST = 20_000
MAX_SERIES_SHOWN = 200  # series


@dataclass
class SendSummary:
    read: int = 0
    accepted: int = 0
    rejected: int = 0
    missing: int = 0
    examples: list[Rejection] = field(default_factory=list)
    preview: Preview | None = None  # in a dry run
    unreachable_reason: str = ""  # why the service had no say in that

    def reject(self, rejections: list[Rejection]) -> None:
        self.rejected += len(rejections)
        self.examples += rejections[: MAX_REJECTIONS_SHOWN - len(self.examples)]


def _read(
    file: Path,
    options: ReadOptions,
    notes: Notes,
    spool: ExternalSorter,
    tally: SendSummary,
    bar: Progress,
) -> tuple[list[str], int | None]:
    """Return the key of each code; and if the file has no times, the time of its first row."""
    codes: dict[str, int] = {}
    now = clock.now()
    with reader.open_seekable(file) as opened:
        reading = reader.read(opened, options, notes, now)
        for chunk in progress.track_reading(bar, opened, reading.chunks()):
            batch, rows = chunk.batch, np.empty(len(chunk.batch), ROW)
            own = np.array([codes.setdefault(key, len(codes)) for key in batch.keys], np.int64)
            rows["time"], rows["row"], rows["value"] = batch.times, chunk.rows, batch.values
            rows["code"] = own[batch.codes]
            spool.add(rows)
            tally.read, tally.missing = tally.read + len(batch), tally.missing + chunk.missing
            tally.reject(chunk.rejected)
    return list(codes), None if reading.has_times else now


def _stamped(parts: Iterator[Records], now: int | None) -> Iterator[Records]:
    """Rows with no times of their own go a microsecond apart, from `now`."""
    first = None
    for rows in parts:
        if now is not None:
            first = rows["time"].item(0) if first is None else first
            rows["time"] = now + (rows["time"] - first) // clock.SECOND
        yield rows


def _ask(client: "Client", body: list[Any], notify: bool, tally: SendSummary) -> dict[str, Any]:
    """A dry run shows the file even with no service to ask."""
    if not tally.unreachable_reason:
        try:
            return client.post(body, notify, dry_run=tally.preview is not None)
        except Unavailable as error:
            if not tally.preview:
                raise
            tally.unreachable_reason = str(error).removeprefix("gave up: ")
    return {"accepted": len(body), "rejected": []}


def _add_to_preview(preview: Preview, body: list[Any], answer: dict[str, Any]) -> None:
    refused = {rejection["index"] for rejection in answer["rejected"]}
    kept = [row for i, row in enumerate(body) if i not in refused]
    preview.add(
        Batch.of(*([getattr(row, name) for row in kept] for name in ("series", "time", "value")))
    )
    for series in answer.get("series", ()):
        if series["exists"]:
            newest = series["newest_stored"]
            preview.existing[series["key"]] = newest and timestamps.parse(newest).instant


def _print_preview(preview: Preview, silence: str) -> None:
    view = preview.summary(MAX_SERIES_SHOWN)
    table = Table("series", "count", "first", "last", "first values", "", box=box.SIMPLE_HEAD)
    table.pad_edge, table.columns[1].justify = False, "right"
    for column in table.columns:
        column.overflow = "fold"
    for own in view["series"]:
        values = ", ".join(f"{each['value']:.10g}" for each in own["values"])
        exists = "exists" if own["exists"] else ""
        table.add_row(own["key"], f"{own['count']:,}", own["first"], own["last"], values, exists)
    if view["series_count"] > MAX_SERIES_SHOWN:
        table.add_row(f"and {view['series_count'] - MAX_SERIES_SHOWN:,} more")
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 1000
    console.print(table)
    unasked = [f"whether these series exist was not checked: {silence}"] if silence else []
    for warning in view["warnings"] + unasked:
        flags.stderr.print(f"warning: {warning}", style="yellow")


def _bodies(parts: Iterator[Records], keys: list[str]) -> Iterator[tuple[Records, list[Any]]]:
    """Each is made while the service is busy with the one before."""

    def make() -> tuple[Records, list[Any]] | None:
        if (rows := next(parts, None)) is None:
            return None
        codes, instants, values = (rows[name].tolist() for name in ("code", "time", "value"))
        return rows, list(map(StandardRow, map(keys.__getitem__, codes), instants, values))

    with ThreadPoolExecutor(1) as beside:
        coming = beside.submit(make)
        while made := coming.result():
            coming = beside.submit(make)
            yield made


def _post(
    client: "Client", rows: Records, body: list[Any], notify: bool, tally: SendSummary
) -> None:
    try:
        answer = _ask(client, body, notify, tally)
    except TooLarge:
        if len(rows) == 1:
            raise
        for half in (slice(len(rows) // 2), slice(len(rows) // 2, None)):
            _post(client, rows[half], body[half], notify, tally)
        return
    if tally.preview:
        _add_to_preview(tally.preview, body, answer)
    tally.accepted += answer["accepted"]
    places = rows["row"]
    tally.reject([Rejection(places.item(r["index"]), "", r["detail"]) for r in answer["rejected"]])


def send(
    context: typer.Context,
    file: Annotated[
        Path, typer.Argument(help="CSV, TSV, xlsx, Parquet or JSON; - is standard input.")
    ],
    url: Annotated[
        str, typer.Option(envvar="ALGEDONIC_URL", help="The service.")
    ] = "http://127.0.0.1:8000",
    key: Annotated[
        str | None, typer.Option(envvar="ALGEDONIC_KEY", help="An API key that may ingest.")
    ] = None,
    notify: Annotated[bool, typer.Option(help="Let its alerts page people.")] = False,
    patience: Annotated[
        float, typer.Option(min=0, help="Seconds to keep retrying one request.")
    ] = 30,
    series: flags.Series = None,
    unit: flags.Unit = None,
    timezone: flags.Timezone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    time_unit: flags.TimeUnit = None,
    time_column: flags.TimeColumn = None,
    series_column: flags.SeriesColumn = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be stored, and store nothing.")
    ] = False,
) -> None:
    """Send a file of any size to the service. Its alerts page nobody, unless --notify."""
    from app.cli.client import Client

    options, notes, tally, told = (
        ReadOptions(**flags.select_given(context.params, ReadOptions.model_fields)),
        Notes(),
        SendSummary(preview=Preview() if dry_run else None),
        Notes(),
    )

    def on_retry(cause: str) -> None:
        if cause not in told:
            told.add(cause)
            flags.stderr.print(f"{cause}; retrying", style="yellow")

    client = Client(url, key, 0 if dry_run else patience, on_retry)
    try:
        with progress.bar() as bar, ExternalSorter() as spool:
            keys, now = _read(file, options, notes, spool, tally, bar)
            task = bar.add_task("sending", total=tally.read)
            for rows, body in _bodies(_stamped(spool.sorted_batches(ROWS_PER_REQUEST), now), keys):
                _post(client, rows, body, notify, tally)
                bar.advance(task, len(rows))
    except Refused as error:
        sent = (
            f" ({tally.accepted:,} were accepted; sending it again is harmless)"
            if tally.accepted and not dry_run
            else ""
        )
        raise Refused(f"{file}: {error}{sent}") from None
    print_notes(file, notes, tally.examples, tally.rejected)
    if tally.preview:
        _print_preview(tally.preview, tally.unreachable_reason)
    print(
        f"{tally.accepted:,} {'would be ' * dry_run}accepted in {len(keys):,} series, "
        f"{tally.rejected:,} rejected, {tally.missing:,} missing{'; nothing was stored' * dry_run}"
    )
    raise typer.Exit(not tally.accepted)
