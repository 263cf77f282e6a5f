"""Tables with a row for each subject or run. Rows are matched by identifier, never by order."""

import math
from collections.abc import Sequence
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.entities import ID, to_label
from brant_nipype.io.files import StrPath, replacing
from brant_nipype.io.participants import Roster, read_people
from brant_nipype.io.table_reader.numbers import is_missing, is_number
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import as_text, write_table
from brant_nipype.settings.quality import ExcludeSettings
from brant_nipype.text import read_text

Row = dict[str, Any]
_RUN = "run"
_VERDICTS = dict.fromkeys(("yes", "y", "true", "1.0"), True) | dict.fromkeys(
    ("no", "n", "false", "0.0", "nan"), False
)


def _value(cell: str) -> float | str:
    return math.nan if is_missing(cell) else float(cell) if is_number(cell) else cell


def read_subject_table(path: StrPath, needed: Sequence[str] = ()) -> list[Row]:
    """Read a table's rows by subject and run. Identifiers stay text, so that 007 is not 7."""
    header, lines = read_people(path)
    for name in (ID, *needed):
        if name not in header:
            raise InputError(f"{path}: it has no column '{name}'. Add it, with a header row.")
    rows: dict[tuple[str, str], Row] = {}
    for number, line in enumerate(lines, start=1):
        cells = dict(zip(header, line, strict=False))
        if len(line) > len(header) or not cells.get(ID):
            raise InputError(f"{path}: row {number} does not fit the header. Correct it.")
        name, run = cells[ID], "" if is_missing(cells.get(_RUN, "")) else cells[_RUN]
        if (to_label(name), run) in rows:
            raise InputError(f"{path}: {name} {run} is listed twice. Remove one row.")
        values = {column: _value(cell) for column, cell in cells.items()}
        rows[to_label(name), run] = {ID: name, _RUN: run} | values | {ID: name, _RUN: run}
    return list(rows.values())


def _key(row: Row) -> tuple[str, str]:
    return to_label(row[ID]), row[_RUN]


def join_tables(paths: Sequence[StrPath]) -> list[Row]:
    """Merge the rows of several tables by subject and run. A later table's values win."""
    joined: dict[tuple[str, str], Row] = {}
    for row in (row for path in paths for row in read_subject_table(path)):
        joined[_key(row)] = joined.get(_key(row), {}) | row
    return list(joined.values())


def _look_up(rows: Sequence[Row], listed: Sequence[Row], column: str, path: str) -> list[Any]:
    """Return each row's value of `column` in the `listed` rows; None if it has none.

    A value for a whole subject holds for each run that has none of its own.
    """
    roster = Roster(path, (row[ID] for row in listed))
    by_run = [
        {listed[n][_RUN]: listed[n].get(column) for n in roster.claim(row[ID])} for row in rows
    ]
    if not any(by_run):
        raise InputError(f"{path}: it names none of these subjects. Write them like {rows[0][ID]}.")
    return [values.get(row[_RUN], values.get("")) for row, values in zip(rows, by_run, strict=True)]


def _read_ratings(path: str) -> list[Row]:
    """Read a table of quality ratings, which must be numbers."""
    rows = read_subject_table(path, ["rating"])
    for row in rows:
        if isinstance(row.get("rating"), str):
            raise InputError(f"{path}: {row[ID]} is rated '{row['rating']}'. Give a number.")
    return rows


def _read_subjects(path: str) -> list[Row]:
    lines = read_rows(path)
    if ID not in (cell.lower().replace(" ", "_") for cell in lines[0]):
        return [{ID: " ".join(line), _RUN: "", "listed": True} for line in lines]
    rows = read_subject_table(path)
    for row in rows:
        if (verdict := str(row.get("included", "yes"))).lower() not in _VERDICTS:
            raise InputError(f"{path}: included is '{verdict}' for {row[ID]}. Give yes or no.")
        row["listed"] = _VERDICTS[verdict.lower()]
    return rows


def add_choices(rows: Sequence[Row], rules: ExcludeSettings) -> None:
    """Give each row its `rating`, and whether it is `listed`, from the user's files."""
    if path := rules.ratings_file:
        for row, rating in zip(
            rows, _look_up(rows, _read_ratings(path), "rating", path), strict=True
        ):
            row["rating"] = math.nan if rating is None else rating
    if path := rules.subjects_file:
        for row, listed in zip(
            rows, _look_up(rows, _read_subjects(path), "listed", path), strict=True
        ):
            row["listed"] = bool(listed)


def stack_tables(target: StrPath, tables: Sequence[tuple[str, StrPath]]) -> None:
    """Concatenate subjects' tables that we wrote, as text, behind a column of identifiers."""
    header = read_text(tables[0][1]).partition("\n")[0]
    with replacing(target) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.write(f"{ID}\t{header}\n")
        for subject, path in tables:
            first_line, *lines = read_text(path).removesuffix("\n").split("\n")
            if first_line != header:
                raise InputError(f"{path}: its columns are not those of {tables[0][1]}. Run again.")
            file.writelines(f"{as_text(subject)}\t{line}\n" for line in lines)


def write_rows(path: StrPath, rows: Sequence[Row]) -> None:
    """Write rows as a table of all their columns, with the verdict and notes last."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    columns.sort(key=lambda column: column in ("included", "reason", "notes"))
    write_table(path, columns, [[row.get(column, "") for column in columns] for row in rows])
