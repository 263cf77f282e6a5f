"""Reading any user's table, text or workbook, into rows of cleaned text cells."""

import re
from typing import NamedTuple

from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.io.files import StrPath
from brant_nipype.io.table_reader.delimiters import SPACES, Rows, find_delimiter, split_lines
from brant_nipype.io.table_reader.numbers import is_text, plain, with_decimal_points
from brant_nipype.io.table_reader.sizes import require_room
from brant_nipype.io.table_reader.titles import count_titles
from brant_nipype.io.table_reader.workbooks import is_workbook, read_sheet
from brant_nipype.notes import Code, warn_once
from brant_nipype.text import read_text

_COMMENT = re.compile(
    r"\s*(#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!|[0-9a-fA-F]{6}[\t,;])|```|%+ )"
)
_GUARDED = re.compile(r"'[-=+@]")  # As we, and spreadsheets, keep text from being a formula.


class Cells(NamedTuple):
    """A table's rows of text cells, and the cells of its last comment."""

    rows: Rows  # One of bare separators is kept, since it may be a missing frame.
    remark: list[str]  # The last comment, which is where NumPy and AFNI put a header.


def is_comment(line: str) -> bool:
    """Return whether a line is a comment.

    A row that starts with a spreadsheet's error is none; skipping it would shift the rest. Nor is
    one that starts with a colour.
    """
    return bool(_COMMENT.match(line))


def _end_of(row: list[str]) -> int:
    return next((end for end in range(len(row), 0, -1) if row[end - 1]), 0)


def _trimmed(rows: Rows) -> Rows:
    """Without empty rows at the end, empty columns on the right, or a margin left of a header."""
    while rows and not any(rows[-1]):
        rows.pop()
    start, spare = 0, min((len(row) - _end_of(row) for row in rows if any(row)), default=0)
    if rows and any(map(is_text, rows[0])):
        while not any(any(row[start : start + 1]) for row in rows):
            start += 1
    return [row[start : len(row) - spare] for row in rows]


def _counts_rows(rows: Rows) -> bool:
    firsts = [row[0] for row in rows]
    return any(firsts == [str(start + n) for n in range(len(rows))] for start in (0, 1))


def _from_text(path: StrPath, most_columns: int | None) -> tuple[Rows, list[str], str]:
    """Read a text table's raw rows, the cells of its last comment, and its delimiter."""
    require_room(path, most_columns)
    text = read_text(path)
    lines = text.split("\n")
    comments = [line for line in lines if is_comment(line) and "#" in line]
    lines = [line for line in lines if not is_comment(line)]
    stated = re.fullmatch('"?sep=([^"])"?[,; ]*', lines[0]) if lines else None
    if stated:
        lines = lines[1:]
    delimiter = stated[1] if stated else find_delimiter(lines)
    with prefix_errors(path):
        rows = split_lines([line if line.strip(" ") else "" for line in lines], delimiter)
        if text.count('"') % 2 and any(cell.endswith("\n") for cell in (rows or [[]])[-1]):
            raise InputError("a quote is not closed. Close it, or remove it.")
        (remark,) = split_lines(
            [(comments or [""])[-1].replace("#", "").replace('"', "")], delimiter
        )
    header, *body = [row for row in rows if row] or [[]]
    is_short = bool(body) and all(len(row) == len(header) + 1 and row[-1] for row in body)
    is_quoted = sum(line.startswith('"') for line in lines) > len(body)
    if is_short and all(map(is_text, header)) and (is_quoted or _counts_rows(body)):
        header.insert(0, "")  # R gives its row names no heading.
    return rows, remark, delimiter


def _cleaned(row: list[str]) -> list[str]:
    """Normalise a row's cells, and remove their line breaks and formula guards."""
    joined = "".join(row)
    row = list(map(str.strip if joined.isascii() else plain, row))
    if "'" in joined or "\n" in joined:
        unguarded = (cell[1:] if _GUARDED.match(cell) else cell for cell in row)
        return [cell.replace("\n", " ") for cell in unguarded]
    return row


def read_cells(path: StrPath, most_columns: int | None = None) -> Cells:
    """Read a table's cells, without comments, titles or margins, and with decimal points.

    A large text file is refused unread if it has over `most_columns`, or would not fit in memory.
    """
    rows, remark, delimiter = (
        (read_sheet(path), [], "") if is_workbook(path) else _from_text(path, most_columns)
    )
    rows = [_cleaned(row) for row in rows if delimiter or not is_comment("".join(row[:1]))]
    while rows and not (any(rows[0]) or (rows[0] and delimiter)):
        rows.pop(0)
    if any("," in "".join(row) for row in rows):
        with prefix_errors(path):
            rows = with_decimal_points(rows, delimiter == ";")
    if count := count_titles(rows, delimiter == SPACES):
        title = " ".join(next(filter(any, rows))).strip()
        warn_once(
            f"{path}: '{title[:60]}' is taken for a title, and the table starts below it.",
            Code.TITLE_SKIPPED,
        )
    rows = [row for row in rows[count:] if row]
    start = next((place for place, row in enumerate(rows) if any(row)), 0)
    if rows and (count or any(map(is_text, rows[start]))):
        rows = rows[start:]
    if not (rows := _trimmed(rows)):
        raise InputError(f"{path}: the table is empty. Give one with at least one row.")
    return Cells(rows, _cleaned(remark))


def read_rows(path: StrPath) -> Rows:
    """Read a table's rows, without empty ones or the row numbers that R and pandas add."""
    rows = list(filter(any, read_cells(path).rows))
    is_indexed = len(rows[0]) > 2 and not rows[0][0] and len(rows) > 1 and _counts_rows(rows[1:])
    start = 1 if is_indexed else 0
    end = max(map(_end_of, rows))
    return [row[start:end] for row in rows]
