"""The tidy tables of a matrix's networks, and stacking those of many participants."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.networks.analysis import Level, areas
from brant_nipype.core.networks.measures import Columns
from brant_nipype.interfaces.base.group import NamedInputs, NamedStep
from brant_nipype.interfaces.base.specs import input_files, output_file
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.subject_tables import stack_tables
from brant_nipype.notes import Code

_AT, _OVER = (
    ("threshold_type", "threshold"),
    ("threshold_type", "first_threshold", "last_threshold"),
)


class TidyTable(NamedTuple):
    header: list[str]
    rows: Iterable[Sequence[Any]]


def _stacked(
    keys: Sequence[str], parts: Sequence[tuple[Sequence[Any], Mapping[str, Any]]]
) -> TidyTable:
    """Stack parts, each of which has its values of the keys, and columns of one length."""

    def rows() -> Iterator[list[Any]]:
        for values, columns in parts:
            lists = (np.atleast_1d(column).tolist() for column in columns.values())
            yield from ([*values, *row] for row in zip(*lists, strict=True))

    return TidyTable([*keys, *parts[0][1]], rows())


def make_tables(
    levels: Sequence[Level], names: Sequence[str], present: np.ndarray, modules: Sequence[str] = ()
) -> dict[str, TidyTable]:
    """Make the tables, by their outputs' names. A missing node keeps its rows.

    `modules` names each node's, if they were given.
    """

    def by_node(columns: Columns) -> dict[str, Any]:
        filled = np.full((len(columns.nodal), len(names)), np.nan)
        filled[:, present] = np.reshape(list(columns.nodal.values()), (-1, present.sum()))
        named = {"module": modules} if modules and "module" in columns.nodal else {}
        return {"node": names, **dict(zip(columns.nodal, filled, strict=True)), **named}

    tables = {
        "global_file": _stacked(_AT, [(v.threshold, v.facts | v.columns.whole) for v in levels]),
        "nodal_file": _stacked(_AT, [(v.threshold, by_node(v.columns)) for v in levels]),
    }
    if spans := [((*first, last.value), columns) for first, last, columns in areas(levels)]:
        tables["global_auc_file"] = _stacked(_OVER, [(span, c.whole) for span, c in spans])
        tables["nodal_auc_file"] = _stacked(_OVER, [(span, by_node(c)) for span, c in spans])
    if levels[0].rich_club:
        tables["rich_club_file"] = _stacked(_AT, [(v.threshold, v.rich_club) for v in levels])
    if levels[0].resilience:
        tables["resilience_file"] = _stacked(_AT, [(v.threshold, v.resilience) for v in levels])
    return tables


class StackTablesInputs(NamedInputs):
    in_files = input_files("One for each subject, with the same columns.")


class StackTablesOutputs(TraitedSpec):
    table_file = output_file("The subjects' rows, one after another.")


class StackTables(NamedStep):
    """Put each table's rows under those of the last, behind its `participant_id`."""

    input_spec = StackTablesInputs
    output_spec = StackTablesOutputs
    revision = 1

    def compute(self) -> None:
        first = read_sidecar(self.inputs.in_files[0])
        shared = {"Conventions": first.get("Conventions"), "Settings": first.get("Parameters")}
        shared |= {key: first[key] for key in ("NetworkSource", "ValuesAre") if key in first}
        target = self.output("table_file", "stacked.tsv", shared)
        stack_tables(target, [(subject, path) for subject, _, path in self.first_cells()])
        if len({read_sidecar(path)["NodeCount"] for path in self.inputs.in_files}) > 1:
            self.note(
                "The participants' networks differ in n_nodes, which most measures depend on.",
                Code.GROUP_NODE_COUNTS_DIFFER,
            )
