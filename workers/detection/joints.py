"""Joint series, live: members' stored observations in, a series for each residual out.

Members may lie on different shards, so this reads what their workers have committed. Residuals
are queued before the cursor moves: after a crash they are computed again, the same, and dropped
as repeats.
"""

import logging

import numpy as np
import sqlalchemy as sa

from models.arrays import Bools, Floats, Ints, Records
from models.detector.relations.joint import Joint
from store.clock import EARLIEST
from store.db.database import Row
from store.db.tables import joints
from store.paths import residual_keys
from store.queue import partitioning
from store.queue.batch import Batch, Entry
from store.queue.health_board import HealthProblem
from store.queue.key_list import SeriesKeyList
from store.services import Services
from store.settings.settings_tree import SettingsTree
from store.timeseries import points, series_registry
from workers.detection import quarantine
from workers.runtime import logs

log = logging.getLogger(__name__)

BATCH_SIZE = 20_000
INITIAL_HISTORY = 5_000  # observations of stored history that a new joint learns from
MAX_AGE_INTERVALS = 3  # a member's last value stands in for this many of its own intervals


def align(members: list[Records]) -> tuple[Ints, Floats, Bools]:
    """The first member's times, each member's latest value then, and whether any is a backfill.

    Rows with a stale value are left out.
    """
    times = members[0]["time"]
    rows, fresh = np.zeros((len(times), len(members))), np.ones(len(times), bool)
    is_quiet = np.zeros(len(times), bool)
    for i, own in enumerate(members):
        at = np.searchsorted(own["time"], times, "right") - 1
        age = times - own["time"][at]
        interval = own["time"][at] - own["time"][np.maximum(at - 1, 0)]
        rows[:, i] = own["value"][at]
        is_quiet |= own["flags"][at] & points.QUIET > 0
        fresh &= (at >= 0) & (age <= MAX_AGE_INTERVALS * interval)
    return times[fresh], rows[fresh], is_quiet[fresh]


def _update_joint(services: Services, tree: SettingsTree, joint: Row) -> None:
    history = services.history
    with services.database.read() as connection:
        found = {row.key: row for row in series_registry.by_keys(connection, joint.members)}
        if len(found) < len(joint.members):
            return
        rows = [found[key] for key in joint.members]
        summaries = history.summaries(connection, rows, keep=1)
        if not all(len(summary.tail) for summary in summaries.values()):
            return
        # Nothing on time can arrive any more for a moment that every member has passed.
        end = min(int(summary.tail["time"][-1]) for summary in summaries.values())
        if joint.last_time is None:
            lead = history.read(connection, rows[0], INITIAL_HISTORY, EARLIEST, end, newest=True)
        else:
            lead = history.read(connection, rows[0], BATCH_SIZE, joint.last_time + 1, end)
        if not len(lead):
            return
        start, end = int(lead["time"][0]), int(lead["time"][-1])
        members = [points.evaluated(lead)]
        for row, own in zip(
            rows[1:], history.between(connection, [(r, start, end) for r in rows[1:]]), strict=True
        ):
            before = history.read(connection, row, 8, EARLIEST, start - 1, newest=True)
            members.append(points.evaluated(points.join([before, own])))
        tree.refresh(connection)
    members = [
        points.without_missing(own, tree.effective("series", key)["missing"])
        for own, key in zip(members, joint.members, strict=True)
    ]
    model = Joint.load(joint.state) if joint.state else Joint.new(len(rows))
    if all(len(own) for own in members):
        times, values, is_quiet = align(members)
        residuals = model.residuals(values)
        row_numbers, codes = np.nonzero(np.isfinite(residuals))
        keys = residual_keys(joint.key, joint.members)
        batch = Batch(SeriesKeyList(keys), codes, times[row_numbers], residuals[row_numbers, codes])
        is_news = (batch.times > joint.quiet_until) & ~is_quiet[row_numbers]
        for part, notify in ((~is_news, False), (is_news, True)):
            if part.any():
                services.queue.push(
                    partitioning.partition_by_shard(
                        Entry(batch.select(part), services.clock(), notify)
                    )
                )
    unmoved = joints.c.last_time.is_not_distinct_from(joint.last_time)
    with services.database.write() as connection:
        update = joints.update().where(joints.c.id == joint.id, unmoved)
        connection.execute(update.values(last_time=end, state=model.save()))


def update_all(services: Services) -> None:
    with services.database.read() as connection:
        declared = connection.execute(sa.select(joints)).all()
    tree = SettingsTree()
    for joint in declared:
        try:
            _update_joint(services, tree, joint)
        except Exception as error:  # which must not stop the others
            if quarantine.is_outage(error):
                services.check()
            text = f"the joint {joint.key} cannot be computed: {logs.summarize_error(error)}"
            if services.board.post(joint.id, HealthProblem("joint", text, joint.key)):
                log.exception("%s", text)
        else:
            services.board.clear(joint.id)
