import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.progress import Progress

from app.cli import flags, forecast_output
from app.cli.loading import LoadedSeries, load
from app.ingest.parsed import quoted
from app.ingest.read_options import ReadOptions
from app.services import forecast_inputs
from models.arrays import Floats, Ints
from models.forecast.options import (
    MAX_HISTORY_STEPS,
    MAX_HORIZON,
    MAX_JOINT_SERIES,
    MAX_VALUES,
    METHODS,
    Limits,
    MultiStateOptions,
    SearchOptions,
)
from models.forecast.preprocessing.time_grid import DEFAULT_HISTORY, history_length
from store.errors import Refused
from workers.runtime import forecasting
from workers.runtime.forecasting import ForecastInput

_OPTION_TYPES = METHODS | {"equation-search": SearchOptions, "multi-state": MultiStateOptions}


def _parse_options(pairs: list[str]) -> dict[str, Any]:
    found = {}
    for pair in pairs:
        name, is_whole, value = pair.partition("=")
        if not is_whole:
            raise Refused(f"--set {pair}: write NAME=VALUE")
        found[name] = value
        with suppress(ValueError):
            found[name] = json.loads(value)
    return found


def _pick_series(series: dict[str, LoadedSeries], name: str | None) -> LoadedSeries:
    if name is None and len(series) == 1:
        return next(iter(series.values()))
    if name not in series:
        cause = "the file has several series" if name is None else f"there is no series {name!r}"
        raise Refused(f"{cause}; --series takes one of {quoted(', '.join(series))}")
    return series[name]


def _search(order: ForecastInput, options: SearchOptions) -> dict[str, Any]:
    with Progress(
        console=flags.stderr, transient=True, disable=not flags.stderr.is_terminal
    ) as bar:
        task = bar.add_task("searching", total=1)
        return forecasting.search(order, options, lambda share: bar.update(task, completed=share))


def _pick_joint_series(
    columns: dict[str, LoadedSeries], names: str | None
) -> dict[str, LoadedSeries]:
    """The series that one multi-state filter observes."""
    chosen = list(columns) if names is None else [names] if names in columns else names.split(",")
    if len(chosen) > MAX_JOINT_SERIES:
        raise Refused(
            f"the filter takes at most {MAX_JOINT_SERIES} series; name them with --series a,b"
        )
    return {name: _pick_series(columns, name) for name in chosen}


def forecast(
    context: typer.Context,
    method: Annotated[str, typer.Argument(help=", ".join(_OPTION_TYPES))],
    file: Annotated[
        Path, typer.Argument(help="CSV, TSV, xlsx, Parquet or JSON; - is standard input.")
    ],
    series: Annotated[
        str | None,
        typer.Option(help="Which of the file's series; several, as a,b, for multi-state."),
    ] = None,
    horizon: Annotated[int, typer.Option(min=1, max=MAX_HORIZON, help="Steps ahead.")] = 10,
    level: Annotated[
        float, typer.Option(min=0.01, max=0.9999, help="The interval's probability.")
    ] = 0.9,
    history: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=MAX_HISTORY_STEPS,
            help="Use the newest this many.",
            show_default="2000, or eight weeks to find cycles in",
        ),
    ] = None,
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
    floor: Annotated[
        float | None, typer.Option(help="The least possible value; 0 if it was never negative.")
    ] = None,
    ceiling: Annotated[float | None, typer.Option(help="The greatest possible value.")] = None,
    until: Annotated[float | None, typer.Option(help="Tell when this value is reached.")] = None,
) -> None:
    """Forecast a series in a file, with no server. Regressors may name the file's other series."""
    if method not in _OPTION_TYPES:
        raise Refused(f"there is no method {method!r}; choose from {', '.join(_OPTION_TYPES)}")
    chosen = flags.select_given(context.params, Limits.model_fields) | _parse_options(set_ or [])
    names = [name for name in chosen if name in Limits.model_fields and method != "multi-state"]
    limits = Limits(**{name: chosen.pop(name) for name in names})
    options = _OPTION_TYPES[method](**chosen)
    columns, has_times = load(
        file,
        ReadOptions(
            **flags.select_given(context.params, set(ReadOptions.model_fields) - {"series"})
        ),
    )
    joined = _pick_joint_series(columns, series) if isinstance(options, MultiStateOptions) else {}
    own = next(iter(joined.values())) if joined else _pick_series(columns, series)
    used = history_length(own.times if has_times else None, options, history)
    order, grid = forecast_inputs.from_observations(
        own.times[-used:], own.values[-used:], horizon, level, timezone or "UTC"
    )
    if len(own.times) > used:
        order.notes.append(f"only the newest {used} observations were used; see --history")
    order.times = order.times if has_times else None
    order.recent = min(history or DEFAULT_HISTORY, MAX_VALUES)
    order.set_limits(limits)

    def lookup(name: str, start: int, end: int) -> tuple[Ints, Floats]:
        return _pick_series(columns, name)[:2]

    forecast_inputs.fill_regressors(options, order, grid, lookup)
    if isinstance(options, SearchOptions):
        answer = _search(order, options)
    elif isinstance(options, MultiStateOptions):
        placed = {
            name: grid.resample(*each[:2], 1 - len(order.y), 1) for name, each in joined.items()
        }
        listed = {name: forecast_inputs.to_nullable_list(values) for name, values in placed.items()}
        answer = forecasting.multi_state(order, listed, options)
    else:
        answer = forecasting.forecast(method, order, options)
    if format == "json":
        print(json.dumps(answer))
    else:
        forecast_output.print_result(answer)
