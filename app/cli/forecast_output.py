"""Printing a forecast for a person to read."""

from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from app.cli import flags

_TOO_LONG = {"components", "winner_model", "F", "G", "H", "V", "W", "transition", "C0"}


def _format_value(value: Any, most: int | None = 20) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"{name} {_format_value(each)}" for name, each in value.items() if each is not None
        )
    if isinstance(value, list):
        separator = "\n    " if value and isinstance(value[0], dict | str) else " "
        shown = "".join(separator + _format_value(each) for each in value[:most])
        return shown + " ..." * (len(value[:most]) < len(value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _table(heads: Iterable[str], rows: Iterable[Iterable[Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in heads:
        table.add_column(name, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*(f"{x:.7g}" if isinstance(x, float) else str(x or "") for x in row))
    return table


def _format_first_passage(answer: dict[str, Any]) -> str:
    reach, horizon = answer["reaches"], len(answer["forecast"])

    def when(step: str, time: str) -> str:
        if reach[step] is None:
            return f"beyond step {horizon}"
        return f"step {reach[step]}" + (f" ({reach[time]})" if reach[time] else "")

    chance = f"probability {reach['probability']:.0%} within {horizon} steps"
    if reach["earliest"] is None:
        return f"reaches {reach['value']:g}: {chance}"
    return (
        f"reaches {reach['value']:g}: {when('step', 'time')}; {chance}\n"
        f"    {answer['level']:.0%} interval: {when('earliest', 'earliest_time')} "
        f"to {when('latest', 'latest_time')}"
    )


def _multi_state_tables(answer: dict[str, Any]) -> list[Table]:
    """The paper's table 1: each period's forecast and state probabilities; then what is ahead."""
    series, states = answer["model"]["series"], answer["model"]["states"]
    past = (
        [
            row["time"] or row["period"],
            *row["forecast"].values(),
            *(f"{p:.3f}" for p in row["probabilities"].values()),
        ]
        for row in answer["filtered"]
    )
    ahead = ([row["step"], row["time"], *row["mean"].values()] for row in answer["forecast"])
    heads = ["period", *(f"{name} forecast" for name in series), *states]
    return [_table(heads, past), _table(["step", "time", *series], ahead)]


def print_result(result: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    if result["method"] == "multi-state":
        console.print(*_multi_state_tables(result))
        console.print(f"changes: {_format_value(result['changes'], None) or 'none'}")
    else:
        heads = ("step", "time", "mean", f"{result['level']:.0%} from", "to")
        console.print(_table(heads, (row.values() for row in result["forecast"])))
    for name, value in result["model"].items():
        if name not in _TOO_LONG and value != []:
            console.print(f"{name}: {_format_value(value)}")
    if "reaches" in result:
        console.print(_format_first_passage(result), style="bold")
    for warning in result["warnings"]:
        flags.stderr.print(f"warning: {warning}", style="yellow")
