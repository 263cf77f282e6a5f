"""Telling the user how a launch goes: messages, the progress bar, and the log file."""

import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from brant_nipype.io.files import write_text

# If this names a file, progress is written there as JSON in place of a bar. The forms read it.
PROGRESS_FILE = "BRANT_PROGRESS_FILE"
_LOGGERS = ("nipype", "brant_nipype")


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a full disk, which the step that meets it reports."""
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


def say(message: str) -> None:
    """Print a message for the user, apart from a command's results."""
    print(message, file=sys.stderr)


def start_logging(path: Path) -> logging.Handler:
    """Send Nipype's log, and ours, to a file alone."""
    handler = _LogFile(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s %(levelname)s: %(message)s"))
    for logger in map(logging.getLogger, _LOGGERS):
        logger.handlers, logger.propagate = [handler], False
    return handler


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Log to a file within the block, and as before after it."""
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


class Progress(tqdm):
    """The progress bar."""

    monitor_interval = 0  # No thread of its own, since workers are forked.

    def __init__(self, total: int, unit: str, show: bool) -> None:
        self._record_file, self._n_expected = os.environ.get(PROGRESS_FILE), 0
        is_watched = self._record_file or sys.stderr.isatty()
        super().__init__(
            total=total,
            unit=unit,
            disable=not (show and total),
            file=sys.stderr,
            mininterval=float(os.environ.get("TQDM_MININTERVAL", 0.1 if is_watched else 10)),
            miniters=0,
            bar_format="{percentage:3.0f}%|{bar:25}| {n}/{total} {unit} [{elapsed}] {desc}",
        )

    def expect(self, count: int) -> None:
        """Announce work that is about to start. The total grows if it had not allowed for it."""
        self._n_expected += count
        if not self.disable:
            self.total: int = max(self.total, self._n_expected)

    def describe(self, text: str) -> None:
        """Say what is being done."""
        self.set_description_str(text, refresh=False)
        self.update(0)

    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        if not self._record_file:
            return super().display(msg, pos)
        record = {"done": self.n, "total": self.total, "unit": self.unit, "doing": self.desc}
        write_text(self._record_file, json.dumps(record))
        return False

    def close(self) -> None:
        self.set_description_str("", refresh=False)
        super().close()
