"""One file through the detector."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from app.cli import progress
from app.cli.loading import LoadedSeries, load
from app.ingest.read_options import ReadOptions
from app.services import replay
from models.detector.active_when import RunStateRule
from models.detector.findings import Change
from store.alerts.summaries import AlertSummary
from store.errors import Refused
from store.settings.effective_settings import active_when_of, filter_settings_of, limits_of

Json = dict[str, Any]


class FileResult(NamedTuple):
    """Alerts, and the changes that raised none, each in order of detection."""

    path: Path
    series: dict[str, LoadedSeries]
    has_times: bool
    alerts: list[Json]
    summaries: list[AlertSummary]  # one for each alert
    suppressed: list[Json]


def parse_active_when(text: str) -> Any:
    """From `running>0.5`, or the setting's own JSON."""
    if text.lstrip().startswith("{"):
        try:
            return json.loads(text)
        except ValueError as error:
            raise Refused(f"--active-when: is not JSON: {error}") from None
    if not (found := re.fullmatch(r"\s*(.+?)\s*([<>])\s*([^<>=]+?)\s*", text)):
        raise Refused(f"--active-when: {text!r} is not like 'running>0.5' or 'level<80'")
    return {"series": found[1], "above" if found[2] == ">" else "below": found[3]}


def _run_state_rule(
    path: Path, chosen: Json, keys: list[str], unit: str | None
) -> RunStateRule | None:
    if not (switch := active_when_of(chosen)):
        return None
    for key in (switch.series, f"{unit}/{switch.series}"):
        if key in keys:
            return switch._replace(series=key)
    known = ", ".join(map(repr, keys[:10])) + ", ..." * (len(keys) > 10)
    raise Refused(f"{path}: --active-when names {switch.series!r}, but the series are {known}")


def detect_in_file(path: Path, options: ReadOptions, chosen: replay.Chosen) -> FileResult:
    from models.detector.replay import (
        whole_series,  # brings in numba, which other commands do without
    )

    series, has_times = load(path, options)
    keys, rows = list(series), list(series.values())
    observed = {key: (own.times, own.values) for key, own in series.items()}
    switch = _run_state_rule(path, chosen, keys, options.unit)
    with progress.bar() as bar:
        task = bar.add_task("examining", total=1.0)
        alerts, passed_over = whole_series.find_alerts(
            observed, filter_settings_of(chosen), limits_of(chosen), switch,
            lambda share: bar.update(task, completed=share),
        )  # fmt: skip

    def place(change: Change) -> tuple[int | None, Json]:
        own = rows[change.slot]
        at = own.times.searchsorted([change.onset, change.detected])
        onset, detected = own.rows.take(at, mode="clip").tolist()
        return None if has_times else onset, {"onset_index": onset, "detected_index": detected}

    found, file = FileResult(path, series, has_times, [], [], []), {"file": str(path)}
    for verdict in passed_over:
        row, indexes = place(verdict.change)
        view = replay.suppressed_change_view(keys[verdict.change.slot], verdict, row)
        found.suppressed.append(file | view | indexes)
    for alert in alerts:
        c, (row, indexes) = alert.change, place(alert.change)
        found.alerts.append(file | replay.alert_view(keys, alert, row, chosen) | indexes)
        found.summaries.append(
            replay.summary_of(keys[c.slot], c, [keys[i] for i in c.related], row, chosen)
        )
    return found
