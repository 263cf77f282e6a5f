"""Refusing a table that is past the limits, or too large for the memory, before it is loaded."""

import math
from pathlib import Path

import numpy as np

from brant_nipype import limits
from brant_nipype.errors import TooLargeError
from brant_nipype.io.files import StrPath
from brant_nipype.io.machine import require_memory

_SMALL_BYTES = 2**20
_CHUNK_BYTES = 2**22
# At the peak, each cell is a string and a float in several lists, and the text has some copies.
_BYTES_PER_CELL, _COPIES_OF_TEXT = 110, 3


def require_shape(path: StrPath, shape: tuple[int, ...]) -> None:
    """Refuse an array of numbers that is past the limits."""
    if math.prod(shape) > limits.CELLS or max(shape[1:], default=0) > limits.NODES:
        raise TooLargeError(
            f"{path}: it is {' × '.join(map(str, shape))}, and the limits are {limits.NODES:,} "
            f"columns and {limits.CELLS:,} cells. Give a column for each region."
        )


def _count_cells(path: Path) -> tuple[int, int]:
    """Estimate a text table's rows and cells, a few megabytes at a time."""
    counts = dict.fromkeys(b"\n\r\t;,", 0)
    n_words = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            codes = np.frombuffer(chunk, np.uint8)
            for mark in counts:
                counts[mark] += int(np.count_nonzero(codes == mark))
            is_blank = (codes <= ord(" ")) & (codes > 0)  # UTF-16 has zeros inside its words.
            n_words += int(np.count_nonzero(is_blank[1:] & ~is_blank[:-1]))
    n_rows = max(counts[ord("\n")], counts[ord("\r")], 1)
    # Beside any other separator, commas are decimal marks.
    others = (counts[ord("\t")], counts[ord(";")], n_words - n_rows)
    return n_rows, n_rows + next((n for n in others if n >= n_rows), counts[ord(",")])


def require_room(path: StrPath, most_columns: int | None = None) -> None:
    """Refuse a large text table whose cells, once they are read, would not fit."""
    try:
        if not _SMALL_BYTES < (size := Path(path).stat().st_size) <= limits.TEXT_BYTES:
            return
        n_rows, n_cells = _count_cells(Path(path))
    except OSError:  # `read_text` says why.
        return
    # The count may include a column of row names, and a last line without an end.
    if most_columns and (n_cells / (n_rows + 1) > most_columns + 1 or n_cells > limits.CELLS):
        require_shape(path, (n_rows, round(n_cells / n_rows)))
    require_memory(_BYTES_PER_CELL * n_cells + _COPIES_OF_TEXT * size, f"{path}: reading it")
