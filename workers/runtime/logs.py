"""Logging: lines for a terminal, JSON objects for anything else."""

import json
import logging
import re
import sys
from datetime import UTC, datetime

from store.services import Services
from store.settings.config import Config

_SECRET = re.compile(r"(?<=://)[^/\s@]*(?=@)|\b(?:alg|whsec)_[\w+/=-]{20,}")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        # No call logs a secret on purpose; this is for the text of libraries' exceptions.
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
    cause = getattr(error, "orig", None) or error
    return _SECRET.sub("***", f"{type(cause).__name__}: {cause}".partition("\n")[0])


def log_queue_warnings(services: Services) -> None:
    up = services.queue.is_up()
    for warning in (
        services.queue.durability_warnings() if up else ["the queue is not answering yet"]
    ):
        logging.getLogger(__name__).warning("%s", warning)
