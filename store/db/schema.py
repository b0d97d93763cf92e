"""Bringing a database up to this release's schema."""

from pathlib import Path
from typing import Any

import sqlalchemy as sa

import migrations
from store.db.database import Database
from store.errors import Refused

MIGRATIONS_FOLDER = Path(migrations.__file__).parent
_ADVISORY_LOCK_ID = 0x416C6765  # any number that only this application locks


def known_versions() -> list[str]:
    return sorted(
        path.name.partition("_")[0] for path in MIGRATIONS_FOLDER.glob("versions/[0-9]*.py")
    )


def version(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalar(sa.text("SELECT version_num FROM alembic_version"))


def alembic_config(connection: sa.Connection) -> Any:
    from alembic.config import Config  # a third of a second, which most starts can do without

    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS_FOLDER).replace("%", "%%"))
    config.attributes["connection"] = connection
    return config


def migrate(database: Database) -> None:
    """Safe to call from many processes at once."""
    with database.read() as connection:
        found = version(connection)
    if found == known_versions()[-1]:
        return
    if found and found not in known_versions():
        raise Refused(f"the database has schema {found}, from a newer release; upgrade Algedonic")
    from alembic import command

    with database.write() as connection:
        if not database.is_sqlite:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK_ID)))
        command.upgrade(alembic_config(connection), "head")
