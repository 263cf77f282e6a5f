"""Detecting a text table's delimiter, and splitting its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from brant_nipype.errors import InputError
from brant_nipype.io.table_reader.numbers import is_comma_number, is_number

Rows = list[list[str]]
SPACES, _ONE_COLUMN = " ", "\x1f"
_SAMPLE = 40  # Lines from each end.
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_SEMICOLON_FIRST = re.compile(r"[^,;]*(,[-+\deE]+)? *;")


def split_lines(lines: Sequence[str], delimiter: str) -> Rows:
    """Split lines into cells, keeping quoted text whole. `SPACES` means any white space."""
    if delimiter == SPACES:
        return [
            ["".join(word) for word in _WORD.findall(line)] if '"' in line else line.split()
            for line in lines
        ]
    ended = (f"{line}\n" for line in lines)
    try:
        return list(csv.reader(ended, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError("a cell is far too long. Look for a quote that is not closed.") from None


def usual_width(rows: Rows) -> tuple[int, int]:
    """Return the most common number of cells in a row, and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda found: found[::-1], default=(0, 0))


def find_delimiter(lines: Sequence[str]) -> str:
    """Detect the delimiter: the one that gives the most rows the same width."""
    filled = [line for line in lines if line.strip(" ")]
    sample = filled[:_SAMPLE] + filled[_SAMPLE:][-_SAMPLE:]
    bare = [re.sub('"[^"]*"', "_", line) for line in sample]
    words = [line.split() for line in bare]
    are_numbers = all(is_number(w) or is_comma_number(w) for row in words[1:] for w in row)
    has_gaps = any(re.search(r"(^|\t) *(\t|$)", line) for line in bare)
    width, count = usual_width(words)
    if are_numbers and not has_gaps and width > 1 and count == len(words) > 1:
        return SPACES  # Perhaps mixed with tabs, or with decimal commas.
    found = {mark: usual_width([line.split(mark) for line in bare]) for mark in "\t;,，"}
    fits = {mark: count for mark, (n_cells, count) in found.items() if n_cells > 1}
    if width > 1 and all(is_comma_number(w) for row in words for w in row if "," in w):
        fits.pop(",", None)
        del found[","]
    if "," in fits and not any(_SEMICOLON_FIRST.match(line) for line in bare):
        fits.pop(";", None)
    if fits:
        return max(fits, key=fits.__getitem__)
    present = [mark for mark in found if 2 * sum(mark in line for line in bare) >= len(bare)]
    return present[0] if present else SPACES if width > 1 else _ONE_COLUMN
