"""Prints the result of `algedonic forecast` as tables and text."""

from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from app.cli import flags

# Fields of `model` that are too long to print. `--format json` includes them.
_OMITTED_FIELDS = {"components", "winner_model", "F", "G", "H", "V", "W", "transition", "C0"}


def _format_value(value: Any, max_items: int | None = 20) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"{name} {_format_value(item)}" for name, item in value.items() if item is not None
        )
    if isinstance(value, list):
        separator = "\n    " if value and isinstance(value[0], dict | str) else " "
        shown = "".join(separator + _format_value(item) for item in value[:max_items])
        return shown + " ..." * (len(value[:max_items]) < len(value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _table(headers: Iterable[str], rows: Iterable[Iterable[Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in headers:
        table.add_column(name, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*(f"{x:.7g}" if isinstance(x, float) else str(x or "") for x in row))
    return table


def _format_first_passage(result: dict[str, Any]) -> str:
    passage, horizon = result["reaches"], len(result["forecast"])

    def when(step: str, time: str) -> str:
        if passage[step] is None:
            return f"beyond step {horizon}"
        return f"step {passage[step]}" + (f" ({passage[time]})" if passage[time] else "")

    chance = f"probability {passage['probability']:.0%} within {horizon} steps"
    if passage["earliest"] is None:
        return f"reaches {passage['value']:g}: {chance}"
    return (
        f"reaches {passage['value']:g}: {when('step', 'time')}; {chance}\n"
        f"    {result['level']:.0%} interval: {when('earliest', 'earliest_time')} "
        f"to {when('latest', 'latest_time')}"
    )


def _multi_state_tables(result: dict[str, Any]) -> list[Table]:
    """Each period's forecast and state probabilities (Hiradate's table 1), then the steps ahead."""
    series, states = result["model"]["series"], result["model"]["states"]
    past = (
        [
            row["time"] or row["period"],
            *row["forecast"].values(),
            *(f"{p:.3f}" for p in row["probabilities"].values()),
        ]
        for row in result["filtered"]
    )
    ahead = ([row["step"], row["time"], *row["mean"].values()] for row in result["forecast"])
    headers = ["period", *(f"{name} forecast" for name in series), *states]
    return [_table(headers, past), _table(["step", "time", *series], ahead)]


def print_result(result: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    if result["method"] == "multi-state":
        console.print(*_multi_state_tables(result))
        console.print(f"changes: {_format_value(result['changes'], None) or 'none'}")
    else:
        headers = ("step", "time", "mean", f"{result['level']:.0%} from", "to")
        console.print(_table(headers, (row.values() for row in result["forecast"])))
    for name, value in result["model"].items():
        if name not in _OMITTED_FIELDS and value != []:
            console.print(f"{name}: {_format_value(value)}")
    if "reaches" in result:
        console.print(_format_first_passage(result), style="bold")
    for warning in result["warnings"]:
        flags.stderr.print(f"warning: {warning}", style="yellow")
