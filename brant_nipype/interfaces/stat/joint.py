"""One correction across a study's measures and contrasts. Internal to the group stage."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.statistics.multiplicity import Family, joint_p
from brant_nipype.interfaces.base.group import GroupStep
from brant_nipype.interfaces.base.specs import StepInputs, input_files, output_files
from brant_nipype.io.entities import join_entities
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import open_image, read_volume
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.subject_tables import write_rows
from brant_nipype.io.tables import MISSING, as_read, read_tsv_numbers, read_tsv_rows, write_table

# Each joint correction, as the corrections of maps and of matrices that it joins. A family that
# has neither takes part with its max-t, or else with Bonferroni's p.
_METHODS = (
    ("cluster_size", "nbs"),
    ("cluster_mass", "nbs_mass"),
    ("tfce",),
    ("fwe",),
    ("bonferroni",),
)
CORRECTIONS = tuple(name for method in _METHODS for name in method)


@dataclass(frozen=True)
class _Part:
    """One family of one result: a map, a matrix, or one measure of a table."""

    result: int
    label: str
    rows: Any  # Of the result's values.
    families: Mapping[str, Family]  # By correction.

    def correction_for(self, method: Sequence[str]) -> str:
        return next(name for name in (*method, "fwe", "bonferroni") if name in self.families)


class JointCorrectionInputs(StepInputs):
    in_files = input_files("The results' familywise p values, and their null distributions.")
    rows = traits.List(
        mandatory=True,
        hash_files=False,
        desc="For each result: its `entities`, its `n_families`, and its `files` by suffix.",
    )
    alpha = traits.Float(0.05, usedefault=True, desc="The significance level.")


class JointCorrectionOutputs(TraitedSpec):
    files = output_files("The joint p values of each result, and a summary.")


class JointCorrection(GroupStep):
    """Adjust each result's familywise p values for all of the results."""

    input_spec = JointCorrectionInputs
    output_spec = JointCorrectionOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        results = self.inputs.rows
        parts = [part for number, result in enumerate(results) for part in _parts(number, result)]
        together = {
            name: [part.families[part.correction_for(method)] for part in parts]
            for method in _METHODS
            for name in method
        }
        self.findings["FamilyCount"] = len(parts)
        by_result, summary = defaultdict(list), []
        for part in parts:
            by_result[part.result].append(part)
        for number, result in enumerate(results):
            own = _read_p(result["files"])
            joint = {name: joint_p(together[name], p) for name, p in own.items()}
            self._save(result, joint)
            for part in by_result[number]:
                summary += [
                    result["entities"]
                    | {"family": part.label, "correction": name, "least_p": family.least_p}
                    | {"least_p_joint": _least(joint[name][part.rows])}
                    | {"n_joint": int((joint[name][part.rows] <= self.inputs.alpha).sum())}
                    for name, family in part.families.items()
                ]
        write_rows(self.output("files", "summary.tsv", {"Suffix": "summary"}), summary)

    def _save(self, result: Mapping[str, Any], joint: Mapping[str, np.ndarray]) -> None:
        files, name = result["files"], join_entities(result["entities"])

        def place(suffix: str, extension: str) -> Any:
            about = {"Entities": result["entities"], "Suffix": suffix}
            about["Description"] = "The familywise p across all measures and contrasts."
            return self.output("files", f"{name}_{suffix}{extension}", about)

        if "results" not in files:
            grid = open_image(files["p_bonferroni"]).grid
            for correction, p in joint.items():
                write_image(place(f"p_joint_{correction}", image_name("", grid)), p, grid)
            return
        header, *rows = read_tsv_rows(files["results"])
        end = header.index("p") + 1
        added = np.column_stack(list(joint.values())).tolist()
        write_table(
            place("joint", ".tsv"),
            [*header[:end], *(f"p_joint_{correction}" for correction in joint)],
            ([*map(as_read, row[:end]), *p] for row, p in zip(rows, added, strict=True)),
        )


def _least(p: np.ndarray) -> float:
    return float(np.nanmin(p, initial=1))


def _read_p(files: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Read each familywise p that a result has: from its maps, or from its table."""
    if "results" not in files:
        return {c: read_volume(files[f"p_{c}"])[0] for c in CORRECTIONS if f"p_{c}" in files}
    header, *rows = read_tsv_rows(files["results"])
    places = {name: header.index(f"p_{name}") for name in CORRECTIONS if f"p_{name}" in header}
    return {
        name: np.array([row[place].replace(MISSING, "nan") for row in rows], dtype=float)
        for name, place in places.items()
    }


def _parts(number: int, result: Mapping[str, Any]) -> Iterator[_Part]:
    files, nulls, resamplings = result["files"], {}, ""
    if "null" in files:
        names, values = read_tsv_numbers(files["null"])
        nulls = dict(zip(names, values.T, strict=True))
        resamplings = read_sidecar(files["null"])["Resamplings"]
    rows: dict[str, Any] = {"": ...}
    if result["n_families"] > 1:
        header, *lines = read_tsv_rows(files["results"])
        measures = np.array([line[header.index("measure")] for line in lines])
        rows = {str(name): measures == name for name in dict.fromkeys(measures)}
    own = _read_p(files)
    for label, chosen in rows.items():
        if np.isfinite(own["bonferroni"][chosen]).any():  # A measure that does not vary is none.
            families = {
                name: Family(
                    _least(p[chosen]), nulls.get(f"{name}_{label}" if label else name), resamplings
                )
                for name, p in own.items()
            }
            yield _Part(number, label, chosen, families)
