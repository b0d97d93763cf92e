"""What a table's names and cells say that they are."""

import re
import unicodedata
from collections import Counter

from app.formats import numbers, times
from app.formats.grids import Line

NUMBER, DATE, CLOCK, TEXT, EMPTY = "number", "date", "clock", "text", "empty"


def words_in(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TIME_NAMES = words_in(
    "time timestamp datetime date ts ds epoch unixtime timeutc utc localtime timestring zeit "
    "zeitstempel datum fecha hora heure 日時 時刻 日付 年月日 年月 時間"
)
SERIES_NAMES = words_in(
    "series tag tagname metric key sensor sensorid seriesid tagid uniqueid signal variable name "
    "point channel measurement タグ varname tagpath itemid pointname messstelle messpunkt"
)
VALUE_NAMES = words_in("value val reading y wert valor valeur 値 varvalue messwert")
SUMMARY_NAMES = words_in(
    "total totals subtotal grandtotal sum average avg mean min max minimum maximum summe gesamt "
    "mittelwert promedio moyenne 合計 平均"
)
QUALITY = re.compile(r"(quality|status|qual|flags?|qualitycode|statuscode)$")


def plain(name: str) -> str:
    """A header as it is compared: no case, punctuation or bracketed unit."""
    name = re.sub(r"[(\[].{0,40}?[)\]]", "", unicodedata.normalize("NFKC", name[:200]).lower())
    return re.sub(r"[\W_]", "", name)


def kind_of(cell: str) -> str:
    if numbers.style_of(cell) is not None:
        return NUMBER
    if numbers.is_missing(cell):
        return EMPTY
    if times.is_clock(cell):
        return CLOCK
    return DATE if times.looks_like_date(cell) else TEXT


def commonest(cells: list[str]) -> str:
    filled = [cell for cell in cells if not numbers.is_missing(cell)]
    counts = Counter(map(kind_of, filled[:: max(len(filled) // 20, 1)]))
    return max(counts, key=lambda kind: (counts[kind], kind != TEXT), default=EMPTY)


def columns_of(lines: list[Line], width: int) -> list[list[str]]:
    padded = (line.cells[:width] + [""] * (width - len(line.cells)) for line in lines)
    return [list(column) for column in zip(*padded, strict=True)] or [[] for _ in range(width)]


def is_bad_quality(cell: str) -> bool:
    return cell.strip().lower().startswith("bad")
