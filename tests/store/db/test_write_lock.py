"""Two connection pools that write to one SQLite file, as two processes do."""

import threading
from contextlib import closing

import pytest
import sqlalchemy as sa

from store.db import database


def test_a_writer_waits_for_the_lock_and_times_out_with_an_outage_error(tmp_path, monkeypatch):
    one, other = (database.Database(database.sqlite_url(tmp_path / "a.db")) for _ in range(2))

    def add():
        with other.write() as connection:
            connection.exec_driver_sql("INSERT INTO t VALUES (2)")

    with closing(one), closing(other):
        with one.write() as connection:
            connection.exec_driver_sql("CREATE TABLE t (n)")
            with monkeypatch.context() as patch:
                patch.setattr(database, "LOCK_TIMEOUT_SECONDS", 0.05)
                with pytest.raises(sa.exc.OperationalError, match="locked"):
                    add()
            (waiting := threading.Thread(target=add)).start()
            waiting.join(0.3)
            connection.exec_driver_sql("INSERT INTO t VALUES (1)")
        waiting.join()
        with one.read() as connection:
            assert connection.exec_driver_sql("SELECT n FROM t").scalars().all() == [1, 2]
