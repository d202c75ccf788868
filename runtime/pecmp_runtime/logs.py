"""Structured logs: a short fixed message, and the particulars as fields."""

import json
import logging
import sys
from datetime import UTC, datetime
from functools import partialmethod

from pecmp.errors import InputError

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("auto", "text", "json")


class Logger:
    """Writes through the standard library, so an application's own handlers see it all."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)

    def _log(self, level: int, traceback: bool, message: str, /, **fields: object) -> None:
        self._logger.log(level, message, exc_info=traceback or None, extra={"fields": fields})

    debug = partialmethod(_log, logging.DEBUG, False)
    info = partialmethod(_log, logging.INFO, False)
    warning = partialmethod(_log, logging.WARNING, False)
    error = partialmethod(_log, logging.ERROR, False)
    exception = partialmethod(_log, logging.ERROR, True)


get_logger = Logger


def configure(level: str = "info", style: str = "auto") -> None:
    """Sends logs to standard error. `auto` is text on a terminal and JSON lines elsewhere."""
    level, style = level.lower(), style.lower()
    for what, given, known in (("level", level, LEVELS), ("format", style, FORMATS)):
        if given not in known:
            raise InputError.of(f"{given!r} is not a log {what}", f"use {', '.join(known)}")
    handler = logging.StreamHandler()
    as_text = style == "text" or (style == "auto" and sys.stderr.isatty())
    handler.setFormatter(_TextFormatter() if as_text else _JsonFormatter())
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created).time().isoformat(timespec="milliseconds")
        # Quoting keeps a name with a line break in it from forging a line.
        fields = getattr(record, "fields", {}).items()
        tail = "".join(f" {key}={json.dumps(value, default=str)}" for key, value in fields)
        return f"{time} {record.levelname.lower():7} {record.getMessage()}{tail}"
