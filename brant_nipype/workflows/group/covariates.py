"""What is known of each scan: from the participants' table, BIDS's tables and `quality.tsv`."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np

from brant_nipype.core.statistics.sample import level, number
from brant_nipype.datasets.scans import natural_order
from brant_nipype.errors import InputError, format_list
from brant_nipype.io.entities import ID, bids_entities, join_entities, split_name
from brant_nipype.io.files import split_extension
from brant_nipype.io.participants import SCAN_ENTITIES, SubjectTable, is_same_label, stated_entities
from brant_nipype.notes import Code, Note
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.jobs import Launch, Member
from brant_nipype.workflows.group.sets import RunKey

Row = dict[str, str]
VISIT = "visit"
LATER_ENTITIES = ("cond", "desc")  # Results have these, and runs do not.
NOT_MEASURED = (ID, "run", "included", "reason", "combination", "run_set")
_SUMMED = (
    *("dof", "kept_seconds", "n_runs", "n_frames"),
    *("n_steps_over_0p1", "n_fd_from_0p2", "n_fd_from_0p5"),
)
_LARGEST = ("max_translation", "max_rotation", "max_step", "poor_fit")
_NOT_OF_A_SCAN = ("seg", "stat", "mod", "echo", "part")


def find_visit_tables(folders: Iterable[Path], subject_id: str) -> list[tuple[Path, str]]:
    """List a participant's `sessions.tsv` and `scans.tsv` files, each with its key column."""
    tables = []
    for folder in folders:
        own = folder / subject_id
        sessions = (place / f"{subject_id}_sessions.tsv" for place in (own, folder))
        tables += [(path, "session_id") for path in sessions if path.is_file()]
        scans = sorted([*own.glob("sub-*_scans.tsv"), *own.glob("ses-*/sub-*_scans.tsv")])
        tables += [(path, "filename") for path in scans]
    return tables


@dataclass(frozen=True)
class _VisitRows:
    """The rows of one participant's BIDS tables."""

    sessions: Sequence[Row]
    scans: Sequence[Row]

    def of_session(self, label: str) -> Row:
        rows = (r for r in self.sessions if is_same_label(r[ID].removeprefix("ses-"), label))
        return _merged_tables(rows, "session_id")

    def of_run(self, entities: Mapping[str, str]) -> Row:
        wanted = {k: v for k, v in entities.items() if k not in _NOT_OF_A_SCAN}
        suffixes = (entities["mod"], "T2w") if "mod" in entities else ("bold",)
        rows = []
        for row in self.scans:
            name = PurePosixPath(row[ID].replace("\\", "/")).name
            found = {k: v for k, v in bids_entities(name).items() if k not in _NOT_OF_A_SCAN}
            found.pop("sub", None)
            if (
                split_extension(name)[0].rpartition("_")[2] in suffixes
                and found.keys() == wanted.keys()
                and all(is_same_label(found[key], wanted[key]) for key in found)
            ):
                rows.append(row)
        return _merged_tables(rows, "filename")


def _merged_tables(rows: Iterable[Row], key: str) -> Row:
    """Join the rows that several tables have for one thing. The first table's values win."""
    merged: Row = {}
    for row in rows:
        merged = row | merged
    return {name: value for name, value in merged.items() if name not in (ID, key, "")}


class Covariates:
    """A study's tables, joined into a row for each run and each combination of runs."""

    def __init__(self, launch: Launch, roster: Mapping[str, Member]) -> None:
        self._launch, self._faults = launch, list[str]()
        self._visit_rows = {name: self._read_visit_rows(name) for name in roster}
        self.visits = {name: self._number_visits(name, roster[name].sessions) for name in roster}
        self._overridden: set[str] = set()
        # A participant without a row for a session has no value, and not that of another table.
        self._of_visits = {
            name
            for rows in self._visit_rows.values()
            for row in (*rows.sessions, *rows.scans)
            for name in row
        } - {ID, "session_id", "filename", ""}

    @cached_property
    def table(self) -> SubjectTable | None:
        """The participants' table, if there is one."""
        path = self._launch.table_file
        return SubjectTable(path, self._launch.settings.statistics.id_column) if path else None

    @property
    def source(self) -> str:
        """What a fault of a design is laid to."""
        return str(self._launch.table_file or "[statistics] has no table_file")

    @property
    def numbers_visits(self) -> bool:
        """Whether the column `visit` is ours, and not one of the user's."""
        return VISIT not in {*self._of_visits, *(self.table.columns if self.table else ())}

    def _read_visit_rows(self, subject_id: str) -> _VisitRows:
        rows: dict[str, list[Row]] = defaultdict(list)
        for path, key in find_visit_tables(self._launch.dataset_folders, subject_id):
            try:
                table = SubjectTable(path, key)
                if len({row[ID] for row in table.rows}) < len(table.rows):
                    raise InputError(f"{path}: a {key} is listed twice. Remove one row.")
                rows[key] += table.rows
            except InputError as error:  # That matters only to a contrast that needs it.
                self._faults.append(str(error))
        return _VisitRows(rows["session_id"], rows["filename"])

    def _number_visits(self, subject_id: str, sessions: Sequence[str]) -> dict[str, int]:
        """Put sessions in order by `acq_time`, or else by the numbers in their labels."""
        rows = self._visit_rows[subject_id]
        times = [rows.of_session(label).get("acq_time", "") for label in sessions]
        if all(times) and len(set(times)) == len(times):
            order = [label for _, label in sorted(zip(times, sessions, strict=True))]
        elif len(sessions) == 1 or all(any(map(str.isdecimal, label)) for label in sessions):
            order = sorted(sessions, key=natural_order)
        else:
            order = []
        return {label: place for place, label in enumerate(order, start=1)}

    def notes(self, columns: Collection[str]) -> Iterator[Note]:
        """Point out what affects a model that reads these columns."""
        for fault in self._faults[:3]:
            yield Note(f"A table is not read: {fault}", Code.GROUP_COVARIATES)
        if both := sorted(self._overridden.intersection(columns)):
            text = (
                f"{format_list(both)} is taken from the tables of sessions and scans, and not "
                f"from {Path(self.source).name}."
            )
            yield Note(text, Code.GROUP_COVARIATES)

    def rows(self, scans: Iterable[RunOutputs], quality: Mapping[RunKey, Row]) -> list[Row]:
        """Return a row for each scan that the participants' table lists, and for its other people.

        A scan has several if that table has a row for each condition or strategy.
        """
        rows, listed = [], set()
        for scan in {(scan.subject_id, scan.name): scan for scan in scans}.values():
            for later in self._later_entities(scan.subject_id):
                found = [self._of_run(scan.subject_id, run, later, quality) for run in scan.runs]
                if len(of_runs := list(filter(None, found))) == len(found):
                    rows.append(_combine(of_runs) | {"run": scan.name})
                    listed.add(rows[-1][ID])
        others = (row[ID] for row in self.table.rows) if self.table else ()
        return rows + [{ID: name} for name in dict.fromkeys(others) if name not in listed]

    def _later_entities(self, subject_id: str) -> list[str]:
        places = self.table.roster.places_of(_label(subject_id)) if self.table else ()
        stated = (stated_entities(self.table.rows[n]) for n in places if self.table)
        later = ({k: v for k, v in each.items() if k in LATER_ENTITIES} for each in stated)
        names = list(dict.fromkeys(map(join_entities, later)))
        return names if len(names) > 1 else [""]

    def _of_run(
        self, subject_id: str, run: str, later: str, quality: Mapping[RunKey, Row]
    ) -> Row | None:
        listed: Row | None = {ID: subject_id}
        if self.table:
            listed = self.table.find(_label(subject_id), f"{subject_id}_{run}_{later}")
        if not listed:
            return None
        entities, tables = split_name(run), self._visit_rows[subject_id]
        session = entities.get("ses", "")
        measured = {k: v for k, v in quality[subject_id, run].items() if k not in NOT_MEASURED}
        visit = self.visits[subject_id].get(session, "") if session else 1
        of_visit = dict.fromkeys(self._of_visits, "") | tables.of_session(session)
        of_visit |= tables.of_run(entities)
        row = {ID: subject_id, "run": run, VISIT: str(visit), "n_runs": "1"} | measured
        if {"ses", "run"} & stated_entities(listed).keys():  # It is as exact as they are.
            return row | of_visit | listed
        of_visit = {k: v for k, v in of_visit.items() if k not in listed or k in self._varying}
        self._overridden |= {k for k in of_visit.keys() & listed.keys() if of_visit[k] != listed[k]}
        return row | listed | of_visit

    @cached_property
    def _varying(self) -> set[str]:
        """The columns that differ between the sessions, or the scans, of some participant."""
        return {
            name
            for rows in self._visit_rows.values()
            for table in (rows.sessions, rows.scans)
            for name in self._of_visits
            if len({level(row[name]) for row in table if row.get(name)}) > 1
        }


def _label(subject_id: str) -> str:
    return subject_id.removeprefix("sub-")


def _combine(runs: Sequence[Row]) -> Row:
    """Make one row of several runs'. A number is weighted as their results are, unless it adds."""
    if len(runs) == 1:
        return runs[0]
    weights = [number(row.get("dof", "")) or 1.0 for row in runs]
    combined = {}
    for name in runs[0]:
        cells = [row.get(name, "") for row in runs]
        numbers = [value for cell in cells if (value := number(cell)) is not None]
        if name not in _SUMMED and len(set(cells)) == 1:
            combined[name] = cells[0]
        elif len(numbers) < len(cells) or name in SCAN_ENTITIES:
            combined[name] = ""
        elif name in (*_SUMMED, *_LARGEST):
            combined[name] = f"{sum(numbers) if name in _SUMMED else max(numbers):.12g}"
        else:
            combined[name] = f"{np.average(numbers, weights=weights):.12g}"
    return combined


def varies_over_sessions(rows: Iterable[Row], column: str) -> bool:
    """Return whether some participant has other values of a column in two sessions."""
    values: dict[str, dict[str, str]] = defaultdict(dict)
    for row in rows:
        if row.get(column):
            values[row[ID]][stated_entities(row).get("ses", "")] = level(row[column])
    return any(len(set(by_session.values())) > 1 for by_session in values.values())
