"""Connections and transactions, the same for SQLite and PostgreSQL."""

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
WAL_TRUNCATE_BYTES = 2**17
LOCK_POLL_SECONDS = 0.0005  # seconds
LOCK_TIMEOUT_SECONDS = 30  # seconds that a writer waits for SQLite's lock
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

# Our own sessions that block another, and whose process has said nothing for so long.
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
    def __init__(self, url: str, lease: float = 10.0) -> None:
        try:
            address = sa.make_url(url)
        except (sa.exc.ArgumentError, ValueError):
            raise Refused("ALGEDONIC_DATABASE_URL is not a URL") from None
        self._lease = lease
        self.is_sqlite = address.get_backend_name() == "sqlite"
        # SQLite's own wait for its one write lock polls, so threads queue here instead.
        self._write_lock: AbstractContextManager[Any] = nullcontext()
        # Parameters hold webhook secrets, and an exception's text reaches the log.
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
    def read(self) -> Iterator[sa.Connection]:
        """A transaction that sees one snapshot throughout."""
        with self._read_engine.begin() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        with self._write_lock, self.engine.begin() as connection:
            if connection.info.get("is_pooled"):
                connection.exec_driver_sql(self._session_settings_sql(is_local=True))
            yield connection

    def _session_settings_sql(self, is_local: bool) -> str:
        """The time-out frees the row locks of a process that froze inside a transaction."""
        wanted = {"idle_in_transaction_session_timeout": int(self._lease * 1000)}
        pairs = (*wanted.items(), ("synchronous_commit", "on"))
        return "SELECT " + ", ".join(f"set_config('{k}', '{v}', {is_local})" for k, v in pairs)

    def _prepare_postgresql(self, connection: Any, record: Any) -> None:
        """Behind a pooler such as PgBouncer, nothing may be left in a session: it is not ours."""
        [[backend]] = connection.execute("SELECT pg_backend_pid()", prepare=False)
        record.info["is_pooled"] = backend != connection.info.backend_pid
        if record.info["is_pooled"]:
            connection.prepare_threshold = None
        else:
            connection.execute(self._session_settings_sql(is_local=False))
        connection.commit()

    def check_version(self) -> None:
        if self.is_sqlite and sqlite3.sqlite_version_info < MIN_SQLITE_VERSION:
            raise Refused(
                f"this Python's SQLite is {sqlite3.sqlite_version}, and Algedonic needs 3.35 or "
                "later; use a Python that brings its own, such as uv's or conda's, or set "
                "ALGEDONIC_DATABASE_URL to a PostgreSQL database"
            )

    def free_stalled_locks(self) -> None:
        """The server's time-out does not run during a batch of statements, or just after one."""
        if not self.is_sqlite:
            with self.read() as connection:
                connection.execute(_TERMINATE_STALLED_SESSIONS, {"seconds": float(self._lease)})

    def truncate_wal(self) -> None:
        """Empty SQLite's write-ahead log, which otherwise keeps the size of its busiest moment."""
        log = Path(f"{self.engine.url.database}-wal")
        if self.is_sqlite and log.exists() and log.stat().st_size > WAL_TRUNCATE_BYTES:
            with self._write_lock, closing(self.engine.raw_connection()) as raw:
                cursor = raw.cursor()
                cursor.execute("PRAGMA busy_timeout=0")  # it would hold up writers for a reader
                try:
                    cursor.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                finally:
                    cursor.execute(f"PRAGMA busy_timeout={LOCK_TIMEOUT_SECONDS * 1000}")

    def close(self) -> None:
        self.engine.dispose()


def sqlite_url(path: Path) -> str:
    """A URL in which the path's own % and ? stay as they are."""
    return sa.URL.create("sqlite", database=str(path)).render_as_string()


def sqlite_file(url: str) -> str | None:
    """The path in a SQLite URL, or None if the URL is for another database."""
    return sa.make_url(url).database if url.startswith("sqlite") else None


def _prepare_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA page_size=8192")  # most rows are blobs; only a new file heeds it
    # FULL, because the queue is trimmed after each commit: under NORMAL a power cut may undo one.
    for pragma in ("synchronous=FULL", "foreign_keys=ON", "wal_autocheckpoint=4000"):
        connection.execute(f"PRAGMA {pragma}")
    connection.execute("PRAGMA journal_size_limit=67108864")
    connection.execute(
        "PRAGMA secure_delete=FAST"
    )  # Debian's default writes zeros over freed pages
    if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
        connection.execute("PRAGMA journal_mode=WAL")


def _begin_sqlite(connection: sa.Connection) -> None:
    # A deferred transaction that turns to writing fails at once if another wrote meanwhile.
    if connection.get_execution_options().get("read_only"):
        connection.exec_driver_sql("BEGIN")
        return
    # SQLite's own wait sleeps ever longer, up to 100 ms, so a busy process starves the others.
    raw: Any = connection.connection.driver_connection
    raw.execute("PRAGMA busy_timeout=0")
    try:
        if not _acquire_write_lock(raw):
            connection.exec_driver_sql("BEGIN IMMEDIATE")  # which raises as any statement does
    finally:
        raw.execute(f"PRAGMA busy_timeout={LOCK_TIMEOUT_SECONDS * 1000}")


def _acquire_write_lock(raw: sqlite3.Connection) -> bool:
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


def insert(connection: sa.Connection, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        connection.execute(_insert_statement(table), rows)


@cache
def _insert_statement(table: sa.Table) -> sa.Insert:
    return table.insert()


def execute_many(connection: sa.Connection, text: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Plain SQL with `?` for each value, where SQLAlchemy's work on each row would tell."""
    if rows:
        is_sqlite = connection.dialect.name == "sqlite"
        connection.exec_driver_sql(text if is_sqlite else text.replace("?", "%s"), list(rows))


def insert_if_absent(
    connection: sa.Connection, table: sa.Table, rows: Sequence[dict[str, Any]]
) -> None:
    """Insert the rows that are not there yet."""
    if rows:
        connection.execute(
            _dialect_insert(connection.dialect.name, table).on_conflict_do_nothing(), rows
        )


def upsert(connection: sa.Connection, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        connection.execute(_upsert_statement(connection.dialect.name, table, tuple(rows[0])), rows)


@cache
def _upsert_statement(dialect: str, table: sa.Table, names: tuple[str, ...]) -> sa.Insert:
    statement, key = _dialect_insert(dialect, table), table.primary_key.columns.keys()
    changed = {name: statement.excluded[name] for name in names if name not in key}
    return statement.on_conflict_do_update(index_elements=key, set_=changed)


def update_by_id(
    connection: sa.Connection, table: sa.Table, rows: dict[Any, dict[str, Any]]
) -> None:
    """Set the same columns in many rows, each to its own values."""
    if rows:
        connection.execute(
            _update_by_id_statement(table), [{"row_id": id_, **row} for id_, row in rows.items()]
        )


@cache
def _update_by_id_statement(table: sa.Table) -> sa.Update:
    return table.update().where(table.c.id == sa.bindparam("row_id"))


def in_slices(items: Sequence[T], size: int = 2000) -> Iterator[Sequence[T]]:
    """Slices short enough for an IN list: both databases limit a statement's parameters."""
    for start in range(0, len(items), size):
        yield items[start : start + size]


def select_in(
    connection: sa.Connection,
    query: Any,
    column: sa.ColumnElement[Any],
    values: Sequence[Any],
    **bound: Any,
) -> list[Row]:
    """The rows that `query` returns where `column` is one of `values`.

    Building a statement costs several times as much as running it. So a query that is often run is
    a constant, and what varies in it is `bound`.
    """
    found: list[Row] = []
    for some in in_slices(values):
        found += connection.execute(
            _with_in_clause(query, column), {"among": list(some), **bound}
        ).all()
    return found


@lru_cache(256)
def _with_in_clause(query: Any, column: sa.ColumnElement[Any]) -> Any:
    return query.where(column.in_(sa.bindparam("among", expanding=True)))


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(10)}"
