"""What the report says: a file's figures, its incidents with their charts, and every series."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, tostring
from zoneinfo import ZoneInfo

import numpy as np

from app.cli.file_detection import FileResult, Json
from app.cli.report.charts import AlertBand, Axis, strip_chart
from app.cli.report.markup import Child, table, tag
from models.detector.priority import PRIORITIES, highest
from models.detector.wording import duration
from store.alerts.summaries import AlertSummary, incident_sentence

MAX_CHARTED_INCIDENTS, MAX_STRIPS, MAX_SERIES = (
    40,
    8,
    200,
)  # incidents; series of each; series in all
MARGIN_INTERVALS = 150  # intervals shown on each side of an incident
CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
RESOLUTION_LABELS = {
    "returned": "went back",
    "superseded": "overtaken by later changes",
    None: "not back",
}


class ReportedAlert(NamedTuple):
    alert: Json
    summary: AlertSummary
    band: AlertBand


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 or noun == 'series' else 's'}"


def _badge(priority: str) -> Element:
    return tag(f"span.badge.{priority}", priority)


def _priority(items: Sequence[ReportedAlert]) -> str:
    return highest(item.band.priority for item in items)


class _File:
    def __init__(self, number: int, found: FileResult, chosen: dict[str, Any]) -> None:
        self._prefix, self._found, self._chosen = f"file-{number}", found, chosen
        self._axis = Axis(ZoneInfo(chosen["timezone"]) if found.has_times else None)
        places = [self._axis.positions(own) for own in found.series.values()]
        self._span = min(int(p[0]) for p in places), max(int(p[-1]) for p in places)

    @cached_property
    def _items(self) -> list[ReportedAlert]:
        """In order of onset, and without the ways back."""
        items = []
        for alert, said in zip(self._found.alerts, self._found.summaries, strict=True):
            own = self._found.series[said.series]
            at = np.flatnonzero(own.rows == alert["detected_index"])[:1]
            detected = int(self._axis.positions(own)[at][0])
            onset = min(said.onset if said.row is None else said.row, detected)
            title = self._axis.localised(alert["summary"])
            if alert["resolution"] != "recovery":
                items.append(
                    ReportedAlert(alert, said, AlertBand(onset, detected, alert["priority"], title))
                )
        return sorted(items, key=lambda item: (item.summary.onset, item.band.detected))

    def _strip(
        self, key: str, note: Child, span: tuple[int, int], items: list[ReportedAlert]
    ) -> Element:
        own, chosen = self._found.series[key], self._chosen
        is_read = ~np.isin(own.values, chosen["missing"])
        places, values = self._axis.positions(own)[is_read], own.values[is_read]
        if chosen["counter"]:
            rates = np.diff(values) / np.diff(own.times[is_read]) * 1e6
            places, values = places[1:][rates >= 0], rates[rates >= 0]
        marks = [item.band for item in items if item.summary.series == key]
        limits = [chosen[name] for name in ("high", "low") if chosen[name] is not None]
        return strip_chart(
            [tag("b", key), tag("span.soft", note)], places, values, span, marks, limits
        )

    def _charts(self, items: list[ReportedAlert]) -> Element:
        firsts = {item.summary.series: item for item in reversed(items)}
        shown = [firsts[key] for key in dict.fromkeys(i.summary.series for i in items)][:MAX_STRIPS]
        start, end = items[0].band.onset, max(item.band.detected for item in shown)
        step = items[0].summary.interval * 1e6 if self._found.has_times else 1
        margin = round(max(MARGIN_INTERVALS * step, end - start))
        span = max(start - margin, self._span[0]), min(end + margin, self._span[1])
        strips = []
        for item in shown:
            lag = item.band.onset - start
            later = duration(lag / 1e6) if self._found.has_times else _count(lag, "row")
            when = (
                " first" * (len(shown) > 1) if item is shown[0] else f" {later} later" * (lag > 0)
            )
            strips.append(self._strip(item.summary.series, item.summary.verb + when, span, items))
        predictors = {key: None for i in items for key in i.summary.related if key not in firsts}
        for key in list(predictors)[: MAX_STRIPS - len(strips)]:
            strips.append(self._strip(key, "used to predict it", span, []))
        return tag(".strips", strips, self._axis.ticks(*span))

    def _incident(self, number: int, items: list[ReportedAlert], is_charted: bool) -> Element:
        size = _count(len({item.summary.series for item in items}), "series")
        began = self._axis.label(items[0].band.onset)
        rows: Iterable[list[Child]] = (
            [_badge(i.band.priority), i.band.title, RESOLUTION_LABELS[i.alert["resolution"]]]
            for i in items
        )
        return tag(
            "section.card",
            tag("h3", f"{number}. {began}, {size} ", _badge(_priority(items))),
            tag("p", self._axis.localised(incident_sentence([item.summary for item in items]))),
            self._charts(items) if is_charted else None,
            tag(
                "details",
                tag("summary", _count(len(items), "alert")),
                table(["Priority", "What happened", "By the end of the file"], rows),
            ),
            id=f"{self._prefix}-incident-{number}",
        )

    def _contents(self, incidents: list[list[ReportedAlert]]) -> Element:
        rows: Iterable[list[Child]] = (
            [
                tag("a", str(number), href=f"#{self._prefix}-incident-{number}"),
                self._axis.label(items[0].band.onset),
                _badge(_priority(items)),
                f"{items[0].summary.series} {items[0].summary.verb}",
                str(len({item.summary.series for item in items})),
            ]
            for number, items in enumerate(incidents, 1)
        )
        return tag("section.card", table(["", "Began", "Priority", "Moved first", "Series"], rows))

    def _every_series(self) -> Element:
        counts = dict.fromkeys(self._found.series, 0)
        for item in self._items:
            counts[item.summary.series] += 1
        keys = sorted(counts, key=lambda key: -counts[key])[:MAX_SERIES]
        strips = [self._strip(k, _count(counts[k], "alert"), self._span, self._items) for k in keys]
        left_out = len(counts) - len(keys)
        rest = tag("p.soft", f"{left_out:,} quieter ones are not drawn.") if left_out else None
        ticks = (self._axis.ticks(*self._span) for _ in range(2))
        return tag("section.card", tag(".strips", next(ticks), strips, next(ticks)), rest)

    def render(self) -> Child:
        found, axis, chosen = self._found, self._axis, self._chosen
        grouped: dict[str, list[ReportedAlert]] = {}
        for item in self._items:
            grouped.setdefault(item.alert["incident"], []).append(item)
        incidents = list(grouped.values())
        weighty = sorted(incidents, key=lambda own: (PRIORITIES.index(_priority(own)), len(own)))
        charted = {id(own) for own in weighty[-MAX_CHARTED_INCIDENTS:]}
        figures = {
            "Incidents": len(incidents),
            "Alerts": len(self._items),
            "Changes passed over": len(found.suppressed),
            "Series": len(found.series),
            "Observations": sum(len(own.times) for own in found.series.values()),
        }
        zone = f" Times are in {axis.zone}." if axis.zone else " The file has no times."
        return [
            tag("h1", found.path.name),
            tag("p.soft", "From {} to {}.".format(*map(axis.label, self._span)), zone),
            [tag("p", chosen[name]) for name in ("description", "instructions") if chosen[name]],
            tag(
                "dl",
                (tag("div", tag("dt", name), tag("dd", f"{n:,}")) for name, n in figures.items()),
            ),
            tag("h2", "Incidents"),
            self._contents(incidents) if len(incidents) > 1 else None,
            None if incidents else tag("p", "Nothing in this file would have raised an alert."),
            [self._incident(n, own, id(own) in charted) for n, own in enumerate(incidents, 1)],
            tag("h2", "Every series"),
            self._every_series(),
        ]


def render(examined: Sequence[FileResult], settings: dict[str, Any]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=CONTENT_SECURITY_POLICY),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Algedonic: {', '.join(found.path.name for found in examined)}"),
        tag(
            "style",
            Path(__file__).parents[1].with_name("static").joinpath("report.css").read_text(),
        ),
    )
    key = (
        "A shaded band runs from a change's onset to its detection. Each series is judged against "
        "its own record up to that moment, so the start of a file is the least sure. "
        f"Written by Algedonic {version('algedonic')}."
    )
    files = (_File(number, found, settings).render() for number, found in enumerate(examined, 1))
    page = tag("html", head, tag("body", tag("main", files, tag("p.soft", key))), lang="en")
    return "<!doctype html>\n" + tostring(page, encoding="unicode", method="html") + "\n"
