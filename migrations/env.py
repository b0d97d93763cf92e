"""Alembic's entry point. It uses the caller's connection, or else the configured database."""

from contextlib import nullcontext

from alembic import context

from store.db.database import Database
from store.db.tables import metadata
from store.settings.config import Config

given = context.config.attributes.get("connection")
with nullcontext(given) if given else Database(Config().database).write() as connection:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    with context.begin_transaction():
        context.run_migrations()
