"""Migrates a database to the schema of this release."""

from pathlib import Path
from typing import Any

import sqlalchemy as sa

import migrations
from store.db.database import Connection, Database
from store.errors import Refused

MIGRATIONS_FOLDER = Path(migrations.__file__).parent
_ADVISORY_LOCK_ID = 0x416C6765  # any number that only this application locks


def known_versions() -> list[str]:
    """The schema versions that this release has migrations for, oldest first."""
    return sorted(
        path.name.partition("_")[0] for path in MIGRATIONS_FOLDER.glob("versions/[0-9]*.py")
    )


def version(connection: Connection) -> str | None:
    """The database's schema version, or None for an empty database."""
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalar(sa.text("SELECT version_num FROM alembic_version"))


def alembic_config(connection: Connection) -> Any:
    from alembic.config import Config  # takes 0.3 seconds, and most starts do not need it

    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS_FOLDER).replace("%", "%%"))
    config.attributes["connection"] = connection
    return config


def migrate(database: Database) -> None:
    """Run any migrations that are missing. Many processes may call this at once."""
    with database.read() as connection:
        current = version(connection)
    if current == known_versions()[-1]:
        return
    if current and current not in known_versions():
        raise Refused(f"the database has schema {current}, from a newer release; upgrade Algedonic")
    from alembic import command

    with database.write() as connection:
        if not database.is_sqlite:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK_ID)))
        command.upgrade(alembic_config(connection), "head")
