"""Sending Nipype's log, and ours, to a file while a study runs."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOGGERS = ("nipype", "brant_nipype")


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the step that meets it, not by a traceback for each line."""
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


def say(message: str) -> None:
    print(message, file=sys.stderr)


def start_logging(path: Path) -> logging.Handler:
    handler = _LogFile(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s %(levelname)s: %(message)s"))
    for logger in map(logging.getLogger, _LOGGERS):
        logger.handlers, logger.propagate = [handler], False
    return handler


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    before = [(log, log.handlers, log.propagate) for log in map(logging.getLogger, _LOGGERS)]
    handler = start_logging(path)
    try:
        yield
    finally:
        for logger, handlers, propagate in before:
            logger.handlers, logger.propagate = handlers, propagate
        with suppress(OSError):
            handler.close()
