import json
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from app.cli import flags
from app.cli.file_detection import FileResult, detect_in_file, parse_active_when
from app.cli.report import page
from app.ingest.read_options import ReadOptions
from store.alerts.summaries import format_pair
from store.errors import Refused
from store.settings.effective_settings import DEFAULT_SETTINGS
from store.settings.overrides import SettingsOverrides

Json = dict[str, Any]
_NUMBERS = ("row", "delay", "from", "to", "incident")


def _filter(text: str, default: str | bool = False, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="The filter", show_default=default, **more)


def _alerts(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Alerts", show_default=False, **more)


def _cells(item: Json, incidents: dict[str, int]) -> dict[str, str]:
    sizes = item["rate"] or item
    before, after = format_pair(sizes["before"], sizes["after"])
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
    note = "the way back" if item["resolution"] == "recovery" else item["unusual"] or ""
    return cells | {
        "incident": str(incidents.setdefault(item["incident"], len(incidents) + 1)),
        "priority": item["priority"],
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
        list[Path], typer.Argument(help="CSV, TSV, xlsx, Parquet or JSON; - is standard input.")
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
    report: Annotated[
        Path | None,
        typer.Option(help="Also write one HTML page of incidents and charts.", dir_okay=False),
    ] = None,
    high: Annotated[float | None, _alerts("Alert when a reading is above this.")] = None,
    low: Annotated[float | None, _alerts("Alert when a reading is below this.")] = None,
    deadband: Annotated[float | None, _alerts("How far inside a limit ends its alert.")] = None,
    active_when: Annotated[
        str | None, _alerts("Judge only while a column says so: 'running>0.5'.", metavar="RULE")
    ] = None,
    priority: Annotated[str | None, _alerts("low, medium or high, for every alert.")] = None,
    units: Annotated[str | None, _alerts("Of measurement, such as °C.")] = None,
    description: Annotated[str | None, _alerts("What the series measure.")] = None,
    instructions: Annotated[str | None, _alerts("What to do on an alert.")] = None,
) -> None:
    """Find faults in files, with the service's own detector and no server."""
    options = ReadOptions(**flags.select_given(context.params, ReadOptions.model_fields))
    given = flags.select_given(context.params, SettingsOverrides.model_fields)
    given["missing"] = [mark for marks in missing or () for mark in marks.split(",")]
    given["active_when"] = active_when and parse_active_when(active_when)
    chosen = DEFAULT_SETTINGS | SettingsOverrides(**given).model_dump(exclude_none=True)
    if report and report.exists() and any(f.exists() and report.samefile(f) for f in files):
        raise Refused(f"--report {report} would overwrite a file that is being read")
    has_failed, examined = False, list[FileResult]()
    for path in files:
        try:
            found = detect_in_file(path, options, chosen)
        except Refused as error:
            flags.stderr.print(f"algedonic: {error}")
            has_failed = True
            continue
        items = found.suppressed if untold else found.alerts
        examined += [found] if report else []
        if format == "table":
            _print_table(path, items, "no change was passed over" if untold else "no alert")
        else:
            for item in items:
                print(json.dumps(item))
    if report and examined:
        report.write_text(page.render(examined, chosen), encoding="utf-8", errors="replace")
        flags.stderr.print(f"wrote {report}")
    raise typer.Exit(has_failed)
