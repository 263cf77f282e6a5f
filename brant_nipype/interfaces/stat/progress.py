"""Showing how far a test's permutations are: on a terminal, and in the log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from brant_nipype.core.statistics.inference import Progress

logger = logging.getLogger(__name__)
logger.setLevel(logging.INFO)  # A study's log would otherwise take only warnings.

_LOG_LINES = 10


class _Bar(tqdm):
    monitor_interval = 0  # No thread of its own, since workers are forked.


@contextmanager
def showing_progress(title: str, with_bar: bool) -> Iterator[Progress]:
    """Yield a function that takes the permutations that are done, and their total."""
    is_hidden, logged = not (with_bar and sys.stderr.isatty()), 0
    with _Bar(desc=title, unit=" permutations", leave=False, disable=is_hidden) as bar:

        def show(done: int, total: int) -> None:
            nonlocal logged
            bar.total = total
            bar.update(done - bar.n)
            if (line := _LOG_LINES * done // total) > logged:
                logger.info("%s: %d of %d permutations are done.", title, done, total)
                logged = line

        yield show
