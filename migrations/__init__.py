"""Alembic migrations. Versions are numbered, and a file's name begins with its number."""
