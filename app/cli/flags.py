"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from store.settings.config import Config

stderr = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)


def _file_option(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Reading files", show_default=False)


DataDir = Annotated[
    Path | None,
    typer.Option(help="Where the embedded queue and SQLite live.", show_default="algedonic-data"),
]
Series = Annotated[str | None, _file_option("The key for a file that holds one unnamed series.")]
Unit = Annotated[str | None, _file_option("Put every series under this unit.")]
Timezone = Annotated[
    str | None, _file_option("The zone of times that name none, such as Asia/Tokyo.")
]
DateOrder = Annotated[str | None, _file_option("dmy, mdy or ymd: how to read 03/04/05.")]
Decimal = Annotated[str | None, _file_option("point or comma: how to read 1,234.")]
TimeUnit = Annotated[
    str | None, _file_option("s, ms, us, ns, excel or year: what a numeric time is.")
]
TimeColumn = Annotated[str | None, _file_option("The time column's name.")]
SeriesColumn = Annotated[
    str | None, _file_option("The columns that name series, between commas; '' for none.")
]
Encoding = Annotated[str | None, _file_option("Such as cp1252 or cp932.")]
Sheet = Annotated[str | None, _file_option("The sheet of a workbook.")]


def select_given(values: dict[str, Any], names: Any) -> dict[str, Any]:
    """Those of a command's parameters that have these names and were set."""
    return {name: values[name] for name in names if values.get(name) is not None}


def load_config(**chosen: Any) -> Config:
    return Config(**select_given(chosen, chosen))
