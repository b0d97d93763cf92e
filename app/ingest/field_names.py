"""Recognise the names of table columns and JSON fields, in several languages.

The lists hold names in the form that `normalize` gives.
"""

import re
import unicodedata


def word_list(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TIME_NAMES = word_list(
    "time timestamp datetime date ts ds epoch unixtime timeutc utc localtime timestring zeit "
    "zeitstempel datum fecha hora heure 日時 時刻 日付 年月日 年月 時間 tstamp "
    "createdat recordedat measuredat observedat "
    "receivedat lastchanged lastupdated eventtime sampletime"
)
SERIES_NAMES = word_list(
    "series tag tagname metric key sensor sensorid seriesid tagid uniqueid signal variable name "
    "point channel measurement タグ varname tagpath itemid pointname messstelle messpunkt "
    "entityid entity statisticid"
)
DEVICE_NAMES = word_list(
    "device deviceid devicename deveui machine machineid host hostname station stationid nodeid"
)
VALUE_NAMES = word_list("value val reading y wert valor valeur 値 varvalue messwert")
SUMMARY_NAMES = word_list(
    "total totals subtotal grandtotal sum average avg mean min max minimum maximum summe gesamt "
    "mittelwert promedio moyenne 合計 平均"
)
QUALITY_NAME = re.compile(r"(quality|status|qual|flags?|qualitycode|statuscode)$")
_TIME_WORD = re.compile(r"time|date|datum|zeit|stamp|fecha|hora|heure|epoch|unix|日|時")
# A name that ends in one of these words identifies a thing or a row, and is not a measurement.
_IDENTIFIER_WORDS = word_list(
    "id uid no nr num number serial sn station stn site device logger node channel version eui"
)


def normalize(name: str) -> str:
    """Remove case, punctuation and a unit in brackets: "Flow Rate (l/s)" gives "flowrate"."""
    name = re.sub(r"[(\[].{0,40}?[)\]]", "", unicodedata.normalize("NFKC", name[:200]).lower())
    return re.sub(r"[\W_]", "", name)


def split_words(name: str) -> list[str]:
    """Split "entry_id", "entryId" or "Entry ID" into ["entry", "id"]."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).lower())


def mentions_time(name: str) -> bool:
    return bool(_TIME_WORD.search(name[:200].lower()))


def is_identifier(name: str) -> bool:
    """True for "Station ID", but not for "Station 2", which may be that station's measurement."""
    words = split_words(name)
    return bool(words) and words[-1] in _IDENTIFIER_WORDS and not name.rstrip()[-1].isdigit()


def is_bad_quality(cell: str) -> bool:
    return cell.strip().lower().startswith(("bad", "invalid", "not valid", "schlecht", "ungültig"))
