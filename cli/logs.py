"""Log lines on stderr, for people or for a collector."""

import json
import logging
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import click

from ..base.text import printable

_STANDARD_FIELDS = vars(logging.makeLogRecord({})).keys() | {"message", "asctime"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        if self._as_json:
            return json.dumps({"time": time, "level": level, "logger": record.name, "message": message, **fields})
        return " ".join(
            [time, f"{level}:", printable(message), *(f"{name}={value!r}" for name, value in fields.items())]
        )


def log_plainly() -> None:
    """For the commands that have no flags for their log."""
    _log_through(_Formatter(as_json=False))
    logging.getLogger("splitwire").setLevel(logging.INFO)


def _log_through(formatter: logging.Formatter) -> None:
    logger, handler = logging.getLogger("splitwire"), logging.StreamHandler()
    handler.setFormatter(formatter)
    logger.handlers, logger.propagate = [handler], False


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --log-format and --log-level, which take effect by themselves."""
    logger = logging.getLogger("splitwire")

    def set_format(_: click.Context, __: click.Parameter, name: str) -> None:
        _log_through(_Formatter(name == "json"))

    def set_level(_: click.Context, __: click.Parameter, name: str) -> None:
        logger.setLevel(name.upper())

    for flag, choices, callback, text in (
        ("--log-level", ["info", "debug", "warning"], set_level, "What to log on stderr."),
        ("--log-format", ["text", "json"], set_format, "How to write the log on stderr."),
    ):
        option = click.option(
            flag, type=click.Choice(choices), default=choices[0], callback=callback, expose_value=False, help=text
        )
        command = option(command)
    return command
