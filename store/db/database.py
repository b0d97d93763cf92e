"""Connections, transactions and common statements that work on both SQLite and PostgreSQL."""

import secrets
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from store.errors import Refused

T = TypeVar("T")
MIN_SQLITE_VERSION = (3, 35)  # the first with RETURNING
WAL_TRUNCATE_BYTES = 2**17  # a smaller write-ahead log is not worth truncating
LOCK_POLL_SECONDS = 0.0005
LOCK_TIMEOUT_SECONDS = 30  # how long a writer waits for SQLite's write lock
Row: TypeAlias = Any
"""A result row, whose columns are attributes."""
Connection: TypeAlias = sa.Connection
"""An open transaction. Code outside `store` only passes it on to the functions in `store`."""
DatabaseError: TypeAlias = sa.exc.SQLAlchemyError
"""Any failure of the database or of the connection to it."""
DriverError: TypeAlias = sa.exc.DBAPIError
"""A failure that the database or its driver reported. The driver's own error is in `orig`."""
IntegrityError: TypeAlias = sa.exc.IntegrityError
"""A `DriverError`: the statement broke a constraint."""
DataError: TypeAlias = sa.exc.DataError
"""A `DriverError`: a value does not fit its column."""
PoolTimeout: TypeAlias = sa.exc.TimeoutError
"""Every connection of the pool stayed busy for too long. This is not a `DriverError`."""
UNAVAILABLE_ERRORS = (
    sa.exc.OperationalError,
    sa.exc.InterfaceError,
    sa.exc.InternalError,
    PoolTimeout,
)
"""The database is down, overloaded or read-only. The same request may succeed later."""

# Ends this application's sessions that block another session and have been idle for `seconds`.
_TERMINATE_STALLED_SESSIONS = sa.text(
    """SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user
      AND application_name = current_setting('application_name')
      AND wait_event_type = 'Client'
      AND state_change < now() - make_interval(secs => :seconds)
      AND pid IN (
        SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
        WHERE wait_event_type = 'Lock')"""
)


class Database:
    """A connection pool. Use `read` or `write` to open a transaction.

    On PostgreSQL, a transaction that is idle for `lease` seconds is ended.
    """

    def __init__(self, url: str, lease: float = 10.0) -> None:
        try:
            address = sa.make_url(url)
        except (sa.exc.ArgumentError, ValueError):
            raise Refused("ALGEDONIC_DATABASE_URL is not a URL") from None
        self._lease = lease
        self.is_sqlite = address.get_backend_name() == "sqlite"
        # SQLite has one write lock, and waits for it by polling. Threads wait on this lock instead.
        self._write_lock: AbstractContextManager[Any] = nullcontext()
        # Parameters may hold webhook secrets, and the text of an exception is logged.
        options: dict[str, Any] = {"hide_parameters": True, "max_overflow": 15, "pool_timeout": 10}
        if self.is_sqlite:
            Path(address.database or "").parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.engine = sa.create_engine(
                address, connect_args={"timeout": LOCK_TIMEOUT_SECONDS}, **options
            )
            sa.event.listen(self.engine, "connect", _prepare_sqlite)
            sa.event.listen(self.engine, "begin", _begin_sqlite)
            self._write_lock = threading.Lock()
            self._read_engine = self.engine.execution_options(read_only=True)
        elif address.get_backend_name() in ("postgresql", "postgres"):
            self.engine = sa.create_engine(
                address.set(drivername="postgresql+psycopg"),
                connect_args={
                    "connect_timeout": 5,
                    "tcp_user_timeout": 30000,
                    "fallback_application_name": "algedonic",
                },
                pool_pre_ping=True,
                **options,
            )
            sa.event.listen(self.engine, "connect", self._prepare_postgresql, insert=True)
            self._read_engine = self.engine.execution_options(isolation_level="REPEATABLE READ")
        else:
            raise Refused("ALGEDONIC_DATABASE_URL must begin with postgresql:// or sqlite:///")

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A transaction that sees one snapshot throughout."""
        with self._read_engine.begin() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that commits at the end of the block, or rolls back on an exception."""
        with self._write_lock, self.engine.begin() as connection:
            if connection.info.get("is_pooled"):
                connection.exec_driver_sql(self._session_settings_sql(is_local=True))
            yield connection

    def _session_settings_sql(self, is_local: bool) -> str:
        """The timeout releases the row locks of a process that froze inside a transaction."""
        settings = {
            "idle_in_transaction_session_timeout": int(self._lease * 1000),
            "synchronous_commit": "on",
        }
        calls = (f"set_config('{name}', '{value}', {is_local})" for name, value in settings.items())
        return "SELECT " + ", ".join(calls)

    def _prepare_postgresql(self, connection: Any, record: Any) -> None:
        """Set up a new connection.

        A pooler such as PgBouncer shares sessions between clients. Behind one, no statement is
        prepared, and `write` applies the settings in each transaction.
        """
        [[backend]] = connection.execute("SELECT pg_backend_pid()", prepare=False)
        record.info["is_pooled"] = backend != connection.info.backend_pid
        if record.info["is_pooled"]:
            connection.prepare_threshold = None
        else:
            connection.execute(self._session_settings_sql(is_local=False))
        connection.commit()

    def check_version(self) -> None:
        """Refuse a SQLite library that is too old."""
        if self.is_sqlite and sqlite3.sqlite_version_info < MIN_SQLITE_VERSION:
            raise Refused(
                f"this Python's SQLite is {sqlite3.sqlite_version}, and Algedonic needs 3.35 or "
                "later; use a Python that brings its own, such as uv's or conda's, or set "
                "ALGEDONIC_DATABASE_URL to a PostgreSQL database"
            )

    def free_stalled_locks(self) -> None:
        """End the sessions of frozen processes that hold locks which others are waiting for.

        PostgreSQL's own idle timeout does not run during a batch of statements or just after one.
        """
        if not self.is_sqlite:
            with self.read() as connection:
                connection.execute(_TERMINATE_STALLED_SESSIONS, {"seconds": float(self._lease)})

    def truncate_wal(self) -> None:
        """Empty SQLite's write-ahead log, which otherwise keeps the size of its busiest moment."""
        wal = Path(f"{self.engine.url.database}-wal")
        if self.is_sqlite and wal.exists() and wal.stat().st_size > WAL_TRUNCATE_BYTES:
            with self._write_lock, closing(self.engine.raw_connection()) as raw:
                cursor = raw.cursor()
                cursor.execute("PRAGMA busy_timeout=0")  # waiting for a reader would block writers
                try:
                    cursor.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                finally:
                    cursor.execute(f"PRAGMA busy_timeout={LOCK_TIMEOUT_SECONDS * 1000}")

    def close(self) -> None:
        self.engine.dispose()


def sqlite_url(path: Path) -> str:
    """The URL of a SQLite file. A % or ? in the path keeps its literal meaning."""
    return sa.URL.create("sqlite", database=str(path)).render_as_string()


def sqlite_file(url: str) -> str | None:
    """The path in a SQLite URL, or None if the URL is for another database."""
    return sa.make_url(url).database if url.startswith("sqlite") else None


def _prepare_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA page_size=8192")  # most rows are blobs; affects only a new file
    # The queue is trimmed after each commit. With synchronous=NORMAL a power cut could undo the
    # commit, and its observations would be lost.
    for pragma in ("synchronous=FULL", "foreign_keys=ON", "wal_autocheckpoint=4000"):
        connection.execute(f"PRAGMA {pragma}")
    connection.execute("PRAGMA journal_size_limit=67108864")
    # Debian's build overwrites freed pages with zeros by default, which is slow.
    connection.execute("PRAGMA secure_delete=FAST")
    if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
        connection.execute("PRAGMA journal_mode=WAL")


def _begin_sqlite(connection: Connection) -> None:
    """Begin a transaction. A writer takes the write lock at the start.

    A deferred transaction would fail at its first write if another had written since it began.
    """
    if connection.get_execution_options().get("read_only"):
        connection.exec_driver_sql("BEGIN")
        return
    # SQLite's own wait backs off to 100 ms between tries, so a busy process would starve others.
    raw: Any = connection.connection.driver_connection
    raw.execute("PRAGMA busy_timeout=0")
    try:
        if not _acquire_write_lock(raw):
            connection.exec_driver_sql("BEGIN IMMEDIATE")  # raises the usual SQLAlchemy error
    finally:
        raw.execute(f"PRAGMA busy_timeout={LOCK_TIMEOUT_SECONDS * 1000}")


def _acquire_write_lock(raw: sqlite3.Connection) -> bool:
    """Try to begin a write transaction at short intervals. Return whether one began."""
    deadline = time.monotonic() + LOCK_TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        try:
            raw.execute("BEGIN IMMEDIATE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                break
            time.sleep(LOCK_POLL_SECONDS)
        else:
            return True
    return False


def _dialect_insert(dialect: str, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def insert(connection: Connection, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        connection.execute(_insert_statement(table), rows)


@cache
def _insert_statement(table: sa.Table) -> sa.Insert:
    return table.insert()


def execute_many(connection: Connection, text: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Run plain SQL, with `?` for each value. This avoids SQLAlchemy's overhead for each row."""
    if rows:
        is_sqlite = connection.dialect.name == "sqlite"
        connection.exec_driver_sql(text if is_sqlite else text.replace("?", "%s"), list(rows))


def insert_if_absent(
    connection: Connection, table: sa.Table, rows: Sequence[dict[str, Any]]
) -> None:
    """Insert rows, and skip those that conflict with a stored row."""
    if rows:
        connection.execute(
            _dialect_insert(connection.dialect.name, table).on_conflict_do_nothing(), rows
        )


def upsert(connection: Connection, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
    """Insert rows, or update those whose primary key is stored. All must have the same columns."""
    if rows:
        connection.execute(_upsert_statement(connection.dialect.name, table, tuple(rows[0])), rows)


@cache
def _upsert_statement(dialect: str, table: sa.Table, names: tuple[str, ...]) -> sa.Insert:
    statement, key = _dialect_insert(dialect, table), table.primary_key.columns.keys()
    changed = {name: statement.excluded[name] for name in names if name not in key}
    return statement.on_conflict_do_update(index_elements=key, set_=changed)


def update_by_id(connection: Connection, table: sa.Table, rows: dict[Any, dict[str, Any]]) -> None:
    """Update many rows. `rows` maps each id to its new values, all for the same columns."""
    if rows:
        connection.execute(
            _update_by_id_statement(table), [{"row_id": id_, **row} for id_, row in rows.items()]
        )


@cache
def _update_by_id_statement(table: sa.Table) -> sa.Update:
    return table.update().where(table.c.id == sa.bindparam("row_id"))


def in_slices(items: Sequence[T], size: int = 2000) -> Iterator[Sequence[T]]:
    """Slices that are short enough for an IN list. Both databases limit the parameter count."""
    for start in range(0, len(items), size):
        yield items[start : start + size]


def select_in(
    connection: Connection,
    query: Any,
    column: sa.ColumnElement[Any],
    values: Sequence[Any],
    **bound: Any,
) -> list[Row]:
    """The rows that `query` returns where `column` is one of `values`.

    Building a statement costs several times as much as running it. Make a frequent query a module
    constant, and pass the values of its parameters as `bound`.
    """
    found: list[Row] = []
    for batch in in_slices(values):
        found += connection.execute(
            _with_in_clause(query, column), {"among": list(batch), **bound}
        ).all()
    return found


@lru_cache(256)
def _with_in_clause(query: Any, column: sa.ColumnElement[Any]) -> Any:
    return query.where(column.in_(sa.bindparam("among", expanding=True)))


def new_id(prefix: str) -> str:
    """A random id, such as `jt_5f0c1e9a7b3d42c68e01`."""
    return f"{prefix}_{secrets.token_hex(10)}"
