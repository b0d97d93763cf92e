import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from app import orders
from app.cli import flags
from app.cli.loading import Loaded, load
from app.formats.parsed import Options, quoted
from models.arrays import Floats, Ints
from models.forecast.options import METHODS, MOST_HORIZON, MOST_VALUES, SearchOptions
from store.errors import Refused
from workers import forecasting

_KINDS = METHODS | {"equation-search": SearchOptions}


def _chosen(pairs: list[str]) -> dict[str, Any]:
    found = {}
    for pair in pairs:
        name, is_whole, value = pair.partition("=")
        if not is_whole:
            raise Refused(f"--set {pair}: write NAME=VALUE")
        found[name] = value
        with suppress(ValueError):
            found[name] = json.loads(value)
    return found


def _column(series: dict[str, Loaded], name: str | None) -> Loaded:
    if name is None and len(series) == 1:
        return next(iter(series.values()))
    if name not in series:
        cause = "the file has several series" if name is None else f"there is no series {name!r}"
        raise Refused(f"{cause}; --series takes one of {quoted(', '.join(series))}")
    return series[name]


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_short(each)}" for name, each in value.items())
    if isinstance(value, list):
        separator = "\n    " if value and isinstance(value[0], dict | str) else " "
        return "".join(separator + _short(each) for each in value[:12]) + " ..." * (len(value) > 12)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _print_table(answer: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in ("step", "time", "mean", f"{answer['level']:.0%} from", "to"):
        table.add_column(name, justify="right")
    for row in answer["forecast"]:
        table.add_row(
            str(row["step"]),
            row["time"] or "",
            *(f"{row[n]:.7g}" for n in ("mean", "lower", "upper")),
        )
    console.print(table)
    for name, value in answer["model"].items():
        if name not in ("components", "winner_model"):
            console.print(f"{name}: {_short(value)}")
    for warning in answer["warnings"]:
        flags.errors.print(f"warning: {warning}", style="yellow")


def forecast(
    context: typer.Context,
    method: Annotated[str, typer.Argument(help=", ".join(_KINDS))],
    file: Annotated[Path, typer.Argument(help="CSV, TSV, xlsx or JSON; - is standard input.")],
    series: Annotated[str | None, typer.Option(help="Which of the file's series.")] = None,
    horizon: Annotated[int, typer.Option(min=1, max=MOST_HORIZON, help="Steps ahead.")] = 10,
    level: Annotated[
        float, typer.Option(min=0.01, max=0.9999, help="The interval's probability.")
    ] = 0.9,
    history: Annotated[
        int, typer.Option(min=2, max=MOST_VALUES, help="Use the newest this many.")
    ] = 2000,
    set_: Annotated[
        list[str] | None,
        typer.Option("--set", "-s", help="A method's option, as NAME=VALUE or NAME=JSON."),
    ] = None,
    format: Annotated[
        Literal["table", "json"], typer.Option(help="JSON is the API's answer.")
    ] = "table",
    timezone: flags.Timezone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    time_unit: flags.TimeUnit = None,
    time_column: flags.TimeColumn = None,
    series_column: flags.SeriesColumn = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
) -> None:
    """Forecast a series in a file, with no server. Regressors may name the file's other series."""
    if method not in _KINDS:
        raise Refused(f"there is no method {method!r}; choose from {', '.join(_KINDS)}")
    options = _KINDS[method](**_chosen(set_ or []))
    columns, has_times = load(
        file, Options(**flags.given(context.params, set(Options.model_fields) - {"series"}))
    )
    own = _column(columns, series)
    order, grid = orders.from_timed(
        own.times[-history:], own.values[-history:], horizon, level, timezone or "UTC"
    )
    if len(own.times) > history:
        order.notes.append(f"only the newest {history} observations were used; see --history")
    order.times = order.times if has_times else None

    def lookup(name: str, start: int, end: int) -> tuple[Ints, Floats]:
        return _column(columns, name)[:2]

    orders.fill_regressors(options, order, grid, lookup)
    if isinstance(options, SearchOptions):
        with Progress(
            console=flags.errors, transient=True, disable=not flags.errors.is_terminal
        ) as bar:
            task = bar.add_task("searching", total=1)
            answer = forecasting.search(
                order, options, lambda share: bar.update(task, completed=share)
            )
    else:
        answer = forecasting.forecast(method, order, options)
    if format == "json":
        print(json.dumps(answer))
    else:
        _print_table(answer)
