"""Selecting the sample of a group test: the scans of its groups, conditions and pairs."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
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
    combined: frozenset[str] = frozenset()  # The columns that are the same sum of their values.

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


def varies(rows: Iterable[Row], column: str) -> bool:
    return len({level(row[column]) for row in rows}) > 1


def is_within_people(rows: Sequence[Row], model: Model) -> bool:
    """Return whether a test compares each person's scans, rather than people with each other."""
    people = grouped(rows, lambda row: row.person).values()
    return model.paired and (
        model.repeated == "classical"
        or all(any(varies(s, name) for name in term for s in people) for term in model.tested)
    )


def describe_sum(weights: Sequence[float], labels: Sequence[str]) -> str:
    return " ".join(
        f"{weight:+g} × {label}" for weight, label in zip(weights, labels, strict=False)
    )


def describe_conditions(model: Model) -> str:
    """Say how a person's scans are combined, such as "post minus pre"; empty if they are not."""
    return describe_sum(model.condition_weights, model.conditions) or " minus ".join(
        model.conditions
    )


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
        self, rows: Sequence[Row], column: str, wanted: Sequence[str], dropouts: bool = False
    ) -> list[list[Row]]:
        """Return each participant's scans, one for each of `wanted` and in that order.

        With `dropouts`, a participant may lack some.
        """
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
            if dropouts or len(scans) == len(wanted):
                complete.append([scans[name][0] for name in map(level, wanted) if name in scans])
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

    def with_dropouts(self, rows: Sequence[Row], model: Model) -> list[Row]:
        """Return the rows of a paired test that lets people have any number of scans."""
        people = grouped(rows, lambda row: row.person).values()
        if len(people) == len(rows):
            raise InputError(
                "nobody has a second scan. Add them, set pair_column, or leave out paired."
            )
        if not is_within_people(rows, model):
            return list(rows)
        if alone := format_list(scans[0].name for scans in people if len(scans) == 1):
            self._note(
                f"Left out, since a single scan shows no change: {alone}.", Code.SINGLE_SCANS_UNUSED
            )
        return [row for scans in people if len(scans) > 1 for row in scans]

    def _paired(self, rows: Sequence[Row], model: Model) -> list[Row]:
        dropouts = model.repeated == "sandwich"
        if len(model.groups) > 1 and not (model.formula or model.correlate):
            dropouts &= len(model.groups) > 2
            people = self.one_of_each(rows, model.group_column, model.groups, dropouts)
            rows = [row for person_rows in people for row in person_rows]
        return self.with_dropouts(rows, model) if dropouts and rows else self.repeated(rows)

    def _combined(self, rows: Sequence[Row], model: Model, categorical: Sequence[str]) -> list[Row]:
        """Return a row for each participant: the weighted sum of their scans and covariates."""
        weights = model.condition_weights or (1.0, -1.0)[: len(model.conditions)]
        people = self.one_of_each(rows, model.condition_column, model.conditions)
        numbers = {name for term in model.terms for name in term} - model.categories(categorical)
        columns = [name for name in model.columns if name != model.condition_column.lower()]
        varying = varying_numbers(people, columns, set(columns) - numbers)
        if varying:
            self._note(
                f"Combined as the scans are, as {describe_conditions(model)}: "
                f"{', '.join(sorted(varying))}.",
                Code.COVARIATE_COMBINED,
            )
        return [combine(scans, weights, varying) for scans in people]

    def split(self, rows: Sequence[Row], model: Model) -> dict[str, list[Row]]:
        """By level of the filter."""
        if not model.filter:
            return {"": list(rows)}
        column = model.filter_column
        rows = self.with_values(rows, [column])
        wanted = levels_of(rows, column) if model.filter == ALL else model.filter
        return {name: self.within(rows, column, [name]) for name in wanted}

    def take(self, rows: Sequence[Row], model: Model, categorical: Sequence[str] = ()) -> list[Row]:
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
            return self._combined(rows, model, categorical)
        if model.paired:
            return self._paired(rows, model)
        for person, person_rows in grouped(rows, lambda row: row.person).items():
            if len(person_rows) > 1:
                listed = format_list(row.name for row in person_rows)
                raise InputError(
                    f"{person} has several scans: {listed}. Give one for "
                    "each person, or set paired or conditions."
                )
        return rows


def varying_numbers(
    people: Sequence[Sequence[Row]], columns: Iterable[str], categories: Collection[str]
) -> frozenset[str]:
    """Return the columns that differ between anyone's scans, and refuse one that is no number."""
    varying = set()
    for column in columns:
        if differing := next((scans for scans in people if varies(scans, column)), None):
            cells = (row[column] for scans in people for row in scans)
            if column in categories or None in map(number, cells):
                raise InputError(
                    f"the scans of {differing[0].person} differ in {column}. Correct that."
                )
            varying.add(column)
    return frozenset(varying)


def combine(scans: Sequence[Row], weights: Sequence[float], columns: frozenset[str]) -> Row:
    """Return the weighted sum of a person's scans, and of their values in `columns`."""
    terms, values = list(zip(scans, weights, strict=True)), dict(scans[0].values)
    for column in columns:
        products = [weight * float(row[column]) for row, weight in terms]
        # Equal changes have to stay equal, though 0.3 − 0.2 is not 0.2 − 0.1 in binary.
        largest = max(map(abs, products)) or 1
        values[column] = repr(round(sum(products), 12 - math.ceil(math.log10(largest))))
    parts = tuple((row.parts[0][0], weight) for row, weight in terms)
    return Row(", ".join(row.name for row in scans), scans[0].person, values, parts, columns)
