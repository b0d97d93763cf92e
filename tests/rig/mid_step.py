"""Series that step up and return, with an upgrade or a crash in the middle of the steps.

`python -m tests.rig.mid_step FILE.db.gz` writes the database as it is at the cut.
"""

import gzip
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from tests.rig.plant import Plant, noise, rows
from tests.rig.servers import Redis

CUT, END, SIZE = 560, 760, 4.0
# Each step lasts 80 rows. At the cut some are beginning, some are steady and some are returning.
ONSETS = {f"u{i}/x": at for i, at in enumerate([*range(474, 482), 520, 530, *range(552, 562)])}


def values(key):
    at, row = ONSETS[key], np.arange(END)
    return (100 + noise(END, at) + SIZE * ((row >= at) & (row < at + 80))).round(2)


def observations(first, end, keys=ONSETS):
    return [row for key in keys for row in rows(key, values(key)[first:end], first)]


def write(path, scratch, valkey):
    plant = Plant(database_url=f"sqlite:///{scratch}/stored.db", redis_url=valkey.url)
    for first, end in ((0, 515), (515, CUT)):  # a checkpoint, and then rows to replay
        plant.post(observations(first, end))
        plant.settle()
    plant.close()
    with closing(sqlite3.connect(scratch / "stored.db")) as connection:
        connection.execute("VACUUM")
    path.write_bytes(gzip.compress((scratch / "stored.db").read_bytes(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, Redis(name) as server:
        write(Path(sys.argv[1]), Path(name), server)
