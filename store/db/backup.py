"""Backup and restore.

A backup is always a SQLite file. It can be restored into either SQLite or PostgreSQL.
"""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from store.db import schema, tables
from store.db.database import Connection, Database, sqlite_url
from store.errors import Refused


def _copy_all_tables(source: Database, target: Database) -> None:
    with source.read() as reading, target.write() as writing:
        for connection in (reading, writing):
            if connection.dialect.name == "postgresql":
                # Each transaction is idle while the other one works.
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        for table in tables.metadata.sorted_tables:
            writing.execute(table.delete())
            if table is not tables.workers:
                rows = reading.execute(table.select().execution_options(yield_per=200))
                for batch in rows.mappings().partitions():
                    writing.execute(table.insert(), [dict(row) for row in batch])
        for table in tables.metadata.sorted_tables:
            if table.dialect_options["sqlite"]["autoincrement"]:
                _set_last_id(writing, table.name, _last_id(reading, table.name))


def _last_id(connection: Connection, table: str) -> int:
    """The last id that a table has assigned, even if that row has been deleted.

    The copy must not use it again: the journal may still hold points of a deleted series.
    """
    if connection.dialect.name == "sqlite":
        query = "SELECT seq FROM sqlite_sequence WHERE name = :table"
    else:
        query = "SELECT last_value FROM pg_sequences WHERE sequencename = :table || '_id_seq'"
        query += " AND schemaname = current_schema()"
    return connection.scalar(sa.text(query), {"table": table}) or 0


def _set_last_id(connection: Connection, table: str, last: int) -> None:
    if connection.dialect.name == "sqlite":
        statements = [
            "DELETE FROM sqlite_sequence WHERE name = :table",
            "INSERT INTO sqlite_sequence VALUES (:table, :last)",
        ]
    else:
        statements = ["SELECT setval(pg_get_serial_sequence(:table, 'id'), :last + 1, false)"]
    for statement in statements:
        connection.execute(sa.text(statement), {"table": table, "last": last})


def back_up(database: Database, path: Path) -> None:
    """Write a consistent snapshot to a new file. The service may be running."""
    if path.exists():
        raise Refused(f"{path} exists; name a new file")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder, "backup.db")
        with closing(Database(sqlite_url(partial))) as copy:
            schema.migrate(copy)
            _copy_all_tables(database, copy)
        partial.chmod(0o600)  # it holds the webhooks' secrets
        partial.rename(path)


def restore(database: Database, path: Path) -> None:
    """Copy a backup of this or an earlier release into an empty database."""
    with database.read() as connection:
        for table in (tables.series, tables.webhooks, tables.keys, tables.settings):
            if connection.execute(table.select().limit(1)).first():
                raise Refused(f"the database already holds {table.name}; restore into an empty one")
    with tempfile.TemporaryDirectory() as folder:  # migrate a copy, so the backup is unchanged
        scratch = shutil.copyfile(path, Path(folder, "backup.db"))
        with closing(Database(sqlite_url(Path(scratch)))) as source:
            try:
                with source.read() as connection:
                    version = schema.version(connection)
            except sa.exc.DatabaseError:
                version = None
            if not version:
                raise Refused(f"{path} is not an Algedonic backup")
            schema.migrate(source)
            _copy_all_tables(source, database)
