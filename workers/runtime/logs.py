"""Logging set-up: plain text on a terminal and JSON elsewhere, with secrets masked."""

import json
import logging
import re
import sys
from datetime import UTC, datetime

from store.services import Services
from store.settings.config import Config

# Credentials in a URL, API keys and webhook signing secrets.
_SECRET = re.compile(r"(?<=://)[^/\s@]*(?=@)|\b(?:alg|whsec)_[\w+/=-]{20,}")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        # Our own messages contain no secrets, but the exceptions of libraries may.
        message = _SECRET.sub("***", super().format(record))
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if not self._as_json:
            return f"{time[11:19]} {record.levelname.lower():7} {message}"
        level = record.levelname.lower()
        origin = {"logger": record.name, "process": record.process}
        return json.dumps({"time": time, "level": level, **origin, "message": message})


def configure(config: Config) -> None:
    as_json = config.log_format == "json" or (
        config.log_format == "auto" and not sys.stderr.isatty()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    # Libraries stay at WARNING: httpx would log webhook URLs, which are often secrets themselves.
    for name in ("app", "workers", "store"):
        logging.getLogger(name).setLevel(config.log_level.upper())


def summarize_error(error: Exception) -> str:
    """One line for an error, without secrets. For a database error, use the driver's text."""
    cause = getattr(error, "orig", None) or error
    return _SECRET.sub("***", f"{type(cause).__name__}: {cause}".partition("\n")[0])


def log_queue_warnings(services: Services) -> None:
    """Warn if the queue is down, or is configured so that it could lose observations."""
    queue = services.queue
    warnings = queue.durability_warnings() if queue.is_up() else ["the queue is not reachable yet"]
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
