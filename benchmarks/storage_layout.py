"""Three ways to store observations in SQLite, with 10,000 series and 1,000 points a commit."""

import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator

import numpy as np

from store.db import schema
from store.db.database import Database
from store.timeseries import journal, points, series_registry
from store.timeseries.history import History

SERIES, STEPS, PER_COMMIT = 10_000, 300, 1000
Layout = tuple[Callable[[np.ndarray], None], Callable[[int], int]]  # write points; read a series


def commits() -> Iterator[np.ndarray]:
    for step in range(STEPS):
        for ids in np.arange(1, SERIES + 1).reshape(-1, PER_COMMIT):
            yield points.make(
                ids, np.full(PER_COMMIT, step), np.random.default_rng(step).random(PER_COMMIT), None
            )


def plain_rows(path: str, key: str) -> Layout:
    db = sqlite3.connect(path)
    db.executescript(
        f"PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA cache_size=-64000;"
        f"CREATE TABLE o ({', '.join(points.POINT.names)}, PRIMARY KEY ({key})) WITHOUT ROWID"
    )

    def write(new: np.ndarray) -> None:
        with db:
            db.executemany(
                f"INSERT INTO o VALUES ({', '.join('?' * len(points.POINT))})", new.tolist()
            )

    return write, lambda id_: len(db.execute("SELECT * FROM o WHERE series = ?", (id_,)).fetchall())


def journal_and_chunks(path: str) -> Layout:
    database, history = Database(f"sqlite:///{path}"), History()
    schema.migrate(database)
    with database.write() as connection:
        series_registry.register(connection, [f"{i:05}" for i in range(1, SERIES + 1)], 0)
        connection.exec_driver_sql(f"UPDATE series SET shard = (id - 1) / {PER_COMMIT}")

    def write(new: np.ndarray) -> None:
        shard = int(new["series"][0]) // PER_COMMIT
        with database.write() as connection:
            journal.append(connection, shard, new, 1)
            if journal.JournalSize(connection, shard).needs_compacting(PER_COMMIT, 1):
                journal.compact(connection, shard, 1)

    def read(id_: int) -> int:
        with database.read() as connection:
            return len(history.read(connection, series_registry.get(connection, f"{id_:05}"), 1000))

    return write, read


if __name__ == "__main__":
    for name, make in (
        ("rows keyed (series, time)", lambda path: plain_rows(path, "series, time")),
        ("rows keyed (time, series)", lambda path: plain_rows(path, "time, series")),
        ("journal and chunks", journal_and_chunks),
    ):
        with tempfile.TemporaryDirectory() as folder:
            (write, read), began = make(f"{folder}/o.db"), time.perf_counter()
            for new in commits():
                write(new)
            written = time.perf_counter()
            assert all(read(id_) == STEPS for id_ in range(1, SERIES, 500))
            ms = 1000 * (time.perf_counter() - written) / 20
            print(
                f"{name:27} {SERIES * STEPS / (written - began):11,.0f} written/s  "
                f"{ms:7.1f} ms to read a series"
            )
