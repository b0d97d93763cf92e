"""A database that a release left in the middle of many steps, for the next one to take over.

With that release's code first on the path: `python mid_step.py FILE.db.gz`.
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
# Each is up for 80 rows, so at the cut some are rising, some standing and some coming back.
ONSETS = {f"u{i}/x": at for i, at in enumerate([*range(474, 482), 520, 530, *range(552, 562)])}


def values(key):
    at, row = ONSETS[key], np.arange(END)
    return (100 + noise(END, at) + SIZE * ((row >= at) & (row < at + 80))).round(2)


def observations(first, end):
    return [row for key in ONSETS for row in rows(key, values(key)[first:end], first)]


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
