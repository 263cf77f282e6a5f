"""Tables with a row for each subject or run. Rows are matched by identifier, never by order."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.entities import ID, entities_in, to_label
from brant_nipype.io.files import StrPath, replacing
from brant_nipype.io.participants import (
    SCAN_ENTITIES,
    Roster,
    is_same_label,
    read_people,
    stated_entities,
)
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
    rows: dict[tuple[str, ...], Row] = {}
    for number, line in enumerate(lines, start=1):
        cells = dict(zip(header, line, strict=False))
        if len(line) > len(header) or not cells.get(ID):
            raise InputError(f"{path}: row {number} does not fit the header. Correct it.")
        labels = {n: cells.get(n, "") for n in (_RUN, *header) if n in SCAN_ENTITIES}
        labels = {name: "" if is_missing(cell) else cell for name, cell in labels.items()}
        if (key := (to_label(cells[ID]), *labels.values())) in rows:
            which = " ".join([cells[ID], *labels.values()])
            raise InputError(f"{path}: {which} is listed twice. Remove one row.")
        values, names = {n: _value(cell) for n, cell in cells.items()}, {ID: cells[ID]} | labels
        rows[key] = names | values | names
    return list(rows.values())


def _key(row: Row) -> tuple[str, ...]:
    return to_label(row[ID]), *stated_entities(row).values()


def join_tables(paths: Sequence[StrPath]) -> list[Row]:
    """Merge the rows of several tables by subject and run. A later table's values win."""
    joined: dict[tuple[str, ...], Row] = {}
    for row in (row for path in paths for row in read_subject_table(path)):
        joined[_key(row)] = joined.get(_key(row), {}) | row
    return list(joined.values())


def _split_identifier(row: Row) -> tuple[str, dict[str, str]]:
    """Return whose a row is, and which of their runs it is about. `sub-01_ses-2` says both."""
    name, _, rest = row[ID].partition("_") if row[ID].startswith("sub-") else (row[ID], "", "")
    entities = entities_in(rest)
    return name if entities else row[ID], entities | stated_entities(row)


def _is_about(stated: Mapping[str, str], entities: Mapping[str, str]) -> bool:
    return all(key in entities and is_same_label(stated[key], entities[key]) for key in stated)


def _look_up(rows: Sequence[Row], listed: Sequence[Row], path: str) -> list[Row | None]:
    """Return the listed row of each run: the run's own, or its session's, or its subject's."""
    whose = list(map(_split_identifier, listed))
    roster, found, is_known = Roster(path, (name for name, _ in whose)), [], False
    for row in rows:
        entities, places = stated_entities(row), roster.claim(row[ID])
        is_known |= bool(places)
        fitting = [n for n in places if _is_about(whose[n][1], entities)]
        closest = [n for n in fitting if len(whose[n][1]) == max(len(whose[m][1]) for m in fitting)]
        verdicts = {(listed[n].get("listed"), repr(listed[n].get("rating"))) for n in closest}
        if len(verdicts) > 1:
            raise InputError(f"{path}: two rows disagree about {row[ID]} {row[_RUN]}. Remove one.")
        found.append(listed[closest[0]] if closest else None)
    if not is_known:
        raise InputError(f"{path}: it names none of these subjects. Write them like {rows[0][ID]}.")
    return found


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
    """Give each row its `rating`, and whether it is `listed`, from the user's files.

    A list that only says who is not included takes everyone else.
    """
    if path := rules.ratings_file:
        for row, found in zip(rows, _look_up(rows, _read_ratings(path), path), strict=True):
            row["rating"] = (found or {}).get("rating", math.nan)
    if path := rules.subjects_file:
        listed = _read_subjects(path)
        takes_others = not any(row["listed"] for row in listed)
        for row, found in zip(rows, _look_up(rows, listed, path), strict=True):
            row["listed"] = found["listed"] if found else takes_others


def unmatched_exclusions(rows: Sequence[Row], path: str) -> list[str]:
    """Name the rows of a `subjects_file` that exclude a session or run which none of these is."""
    excluding = [_split_identifier(row) for row in _read_subjects(path) if not row["listed"]]
    roster, matched = Roster(path, (name for name, _ in excluding)), set[int]()
    for row in rows:
        entities = stated_entities(row)
        matched.update(n for n in roster.places_of(row[ID]) if _is_about(excluding[n][1], entities))
    return [
        " ".join([name, *(f"{key}-{value}" for key, value in stated.items())])
        for n, (name, stated) in enumerate(excluding)
        if n not in matched
    ]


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
