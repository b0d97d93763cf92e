"""Two processes' writers on one SQLite file."""

import threading
from contextlib import closing

import pytest
import sqlalchemy as sa

from store.db import database


def test_a_writer_waits_for_its_turn_and_gives_up_as_in_an_outage(tmp_path, monkeypatch):
    one, other = (database.Database(database.sqlite_url(tmp_path / "a.db")) for _ in range(2))

    def add():
        with other.write() as connection:
            connection.exec_driver_sql("INSERT INTO t VALUES (2)")

    with closing(one), closing(other):
        with one.write() as connection:
            connection.exec_driver_sql("CREATE TABLE t (n)")
            with monkeypatch.context() as patch:
                patch.setattr(database, "PATIENCE", 0.05)
                with pytest.raises(sa.exc.OperationalError, match="locked"):
                    add()
            (waiting := threading.Thread(target=add)).start()
            waiting.join(0.3)
            connection.exec_driver_sql("INSERT INTO t VALUES (1)")
        waiting.join()
        with one.read() as connection:
            assert connection.exec_driver_sql("SELECT n FROM t").scalars().all() == [1, 2]
