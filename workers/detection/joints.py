"""Computes the residual series of each joint from the stored observations of its members.

The members may be on different shards, so this reads what their workers have committed. The
residuals are queued like any other observations, before the joint's progress is saved. After a
crash the same residuals are computed again, and are dropped as repeats.
"""

import logging

import numpy as np

from models.arrays import Bools, Floats, Ints, Records
from models.detector.relations.joint import Joint
from store.clock import EARLIEST
from store.db.database import Connection
from store.paths import residual_keys
from store.queue.batch import Batch, Entry
from store.queue.health_board import HealthProblem
from store.queue.key_list import SeriesKeyList
from store.queue.partitioning import partition_by_shard
from store.services import Services
from store.settings.settings_tree import SettingsTree
from store.timeseries import joints, points, series_registry
from store.timeseries.history import History
from store.timeseries.joints import JointRow
from workers.detection import quarantine
from workers.runtime import logs

log = logging.getLogger(__name__)

BATCH_SIZE = 20_000
INITIAL_HISTORY = 5_000  # how many stored observations a new joint learns from
MAX_AGE_INTERVALS = 3  # a member's last value is used for this many of the member's intervals
_LOOK_BACK = 8  # observations read from before a batch, to find each member's value at its start


def update_all(services: Services) -> None:
    """Advance each joint by one batch. A joint that fails does not stop the others."""
    with services.database.read() as connection:
        declared = joints.in_unit(connection, "")
    tree = SettingsTree()
    for joint in declared:
        try:
            _update_joint(services, tree, joint)
        except Exception as error:
            if quarantine.is_outage(error):
                services.check()  # raises if the outage is real, and not this joint's fault
            text = f"the joint {joint.key} cannot be computed: {logs.summarize_error(error)}"
            if services.board.post(joint.id, HealthProblem("joint", text, joint.key)):
                log.exception("%s", text)
        else:
            services.board.clear(joint.id)


def _update_joint(services: Services, tree: SettingsTree, joint: JointRow) -> None:
    with services.database.read() as connection:
        if not (batch := _read_next_batch(connection, services.history, joint)):
            return
        tree.refresh(connection)
    members, last_time = batch
    members = [
        points.without_missing(observations, tree.effective("series", key)["missing"])
        for observations, key in zip(members, joint.members, strict=True)
    ]
    model = Joint.load(joint.state) if joint.state else Joint.new(len(members))
    if all(len(observations) for observations in members):
        times, values, is_backfill = align(members)
        _queue_residuals(services, joint, times, model.residuals(values), is_backfill)
    with services.database.write() as connection:
        joints.save_progress(connection, joint, last_time, model.save())


def _read_next_batch(
    connection: Connection, history: History, joint: JointRow
) -> tuple[list[Records], int] | None:
    """Each member's next observations, and the time at which they end. None if there are none."""
    by_key = {row.key: row for row in series_registry.by_keys(connection, joint.members)}
    if len(by_key) < len(joint.members):
        return None
    first, *others = rows = [by_key[key] for key in joint.members]
    summaries = history.summaries(connection, rows, keep=1).values()
    if not all(len(summary.tail) for summary in summaries):
        return None
    # Once every member has passed a time, any further observation before that time is late.
    end = min(int(summary.tail["time"][-1]) for summary in summaries)
    if joint.last_time is None:
        leading = history.read(connection, first, INITIAL_HISTORY, EARLIEST, end, newest=True)
    else:
        leading = history.read(connection, first, BATCH_SIZE, joint.last_time + 1, end)
    if not len(leading):
        return None
    start, end = int(leading["time"][0]), int(leading["time"][-1])
    members = [points.evaluated(leading)]
    spans = [(row, start, end) for row in others]
    for row, during in zip(others, history.between(connection, spans), strict=True):
        before = history.read(connection, row, _LOOK_BACK, EARLIEST, start - 1, newest=True)
        members.append(points.evaluated(points.join([before, during])))
    return members, end


def align(members: list[Records]) -> tuple[Ints, Floats, Bools]:
    """Make a table with a row for each observation of the first member.

    Return the times, each member's latest value at those times, and whether a row has a value from
    a backfill. Rows in which a value is too old are left out.
    """
    times = members[0]["time"]
    rows, is_fresh = np.zeros((len(times), len(members))), np.ones(len(times), bool)
    is_backfill = np.zeros(len(times), bool)
    for column, member in enumerate(members):
        latest = np.searchsorted(member["time"], times, "right") - 1
        age = times - member["time"][latest]
        interval = member["time"][latest] - member["time"][np.maximum(latest - 1, 0)]
        rows[:, column] = member["value"][latest]
        is_backfill |= member["flags"][latest] & points.QUIET > 0
        is_fresh &= (latest >= 0) & (age <= MAX_AGE_INTERVALS * interval)
    return times[is_fresh], rows[is_fresh], is_backfill[is_fresh]


def _queue_residuals(
    services: Services, joint: JointRow, times: Ints, residuals: Floats, is_backfill: Bools
) -> None:
    """Residuals from a backfill, or from before the joint was created, notify nobody."""
    rows, columns = np.nonzero(np.isfinite(residuals))
    keys = SeriesKeyList(residual_keys(joint.key, joint.members))
    batch = Batch(keys, columns, times[rows], residuals[rows, columns])
    is_live = (batch.times > joint.quiet_until) & ~is_backfill[rows]
    for selected, notify in ((~is_live, False), (is_live, True)):
        if selected.any():
            entry = Entry(batch.select(selected), services.clock(), notify)
            services.queue.push(partition_by_shard(entry))
