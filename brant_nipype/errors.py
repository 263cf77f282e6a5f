"""Errors whose message is written for the user, and shown without a traceback."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from traceback import format_exception_only
from typing import Self

from brant_nipype.notes import Code, Failure

# The system's words, which other programs also print before they stop.
_FULL_DISK = re.compile("No space left on device|Disk quota exceeded")
_NO_MEMORY = re.compile("MemoryError|bad_alloc|Cannot allocate memory")


class BrantError(Exception):
    """A step could not be done."""

    code = Code.STEP_FAILED
    file = cause = ""  # The two parts of the message, if `about` made it.

    def about(self, file: object) -> Self:
        """Return the same error, with a message that starts with the file at fault."""
        error = type(self)(f"{file}: {self}")
        error.file, error.cause = str(file), str(self)
        return error


class InputError(BrantError, ValueError):
    """A file or setting cannot be used. The message names it, the cause and the fix."""

    code = Code.BAD_INPUT


class SettingError(InputError):
    """The fault is in a parameter, not in any file."""

    code = Code.BAD_SETTING


class NameClashError(InputError):
    """Two subjects' folders would get one label."""


class TooLargeError(InputError):
    """A table is past the limits, or needs more memory than there is."""


class NothingLeftError(InputError):
    """Denoising would leave too little of a run. A study skips it, and goes on."""

    code = Code.NOTHING_LEFT


def as_failure(error: BaseException) -> Failure:
    """Turn any exception into a record with a code and a sentence for the user."""
    summary = "".join(format_exception_only(error)).strip()
    if full := _FULL_DISK.search(summary):
        advice = "Make room in the output and work folders, and run again."
        return Failure(f"{full[0]}. {advice}", Code.DISK_FULL)
    if isinstance(error, MemoryError) or _NO_MEMORY.search(summary):
        return Failure("it ran out of memory. Give it more, and run again.", Code.OUT_OF_MEMORY)
    if isinstance(error, BrantError):
        return Failure(error.cause or str(error), error.code, error.file)
    last_line = summary.splitlines()[-1].strip()
    return Failure(f"{last_line} (the traceback is in the log).", Code.INTERNAL_ERROR)


@contextmanager
def prefix_errors(source: object) -> Iterator[None]:
    """Start each `InputError` with the file that it is about, which the core does not know."""
    try:
        yield
    except InputError as error:
        raise error.about(source) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest valid word or, failing that, lists them."""
    known = sorted(choices)
    if nearest := get_close_matches(word, known, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."


def format_list(names: Iterable[str], most: int = 12) -> str:
    """Join names for a message, and count those beyond the first `most`."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(distinct[:most])
    return f"{shown} and {len(distinct) - most} more" if len(distinct) > most else shown
