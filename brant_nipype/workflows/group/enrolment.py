"""Who enters a contrast's tests, and why the others do not.

The same code serves before any work, from the runs that were found, and in the group stage.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from brant_nipype.core.statistics.sample import level
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces.stat.group_test import plan_designs
from brant_nipype.io.entities import ID, join_entities
from brant_nipype.io.participants import SCAN_ENTITIES, SubjectTable, match_rows
from brant_nipype.io.tables import as_read
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import ALL, Contrast, Model
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.outputs import without
from brant_nipype.state.samples import split_by_entities
from brant_nipype.workflows.group.covariates import (
    LATER_ENTITIES,
    NOT_MEASURED,
    VISIT,
    Covariates,
    Row,
    varies_over_sessions,
)
from brant_nipype.workflows.group.sets import RunKey, RunSet, View


def contrast_inputs(settings: Settings, contrast: Contrast) -> dict[str, Any]:
    """Return GroupTest's parameters for a contrast, whose own win over those of [statistics]."""
    values = dict(settings.statistics) | dict(contrast)
    values["variance"] = contrast.variance or settings.statistics.variance
    return {name: values[name] for name in GroupTestSettings.model_fields}


@dataclass(frozen=True, eq=False)
class Pool:
    """The scans that one test of each measure is drawn from."""

    name: str
    sets: Sequence[RunSet]
    found: Sequence[RunKey]  # Every run that would belong to it, included or not.

    @property
    def scans(self) -> list[RunOutputs]:
        return [run for found in self.sets for run in found.runs]


@dataclass(frozen=True)
class Entry:
    """A scan, or a participant without one, and why it is not in a test."""

    subject_id: str
    scan: str = ""
    n_runs: int = 0
    reason: str = ""

    @property
    def row(self) -> dict[str, Any]:
        verdict = {"included": "no" if self.reason else "yes", "reason": self.reason}
        return {ID: self.subject_id, "run": self.scan, "n_runs": self.n_runs} | verdict


class Enrolment:
    """A study's scans in both views, with their covariates and the reasons for every absence."""

    def __init__(
        self,
        settings: Settings,
        views: tuple[View, View],
        covariates: Covariates,
        quality: Mapping[RunKey, Row],
        absent: Mapping[str, str],
        left_out: Mapping[RunKey, str],
    ) -> None:
        """`absent` has every participant, with a reason for those who have no usable run."""
        self._settings, (self._by_run, self._by_session) = settings, views
        self._covariates, self._absent, self._left_out = covariates, absent, left_out
        scans = [run for view in views for found in view.sets for run in found.runs]
        self._rows = covariates.rows(scans, quality)
        self._measured = [name for name in next(iter(quality.values())) if name not in NOT_MEASURED]
        self._table = SubjectTable.of_rows(covariates.source, self._rows)

    def parameters(self, contrast: Contrast) -> dict[str, Any]:
        """Return GroupTest's parameters. The number of a visit is a category, like a session."""
        values = contrast_inputs(self._settings, contrast)
        values["id_column"] = None  # The table of covariates has ours.
        is_slope = VISIT in (
            name.lower() for name in (contrast.correlate or "", *contrast.continuous)
        )
        if VISIT in contrast.columns and self._covariates.numbers_visits and not is_slope:
            values["categorical"] = (*values["categorical"], VISIT)
        return values

    def spanned(self, model: Model) -> list[str]:
        """Return a model's columns, with `ses` if it compares sessions by another column."""
        within = [model.condition_column.lower()] if model.conditions else []
        if model.paired and not any(column in SCAN_ENTITIES for column in model.columns):
            covariates = {name.lower() for name in model.covariates}
            within = [column for column in model.columns if column not in covariates]
        if VISIT in model.columns:
            within.append(VISIT)
        return [*model.columns, *self.session_column(within)]

    def session_column(self, columns: Sequence[str]) -> list[str]:
        """Return `ses` in a list, if one of these columns tells a participant's sessions apart."""
        columns = [column for column in columns if column not in SCAN_ENTITIES]
        return ["ses"] if any(varies_over_sessions(self._rows, name) for name in columns) else []

    def views_for(self, columns: Sequence[str]) -> list[View]:
        """Return the views that a model is tested in. One that compares runs needs them apart."""
        if compares_runs(self._settings, columns):
            return [self._by_run]
        per_run = self._settings.combine.per_run_tests
        return [self._by_session, self._by_run] if per_run else [self._by_session]

    def pools(self, view: View, columns: Sequence[str]) -> list[Pool]:
        """Join the sets of a view that differ only in these columns."""
        found = split_by_entities(view.labels, view.labels.__getitem__, columns)
        by_name = {join_entities(dict(key)): runs for key, runs in found.items()}
        pools = []
        for key, sets in split_by_entities(view.sets, lambda s: s.entities, columns).items():
            name = join_entities(without(dict(key), "space", "cohort"))
            # The name of a ready-made table may itself hold a space.
            runs = by_name.get(join_entities(dict(key))) or by_name.get(name, [])
            pools.append(Pool(name, sets, runs))
        return pools

    def enrol(
        self, pool: Pool, files: Sequence[tuple[RunOutputs, str]], options: GroupTestSettings
    ) -> list[Entry]:
        """Return an entry for every participant, and for each of their scans in a pool.

        `files` are the scans that have the measure, each with its file's name. Raises `InputError`
        if the design cannot be made.
        """
        names = [name for _, name in files]
        rows = match_rows(names, [self._table], options, _ignore)
        with prefix_errors(self._covariates.source):
            designs = plan_designs(rows, options, _ignore)
        values = {row.parts[0][0]: row.values for row in rows}
        tested = {n for design in designs.values() for row in design.rows for n, _ in row.parts}
        reasons: dict[RunOutputs, str] = dict.fromkeys(pool.scans, "It has no such result.")
        for index, (scan, _) in enumerate(files):
            if reasons[scan]:  # Of a scan's conditions, one that is tested is enough.
                reasons[scan] = "" if index in tested else _why_not(values.get(index), options)
        entries: dict[str, list[Entry]] = defaultdict(list)
        for scan, reason in reasons.items():
            entries[scan.subject_id].append(
                Entry(scan.subject_id, scan.name, len(scan.runs), reason)
            )
        for subject_id, run in pool.found:
            if reason := self._left_out.get((subject_id, run), ""):
                entries[subject_id].append(Entry(subject_id, run, 1, reason))
        return [
            entry
            for name, reason in self._absent.items()
            for entry in entries.get(name) or [Entry(name, reason=reason or "It has no such scan.")]
        ]

    def table_for(self, columns: Sequence[str]) -> list[dict[str, Any]]:
        """Return the rows that a model needs. An edit of another column then outdates no test."""
        named = (name for name, key in SCAN_ENTITIES.items() if key in LATER_ENTITIES)
        kept = [ID, "run", *columns, "paired_t_idx", *named, "n_runs", *self._measured]
        kept = [name for name in dict.fromkeys(kept) if name in self._table.columns]
        return [{name: as_read(row[name]) for name in kept} for row in self._table.rows]

    def notes(self, columns: Sequence[str]) -> list[Note]:
        """Point out what affects a model that reads these columns."""
        return list(self._covariates.notes(columns))


def compares_runs(settings: Settings, columns: Sequence[str]) -> bool:
    """Return whether a model reads an entity that runs are combined over."""
    return any(SCAN_ENTITIES.get(column) in settings.combine.over for column in columns)


def _why_not(values: Mapping[str, str] | None, model: Model) -> str:
    """Say why a scan is not in a design that could be made."""
    if values is None:
        return "The participants' table has no row for it."
    for column, wanted in (
        (model.group_column, model.groups),
        (model.filter_column, () if model.filter == ALL else model.filter),
        (model.condition_column, model.conditions),
    ):
        value = values.get(column.lower())
        if wanted and value and level(value) not in map(level, wanted):
            return f"Its {column} is {value}, which is not tested."
    if lacking := [column for column in model.columns if not values.get(column)]:
        return f"It has no value for {', '.join(lacking)}."
    return "The scan that it would be compared with is missing."


def _ignore(text: str, code: Code) -> None:
    """Drop a note, which the test itself will give."""
