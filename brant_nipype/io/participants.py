"""Finding each file's row in a table of people: by identifier, never by order or substring."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from brant_nipype.core.statistics.sample import Row, Sampler, level
from brant_nipype.errors import InputError, format_list, prefix_errors, suggest
from brant_nipype.io.entities import (
    ID,
    bare_identifier,
    entities_in,
    entities_of,
    guess_names,
    to_label,
)
from brant_nipype.io.files import StrPath, split_extension
from brant_nipype.io.table_reader.delimiters import Rows
from brant_nipype.io.table_reader.numbers import NO_VALUE
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.designs import Matching

# The entities that tell a person's scans apart, by the names that a column may have.
SCAN_ENTITIES = {name: name for name in ("ses", "task", "acq", "ce", "rec", "dir", "run", "cond")}
SCAN_ENTITIES |= {"desc": "desc", "session": "ses", "session_id": "ses", "condition": "cond"}
_ID_COLUMNS = (ID, "name", "subject", "subject_id", "id")
_MISSING = (*NO_VALUE, ".", "-9999", "-999")


def read_people(path: StrPath) -> tuple[list[str], Rows]:
    """Read a table of people: its columns' names, in lower case, and its rows."""
    header, *rows = read_rows(path)
    header = [name.lower().replace("participant id", ID) for name in header]
    for name in header:
        if name and header.count(name) > 1:
            raise InputError(f"{path}: two columns are called '{name}'. Rename one.")
    return header, rows


def _spellings(identifier: str) -> tuple[str, str, str]:
    """Spell an identifier ever more loosely: BIDS drops punctuation, and Excel adds capitals."""
    return identifier.removeprefix("sub-"), to_label(identifier), to_label(identifier.lower())


class Roster:
    """A table's identifiers, row by row."""

    def __init__(self, path: StrPath, identifiers: Iterable[str]) -> None:
        self._path, self._listed = path, list(identifiers)
        self._places: dict[tuple[int, str], list[int]] = defaultdict(list)
        self._owners: dict[str, str] = {}
        for place, identifier in enumerate(self._listed):
            for key in enumerate(_spellings(identifier)):
                self._places[key].append(place)
        # Excel saves 007 as 7. A table that has a leading zero anywhere has kept them.
        self._lost_zeros = all(re.fullmatch(r"[1-9]\d*", name) for name in self._listed)

    def places_of(self, identifier: str) -> list[int]:
        """Return the rows that have this identifier, in the strictest spelling that finds any."""
        keys = list(enumerate(_spellings(identifier)))
        if self._lost_zeros:
            keys.append((0, keys[-1][1].lstrip("0")))
        return next((self._places[key] for key in keys if key in self._places), [])

    def claim(self, identifier: str) -> list[int]:
        """Return an identifier's rows, and refuse rows that have gone to someone else."""
        places, label = self.places_of(identifier), to_label(identifier)
        for listed in (self._listed[place] for place in places):
            if self._owners.setdefault(listed, label) != label:
                raise InputError(
                    f"{self._path}: its row {listed} fits two people's files. Give the identifiers "
                    "as the files have them: as text, with any leading zeros."
                )
        return places


def _scan_values(name: str) -> dict[str, str]:
    found = entities_of(name)
    return {column: found[key] for column, key in SCAN_ENTITIES.items() if key in found}


def _readings(names: Sequence[str], remove: Sequence[str]) -> list[list[str]]:
    """List the ways in which all files may carry their identifiers."""
    stems = [split_extension(name)[0] for name in names]
    for text in remove:
        stems = [stem.replace(text, "") for stem in stems]
    bids = [entities_of(name).get("sub", stem) for name, stem in zip(names, stems, strict=True)]
    bare = list(map(bare_identifier, stems))
    by_folder = [subject for subject, _ in guess_names(names)]
    return [stems, bids, bare, by_folder, [Path(name).parent.name for name in names]]


class SubjectTable:
    """A table with a row for each participant, or for each of their sessions or runs."""

    def __init__(self, path: StrPath, id_column: str | None = None) -> None:
        self.path, (header, lines) = path, read_people(path)
        if id_column and id_column.lower() not in header:
            raise InputError(
                f"{path}: no column '{id_column}'. {suggest(id_column.lower(), header)}"
            )
        key = (
            id_column.lower()
            if id_column
            else next(n for n in (*_ID_COLUMNS, header[0]) if n in header)
        )
        self.columns, self.rows = header, list[dict[str, str]]()
        for number, line in enumerate(lines, start=1):
            cells = dict(zip(header, line, strict=False))
            if any(header[len(line) :]) or any(line[len(header) :]):
                raise InputError(f"{path}: row {number} does not fit the header. Correct it.")
            if not cells.get(key):
                raise InputError(f"{path}: row {number} has no {key}. Give one, or remove the row.")
            row = {n: "" if cells.get(n, "").lower() in _MISSING else cells[n] for n in header}
            self.rows.append(row | {ID: cells[key]})
        self.roster = Roster(path, (row[ID] for row in self.rows))

    @classmethod
    def of_rows(cls, path: StrPath, rows: Sequence[Mapping[str, str]]) -> "SubjectTable":
        """Make a table that no file holds. Messages call it by `path`."""
        table = cls.__new__(cls)
        table.path, table.columns = path, list(dict.fromkeys(name for row in rows for name in row))
        table.rows = [dict.fromkeys(table.columns, "") | dict(row) for row in rows]
        table.roster = Roster(path, (row[ID] for row in rows))
        return table

    def find(self, identifier: str, name: str) -> dict[str, str] | None:
        """Find a file's row. A person may have one for each session, run or condition."""
        entities = entities_of(name)
        rows = [self.rows[n] for n in self.roster.claim(identifier)]
        fitting = _closest([row for row in rows if _describes(row, entities)], entities)
        if len(fitting) > 1:
            raise InputError(
                f"{self.path}: {fitting[0][ID]} is listed twice. Remove one row, or tell the "
                "scans apart by a column such as ses, which their files' names have too."
            )
        return next(iter(fitting), None)


def stated_entities(row: Mapping[str, str]) -> dict[str, str]:
    """Return which scans a row is about. A cell may be `1`, `ses-1` or a whole run's name."""
    stated: dict[str, str] = {}
    for column in (column for column in SCAN_ENTITIES if row.get(column)):
        stated |= entities_in(row[column]) or {SCAN_ENTITIES[column]: row[column]}
    return stated


def is_same_label(first: str, second: str) -> bool:
    """Return whether two values of an entity are one, as `01`, `1` and `1.0` are."""
    return level(first).casefold() == level(second).casefold()


def _describes(row: Mapping[str, str], entities: Mapping[str, str]) -> bool:
    stated = stated_entities(row)
    if stated.get("mod") != entities.get("mod") and {"mod", "task"} & stated.keys():
        return False  # A BOLD run's row is not a T1w image's, or the other way round.
    return all(is_same_label(stated[key], entities[key]) for key in stated.keys() & entities)


def _closest(rows: list[dict[str, str]], entities: Mapping[str, str]) -> list[dict[str, str]]:
    """Return those rows that say the least that a file's name lacks, and the most that it has.

    A session's file thus takes the session's row, and a run's file that of the run.
    """
    if len(rows) < 2:
        return rows
    stated = [stated_entities(row) for row in rows]
    extras = [{item for item in each.items() if item[0] not in entities} for each in stated]
    fewest = set.intersection(*extras)
    sizes = [len(s) if extra == fewest else -1 for s, extra in zip(stated, extras, strict=True)]
    return [row for row, size in zip(rows, sizes, strict=True) if size == max(sizes)]


def match_rows(
    names: Sequence[str],
    tables: Sequence[SubjectTable],
    options: Matching,
    note: Notify,
) -> list[Row]:
    """Make a row for each file. The first table has to list it; the others add columns."""
    readings = _readings(names, options.remove_strings)
    ids = readings[1] if all("sub" in entities_of(name) for name in names) else readings[3]
    if tables:
        ids = max(
            readings, key=lambda names: sum(bool(tables[0].roster.places_of(n)) for n in names)
        )
    rows, unlisted = [], []
    for index, (name, identifier) in enumerate(zip(names, ids, strict=True)):
        found = [table.find(identifier, name) for table in tables]
        if tables and not found[0]:
            unlisted.append(Path(name).name)
            continue
        values = {ID: identifier}
        for table, row in reversed(list(zip(tables, found, strict=True))):
            values |= row or dict.fromkeys(table.columns, "")
        values |= _scan_values(name)
        rows.append(Row(Path(name).name, values[ID], values, ((index, 1.0),)))
    if not rows:
        example = tables[0].rows[0][ID] if tables[0].rows else "none"
        raise InputError(
            f"{tables[0].path}: it lists none of the files. Its identifiers are like '{example}', "
            f"and they are named like '{unlisted[0]}'. Set remove_strings or id_column."
        )
    if tables:
        with prefix_errors(tables[0].path):
            Sampler(options.discard_incomplete, note).leave_out(unlisted, "no row lists", "Add one")
        _note_rows_without_files(tables[0], {row.person for row in rows}, note)
    return rows


def _note_rows_without_files(table: SubjectTable, found: Collection[str], note: Notify) -> None:
    if absent := format_list(row[ID] for row in table.rows if row[ID] not in found):
        note(f"In the table, but without a file: {absent}.", Code.ROW_WITHOUT_FILE)
