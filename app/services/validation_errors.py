"""Validation errors in words, for the API and the command line alike."""

from collections.abc import Sequence
from typing import Any


def format_validation_errors(errors: Sequence[Any]) -> str:
    """Pydantic's errors as "field: cause"."""
    parts = []
    for error in errors[:5]:
        path = [str(part) for part in error["loc"] if part not in ("body", "query", "path")]
        cause = error["msg"].removeprefix("Value error, ")
        if error["type"] == "extra_forbidden":
            cause = "is not a known name here"
        elif error["type"] == "json_invalid":
            path, cause = ["body"], f"is not JSON: {error.get('ctx', {}).get('error', '')}"
        field = ".".join(path)[:100] or ("" if error["type"] == "value_error" else "body")
        parts.append(f"{field}: {cause}" if field else cause)
    return "; ".join(parts)
