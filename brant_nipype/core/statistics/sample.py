"""Selecting the sample of a group test: the scans of its groups, conditions and pairs."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from brant_nipype.errors import InputError, format_list, suggest
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.designs import ALL, Model

_BRANTS_PAIRS = "paired_t_idx"


@dataclass(frozen=True)
class Row:
    """One observation."""

    name: str  # Of its file, for messages.
    person: str
    values: Mapping[str, str]  # By lower-case column; empty where it is missing.
    parts: tuple[tuple[int, float], ...]  # The scans that it is a weighted sum of.

    def __getitem__(self, column: str) -> str:
        return self.values.get(column.lower(), "")


def number(text: str) -> float | None:
    try:
        return value if "_" not in text and math.isfinite(value := float(text)) else None
    except ValueError:
        return None


def level(text: str) -> str:
    """A spreadsheet may write 1 as 1.0, and BIDS as 01."""
    return text if (value := number(text)) is None else f"{value:.15g}"


def levels_of(rows: Sequence[Row], column: str) -> list[str]:
    """Return a column's distinct values in order, and refuse two spellings of one."""
    found = {level(row[column]) for row in rows} - {""}
    spellings = defaultdict(list)
    for name in sorted(found):
        spellings[name.casefold().rstrip(".")].append(name)
    for names in spellings.values():
        if len(names) > 1:
            raise InputError(
                f"the column {column} has both '{names[0]}' and '{names[1]}'. Spell them alike."
            )
    return sorted(found, key=lambda name: (number(name) or 0, name))


def grouped(rows: Iterable[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


class Sampler:
    """Select the rows of a test.

    An incomplete participant is an error or, with `discard`, a note.
    """

    def __init__(self, discard: bool, note: Notify) -> None:
        """Keep whether to discard incomplete participants, and where to send notes."""
        self._discard, self._note = discard, note

    def leave_out(self, names: Iterable[str], fault: str, fix: str) -> None:
        """Note that these are left out or, without `discard`, raise an error."""
        if (listed := format_list(names)) and not self._discard:
            raise InputError(f"{fault}: {listed}. {fix}, or set discard_incomplete.")
        if listed:
            self._note(f"Left out, since {fault}: {listed}.", Code.INCOMPLETE_DISCARDED)

    def with_values(self, rows: Sequence[Row], columns: Iterable[str]) -> list[Row]:
        """Return the rows that have a value in each of the columns."""
        if not rows:
            return []
        known = {column for row in rows for column in row.values}
        for column in columns:
            if column.lower() not in known:
                raise InputError(f"there is no column '{column}'. {suggest(column.lower(), known)}")
            lacking = (row.person for row in rows if not row[column])
            self.leave_out(lacking, f"the column {column} has no value for", "Fill it in")
            rows = [row for row in rows if row[column]]
        return list(rows)

    def within(self, rows: Sequence[Row], column: str, wanted: Sequence[str]) -> list[Row]:
        """Return the rows whose value in a column is among `wanted`."""
        rows = self.with_values(rows, [column])
        known = levels_of(rows, column)
        for name in wanted:
            if level(name) not in known:
                raise InputError(
                    f"nobody has '{name}' in the column {column}. {suggest(name, known)}"
                )
        return [row for row in rows if level(row[column]) in map(level, wanted)]

    def by_person(self, rows: Sequence[Row], pair_column: str | None) -> list[Row]:
        """Return the rows with the pair as the participant, if the table names pairs."""
        column = pair_column
        if not column and any(row[_BRANTS_PAIRS] for row in rows):
            column = _BRANTS_PAIRS
        if column:
            rows = self.with_values(rows, [column])
            return [replace(row, person=f"{column} {level(row[column])}") for row in rows]
        return list(rows)

    def one_of_each(
        self, rows: Sequence[Row], column: str, wanted: Sequence[str]
    ) -> list[list[Row]]:
        """Return each participant's scans, one for each of `wanted` and in that order."""
        complete, broken = [], []
        for person, person_rows in grouped(rows, lambda row: row.person).items():
            scans = grouped(person_rows, lambda row: level(row[column]))
            for name, found in scans.items():
                if len(found) > 1:
                    listed = format_list(row.name for row in found)
                    raise InputError(
                        f"{person} has several scans of {name}: {listed}. "
                        "Give one, or correct the pairs."
                    )
            if len(scans) == len(wanted):
                complete.append([scans[level(name)][0] for name in wanted])
            else:
                broken += [row.name for row in person_rows]
        self.leave_out(broken, f"a partner among {format_list(wanted)} is missing for", "Add it")
        return complete

    def repeated(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows of the participants who have at least two scans."""
        people = grouped(rows, lambda row: row.person).values()
        alone = (scans[0].name for scans in people if len(scans) == 1)
        self.leave_out(alone, "a second scan is missing for", "Add it")
        return [row for scans in people if len(scans) > 1 for row in scans]

    def split(self, rows: Sequence[Row], model: Model) -> dict[str, list[Row]]:
        """By level of the filter."""
        if not model.filter:
            return {"": list(rows)}
        column = model.filter_column
        rows = self.with_values(rows, [column])
        wanted = levels_of(rows, column) if model.filter == ALL else model.filter
        return {name: self.within(rows, column, [name]) for name in wanted}

    def take(self, rows: Sequence[Row], model: Model) -> list[Row]:
        """Return the rows that a model tests, with each participant's conditions combined.

        Their order does not depend on that of the files.
        """
        if model.groups:
            rows, before = self.within(rows, model.group_column, model.groups), rows
            others = grouped(before, lambda row: level(row[model.group_column]))
            for name in sorted(others.keys() - {"", *map(level, model.groups)}):
                untested = format_list(row.person for row in others[name])
                self._note(
                    f"Not tested, as of the group {name}: {untested}.", Code.GROUP_NOT_TESTED
                )
        if model.conditions:
            rows = self.within(rows, model.condition_column, model.conditions)
        rows = sorted(self.with_values(rows, model.columns), key=lambda r: (r.person, r.name))
        if model.paired or model.conditions:
            rows = self.by_person(rows, model.pair_column)
        if model.conditions:
            weights = model.condition_weights or (1.0, -1.0)[: len(model.conditions)]
            scans = self.one_of_each(rows, model.condition_column, model.conditions)
            columns = set(model.columns) - {model.condition_column.lower()}
            return [combine(person_rows, weights, columns) for person_rows in scans]
        if model.paired and len(model.groups) > 1 and not (model.formula or model.correlate):
            people = self.one_of_each(rows, model.group_column, model.groups)
            return [row for person_rows in people for row in person_rows]
        if model.paired:
            return self.repeated(rows)
        for person, person_rows in grouped(rows, lambda row: row.person).items():
            if len(person_rows) > 1:
                listed = format_list(row.name for row in person_rows)
                raise InputError(
                    f"{person} has several scans: {listed}. Give one for "
                    "each person, or set paired or conditions."
                )
        return rows


def combine(scans: Sequence[Row], weights: Sequence[float], columns: Iterable[str]) -> Row:
    """A number that differs between a person's scans, as motion does, becomes its mean."""
    values = dict(scans[0].values)
    for column in (name for name in columns if len({level(row[name]) for row in scans}) > 1):
        numbers = [value for row in scans if (value := number(row[column])) is not None]
        if len(numbers) < len(scans):
            raise InputError(f"the scans of {scans[0].person} differ in {column}. Correct that.")
        values[column] = repr(sum(numbers) / len(numbers))
    parts = tuple((row.parts[0][0], w) for row, w in zip(scans, weights, strict=True))
    return Row(", ".join(row.name for row in scans), scans[0].person, values, parts)
