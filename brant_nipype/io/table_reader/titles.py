"""Detecting the rows above a table: a title, and details such as `Date, 2020`."""

from brant_nipype.io.table_reader.delimiters import Rows, usual_width
from brant_nipype.io.table_reader.numbers import is_number, is_text

_MOST_TITLES, _SAMPLE = 12, 40


def _is_header(row: list[str], width: int) -> bool:
    """A name for every column. Its corner may be blank."""
    names = [cell for cell in row if cell]
    return len(names) + (not row[0]) >= width > 2 and all(map(is_text, names))


def _has_table_below(filled: Rows, width: int) -> bool:
    """After the next blank row, a header and numbers. Details may be as wide as such a table."""
    blank = next((place for place, row in enumerate(filled[:_MOST_TITLES]) if not row), None)
    below = list(filter(None, filled[blank:])) if blank else []
    has_header = bool(below) and len(below[0]) >= width and all(map(is_text, below[0]))
    return has_header and any(is_number(cell) for row in below for cell in row)


def count_titles(rows: Rows, by_spaces: bool) -> int:
    """Count the title rows above a table.

    A row that starts with a word, and does not fit the table, may be one.

    It is one for certain if a blank row sets it off, or if it is only a few words at the very top.
    """
    filled = [[cell for cell in row if cell] for row in rows[: _MOST_TITLES + _SAMPLE]]
    width, count = usual_width(list(filter(None, filled)))[0], 0
    for place, row in enumerate(filled[:_MOST_TITLES] if width > 1 else ()):
        below = next(filter(None, filled[place + 1 :]), [])
        if not below:
            break
        if not row:
            count = place + 1 if place > count else count
            continue
        # Where spaces part the cells, a title's words may outnumber the columns.
        misfits = len(row) != width if by_spaces else len(row) < max(width, len(below))
        if not is_text(row[0]) or _is_header(rows[place], width):
            break
        if not (misfits or _has_table_below(filled[place:], width)):
            break
        is_far_off = width > 2 if by_spaces else 2 * len(row) <= max(width, len(below))
        if place == count and is_far_off and rows[place][0] and all(map(is_text, row)):
            count += 1
    return count
