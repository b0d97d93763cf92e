import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.table import Table

from app import replay
from app.cli import flags
from app.cli.loading import load
from app.formats.parsed import Options
from models.filter.settings import FilterSettings
from store.alert_view import pair
from store.errors import Refused
from store.series_settings import FilterChoices


def _filter(text: str, default: str | bool = False) -> Any:
    return typer.Option(help=text, rich_help_panel="The filter", show_default=default)


def _alerts(path: Path, options: Options, settings: FilterSettings) -> list[dict[str, Any]]:
    series, has_times = load(path, options)
    found = []
    for key, own in series.items():
        for change in replay.changes(own.times, own.values, settings):
            onset, detected = own.rows[
                np.searchsorted(own.times, [change.onset, change.detected])
            ].tolist()
            alert = {
                "file": str(path),
                **replay.view(key, change),
                "onset_index": onset,
                "detected_index": detected,
            }
            if not has_times:
                alert["summary"] = alert["summary"].replace(alert["onset"], f"row {onset}")
                alert["onset"] = alert["detected_at"] = None
            found.append((change.detected, alert))
    return [alert for _, alert in sorted(found, key=lambda pair: pair[0])]


def _print_table(path: Path, alerts: list[dict[str, Any]]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 1000
    if not alerts:
        console.print(f"{path}: no step or slope change")
        return
    table = Table(title=str(path), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for name in ("series", "kind", "onset", "row", "delay", "from", "to", "probability"):
        table.add_column(
            name,
            justify="left" if name in ("series", "kind", "onset") else "right",
            overflow="fold",
        )
    for a in alerts:
        rows = (str(a["onset_index"]), str(abs(a["detected_index"] - a["onset_index"])))
        table.add_row(
            a["series"],
            a["kind"],
            a["onset"] or "",
            *rows,
            *pair(a["before"], a["after"]),
            f"{a['probability']:.3f}",
        )
    console.print(table)


def detect(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(help="CSV, TSV, xlsx or JSON; - is standard input.")
    ],
    format: Annotated[
        Literal["table", "jsonl"], typer.Option(help="How to print alerts.")
    ] = "table",
    threshold: Annotated[float | None, _filter("Alert at this probability.", "0.95")] = None,
    direction: Annotated[str | None, _filter("both, up or down.", "both")] = None,
    min_change: Annotated[
        float | None, _filter("Ignore smaller moves, in the series' units.")
    ] = None,
    counter: Annotated[bool, _filter("Watch the rise a second; a reset is no change.")] = False,
    preset: Annotated[str | None, _filter("auto, harrison-stevens or hiradate.", "auto")] = None,
    variance: Annotated[float | None, _filter("A classic preset's V.", "from the first 20")] = None,
    timezone: Annotated[
        str | None, _filter("The zone of shifts and of zone-less times.", "UTC")
    ] = None,
    series: flags.Series = None,
    unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    time_unit: flags.TimeUnit = None,
    time_column: flags.TimeColumn = None,
    series_column: flags.SeriesColumn = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
) -> None:
    """Find steps and slope changes in files, with the service's own filter and no server."""
    options = Options(**flags.given(context.params, Options.model_fields))
    chosen = FilterChoices(**flags.given(context.params, FilterChoices.model_fields))
    settings, has_failed = FilterSettings(**chosen.model_dump(exclude_none=True)), False
    for path in files:
        try:
            alerts = _alerts(path, options, settings)
        except Refused as error:
            flags.errors.print(f"algedonic: {error}")
            has_failed = True
            continue
        if format == "table":
            _print_table(path, alerts)
        else:
            for alert in alerts:
                print(json.dumps(alert))
    raise typer.Exit(has_failed)
