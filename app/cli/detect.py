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
from models.judge.findings import Change
from store.alert_view import pair
from store.errors import Refused
from store.series_settings import FilterChoices

Json = dict[str, Any]
_NUMBERS = ("row", "delay", "from", "to", "incident")


def _filter(text: str, default: str | bool = False, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="The filter", show_default=default, **more)


def _examine(path: Path, options: Options, settings: FilterSettings, untold: bool) -> list[Json]:
    """A file's alerts, or else the changes that raised none, in order of detection."""
    from models.judge.plant import examine  # brings in numba, which other commands do without

    series, has_times = load(path, options)
    keys, rows = list(series), list(series.values())
    alerts, passed_over = examine({k: (s.times, s.values) for k, s in series.items()}, settings)

    def place(change: Change) -> tuple[int | None, Json]:
        own = rows[change.slot]
        at = np.searchsorted(own.times, [change.onset, change.detected])
        onset, detected = own.rows.take(at, mode="clip").tolist()
        return None if has_times else onset, {"onset_index": onset, "detected_index": detected}

    found = []
    for verdict in passed_over if untold else ():
        row, indexes = place(verdict.change)
        found.append(replay.untold_view(keys[verdict.change.slot], verdict, row) | indexes)
    for alert in () if untold else alerts:
        row, indexes = place(alert.change)
        found.append(replay.alert_view(keys, alert, row) | indexes)
    return [{"file": str(path), **item} for item in found]


def _cells(item: Json, incidents: dict[str, int]) -> dict[str, str]:
    sizes = item["rate"] or item
    before, after = pair(sizes["before"], sizes["after"])
    cells = {
        "series": item["series"],
        "kind": item["kind"],
        "onset": item["onset"] or "",
        "row": str(item["onset_index"]),
        "delay": str(abs(item["detected_index"] - item["onset_index"])),
        "from": before,
        "to": f"{after} per {sizes['per']}" if item["rate"] else after,
    }
    if "reason" in item:
        return cells | {"why not told": item["explanation"]}
    note = "the way back" if item["resolution"] == "recovery" else item["unusual"]
    return cells | {
        "incident": str(incidents.setdefault(item["incident"], len(incidents) + 1)),
        "how unusual": note + (f" ({', '.join(item['related'])})" if item["related"] else ""),
    }


def _print_table(path: Path, items: list[Json], nothing: str) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 1000
    if not items:
        console.print(f"{path}: {nothing}")
        return
    incidents: dict[str, int] = {}
    rows = [_cells(item, incidents) for item in items]
    table = Table(title=str(path), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for name in rows[0]:
        table.add_column(name, justify="right" if name in _NUMBERS else "left", overflow="fold")
    for row in rows:
        table.add_row(*row.values())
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
    missing: Annotated[
        list[str] | None,
        _filter("Values that mean no reading, between commas: --missing=-127.", metavar="VALUES"),
    ] = None,
    wraps: Annotated[
        float | None, _filter("Where an angle or a counter comes round to 0, such as 360.")
    ] = None,
    untold: Annotated[
        bool, typer.Option("--untold", help="Print the changes that raised no alert, and why.")
    ] = False,
) -> None:
    """Find faults in files, with the service's own detector and no server."""
    options = Options(**flags.given(context.params, Options.model_fields))
    given = flags.given(context.params, FilterChoices.model_fields)
    given["missing"] = [mark for marks in missing or () for mark in marks.split(",")]
    settings = FilterSettings(**FilterChoices(**given).model_dump(exclude_none=True))
    has_failed = False
    for path in files:
        try:
            items = _examine(path, options, settings, untold)
        except Refused as error:
            flags.errors.print(f"algedonic: {error}")
            has_failed = True
            continue
        if format == "table":
            _print_table(path, items, "no change was passed over" if untold else "no alert")
        else:
            for item in items:
                print(json.dumps(item))
    raise typer.Exit(has_failed)
