"""Answers to the few InfluxQL statements that InfluxDB's clients send before they write."""

import re
from typing import Any

from app.services.access import Caller
from app.services.context import Context
from store.errors import Refused
from store.settings.api_keys import GRANTED_SCOPES

_MAX_QUERY_LENGTH = 4000  # characters
_QUOTED_NAME = r'"(?:[^"\\]|\\.)*+"'
_STATEMENT = re.compile(rf"(?:[^;\"]|{_QUOTED_NAME})++")
_NO_OP_STATEMENT = re.compile(
    r"(?:create (?:database|retention policy)|alter retention policy"
    r"|show (?:measurements|series|tag keys|tag values|field keys))\b"
)
_RETENTION_POLICY = {
    "columns": ["name", "duration", "shardGroupDuration", "replicaN", "default"],
    "values": [["autogen", "0s", "168h0m0s", 1, True]],
}


def run_query(context: Context, caller: Caller, query: str, database: str) -> list[dict[str, Any]]:
    """Return a result for each statement of the query, in InfluxDB's format."""
    statements = [text for text in _STATEMENT.findall(query[:_MAX_QUERY_LENGTH]) if text.strip()]
    if not statements:
        raise Refused("q: is missing; give a statement such as SHOW DATABASES")
    return [
        {"statement_id": i, **_run_statement(context, caller, statement, database)}
        for i, statement in enumerate(statements)
    ]


def _run_statement(
    context: Context, caller: Caller, statement: str, database: str
) -> dict[str, Any]:
    normalized = " ".join(statement.lower().split())
    if normalized == "show databases":
        names = [[name] for name in _database_names(context, caller, database)]
        return {"series": [{"name": "databases", "columns": ["name"], "values": names}]}
    if normalized.startswith("show retention policies"):
        return {"series": [_RETENTION_POLICY]}
    if _NO_OP_STATEMENT.match(normalized):
        return {}
    raise Refused(
        "only the start-up checks of InfluxDB clients are supported; "
        "to read data, use GET /v1/observations"
    )


def _database_names(context: Context, caller: Caller, requested: str) -> list[str]:
    """Any name accepts writes, so list the requested one and the caller's top-level units."""
    top_units = [caller.unit.partition("/")[0]]
    if not caller.unit and "read" in GRANTED_SCOPES[caller.scope]:
        with context.read() as connection:
            top_units = [unit["path"] for unit in context.unit_tree.describe(connection, "")[1]]
    return sorted({*top_units, requested} - {""})
