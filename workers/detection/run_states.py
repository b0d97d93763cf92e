"""Reading machines' states, for the setting `active_when`. A state may lie on any shard."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from models.arrays import Bools, Records
from models.detector.active_when import RunStateRule
from models.detector.relations.time_grid import Observed
from store.clock import LATEST, SECOND
from store.services import Services
from store.settings.effective_settings import active_when_of
from store.settings.settings_tree import SettingsTree
from store.timeseries import points, series_registry
from workers.detection.arrival_order import Arrivals

if TYPE_CHECKING:
    from workers.detection.loaded_series import LoadedSeries

READINGS_BEFORE = (
    3  # readings ahead of a span that tell how the state stood, and how often it is sent
)
CACHED_READINGS = 256  # of a state's latest readings, which are enough for all but a backfill
START_UP_INTERVALS = 5  # for which a series may stay silent after its machine has started


def _observed(found: Records, missing: Collection[float]) -> Observed:
    kept = points.without_missing(found, list(missing))
    return np.ascontiguousarray(kept["time"]), np.ascontiguousarray(kept["value"])


def read_spans(
    services: Services, spans: Mapping[RunStateRule, tuple[int, int]]
) -> dict[RunStateRule, Observed]:
    """Enough of each state's readings to tell whether it was on, from one time to another."""
    found, history = {}, services.run_state_history
    with services.database.read() as connection:
        rows = {
            r.key: r for r in series_registry.by_keys(connection, sorted({s.series for s in spans}))
        }
        summaries = history.summaries(connection, list(rows.values()), CACHED_READINGS)
        for switch, (start, end) in spans.items():
            if not (row := rows.get(switch.series)):
                found[switch] = _observed(points.join([]), ())
                continue
            (total, own), start = summaries[row.id], start - round((switch.delay or 0) * SECOND)
            if len(own) < total and own["time"].searchsorted(start) < READINGS_BEFORE:
                before = history.read(connection, row, READINGS_BEFORE, end=start - 1, newest=True)
                [within] = history.between(connection, [(row, start, end)])
                after = history.read(connection, row, 1, end + 1)
                own = points.join([before, within, after])
            first, last = own["time"].searchsorted([start, end + 1])
            missing = (row.applied or {}).get("missing", ())
            found[switch] = _observed(own[max(first - READINGS_BEFORE, 0) : last + 1], missing)
    return found


def read_latest(
    services: Services, switches: Collection[RunStateRule]
) -> dict[RunStateRule, Observed]:
    return read_spans(services, dict.fromkeys(switches, (LATEST, LATEST)))


def while_on(services: Services, own: Records, switch: RunStateRule | None) -> Records:
    """Those of a series' stored points that are to be judged."""
    own = own.compress(own["flags"] & points.IDLE == 0)
    if not (switch and len(own)):
        return own
    state = read_spans(services, {switch: (own["time"].item(0), own["time"].item(-1))})[switch]
    return own.compress(switch.was_on(state, own["time"]))


def are_on(services: Services, filters: "LoadedSeries", rows: Arrivals) -> Bools | None:
    """Whose machine was on, among rows in order of slot. None if every one's was."""
    if not filters.switches:
        return None
    places: dict[RunStateRule, list[slice]] = {}
    arriving = {}
    for slot in filters.switches.keys() & set(rows.slots.tolist()):
        at, switch = slice(*np.searchsorted(rows.slots, [slot, slot + 1])), filters.switches[slot]
        places.setdefault(switch, []).append(at)
        if switch.series == filters.keys[slot]:  # its own state, which is not stored yet
            arriving[switch] = (rows.times[at], rows.values[at])
    spans = {
        switch: (
            min(rows.times.item(at.start) for at in own),
            max(rows.times.item(at.stop - 1) for at in own),
        )
        for switch, own in places.items()
    }
    is_on = np.ones(len(rows.slots), bool)
    for switch, (times, values) in read_spans(services, spans).items() if spans else ():
        if switch in arriving:
            is_older = times < arriving[switch][0][0]
            times = np.append(times[is_older], arriving[switch][0])
            values = np.append(values[is_older], arriving[switch][1])
        for at in places[switch]:
            is_on[at] = switch.was_on((times, values), rows.times[at])
    return None if is_on.all() else is_on


def without_stopped_machines(
    services: Services, tree: SettingsTree, silent: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Those `no_data` alerts that a machine's being off, or only just started, does not explain."""
    switches = [active_when_of(tree.effective("series", alert["series"])) for alert in silent]
    pairs = list(zip(silent, switches, strict=True))
    spans: dict[RunStateRule, tuple[int, int]] = {}
    for alert, switch in pairs:
        if switch:
            since = alert["detected_at"] - round(START_UP_INTERVALS * alert["interval"] * SECOND)
            spans[switch] = (min(since, spans.get(switch, (LATEST,))[0]), LATEST)
    found = read_spans(services, spans) if spans else {}

    def is_excused(alert: dict[str, Any], switch: RunStateRule) -> bool:
        now, run_up = alert["detected_at"], round(START_UP_INTERVALS * alert["interval"] * SECOND)
        return not switch.was_on(found[switch], np.array([now - run_up, now, LATEST])).all()

    return [alert for alert, switch in pairs if not (switch and is_excused(alert, switch))]
