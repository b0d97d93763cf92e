"""Turns pydantic validation errors into one line of text, for the API and the command line."""

from collections.abc import Sequence
from typing import Any

MAX_ERRORS_SHOWN = 5


def format_validation_errors(errors: Sequence[Any]) -> str:
    """Format the first few errors as "field: cause; field: cause"."""
    parts = []
    for error in errors[:MAX_ERRORS_SHOWN]:
        path = [str(part) for part in error["loc"] if part not in ("body", "query", "path")]
        cause = error["msg"].removeprefix("Value error, ")
        if error["type"] == "extra_forbidden":
            cause = "is not a known name here"
        elif error["type"] == "json_invalid":
            path, cause = ["body"], f"is not JSON: {error.get('ctx', {}).get('error', '')}"
        field = ".".join(path)[:100] or ("" if error["type"] == "value_error" else "body")
        parts.append(f"{field}: {cause}" if field else cause)
    return "; ".join(parts)
