"""Writing what a test found: its maps or matrices, its tables, and a summary."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from nipype.utils.filemanip import ensure_list

from brant_nipype.core.grid import masked_values
from brant_nipype.core.resampling import resample_labels
from brant_nipype.core.statistics import summaries
from brant_nipype.core.statistics.results import Result
from brant_nipype.interfaces.base.group import GroupStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    Spec,
    StepInputs,
    mni_input,
    output_file_or_files,
    output_files,
)
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.entities import join_entities
from brant_nipype.io.files import split_extension
from brant_nipype.io.group_data import MapStack, MatrixStack, Stack
from brant_nipype.io.named_atlases import DEFAULT_ANATOMY, read_built_in
from brant_nipype.io.region_networks import region_record
from brant_nipype.io.subject_tables import write_rows
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code

OUTPUTS = {
    "stat": "The statistic.",
    "z": "The z with the same tail probability.",
    "p": "The uncorrected p.",
    "effect": "The estimate.",
    "ci_low": "The lower end of its two-sided interval.",
    "ci_high": "The upper end of its two-sided interval.",
    "effect_size": "Cohen's d, the partial r or the partial η²; the sidecar says which.",
    "n": "How many have each element.",
    "p_fdr": "The p by Benjamini and Hochberg.",
    "p_fdr_by": "The p by Benjamini and Yekutieli.",
    "p_bonferroni": "The p by Bonferroni.",
    "p_fwe": "The familywise p, from the permutations' largest statistic.",
    "p_cluster_size": "The familywise p of its cluster's size, by permutation.",
    "p_cluster_mass": "The familywise p of its cluster's mass, by permutation.",
    "tfce": "The threshold-free cluster enhancement.",
    "p_tfce": "Its familywise p, by permutation.",
    "p_grf": "The familywise p of its cluster's size, by random field theory.",
    "p_monte_carlo": "The familywise p of its cluster's size, in simulated noise.",
    "p_nbs": "The familywise p of its component's number of edges, by permutation.",
    "p_nbs_mass": "The familywise p of its component's mass, by permutation.",
    "tau_squared": "The variance between sites.",
    "i_squared": "Its share of the whole variance.",
    "heterogeneity_p": "The p of Cochran's Q.",
    "results": "For matrices and tables, all values in one table, with a row for each element.",
    "clusters": "The clusters or components of both signs, with their peaks.",
    "cluster_labels": "Each element's row of that table.",
    "design": "The rows and columns of the model that was fitted.",
    "null": "Each permutation's largest value of each correction; for `fwe`, |t| or the root of F.",
}
ADJUSTED = ("stat", "p", "p_fdr", "p_fdr_by", "p_bonferroni", "results")


def with_results(*names: str) -> Callable[[Spec], Spec]:
    def add(spec: Spec) -> Spec:
        for name in (name for name in OUTPUTS if name in names):
            trait = output_file_or_files(OUTPUTS[name])
            spec.add_class_trait(f"{name}_file", trait)
        return spec

    return add


class ResultOutputs(TraitedSpec):
    thresholded_files = output_files(
        "The statistic where it survives, for each correction with any."
    )
    summary_file = File(exists=True, desc="How many elements survive each correction.")
    files = traits.List(File(exists=True), desc="Every file that was made.")


class AtlasInputs(StepInputs):
    atlas_file = InputFile("Regions, to name the clusters of maps. Unset: AAL, in MNI space.")
    labels_file = InputFile("The numbers and names of those regions, or of a matrix's nodes.")
    mni = mni_input()


class ResultStep(GroupStep):
    """A step that saves the results of statistical tests.

    `tags` tell the results of one run apart. With `field`, all of a result's files go there.
    """

    measure = ""  # If set, the files are named after it, and it is the summary's first column.

    @property
    def written(self) -> dict[str, list[str]]:
        """The files of its last run, by output."""
        return {name: ensure_list(paths) for name, paths in self._results.items()}

    def start_results(self) -> None:
        self.summary_rows: list[dict[str, Any]] = []
        self._regions: np.ndarray | None = None
        self.prefix = ""

    def name_regions(self, stack: Stack) -> None:
        self._regions, self._region_names = None, dict[int, str]()
        if isinstance(stack, MatrixStack):
            self._region_names = dict(enumerate(stack.nodes))
            self.findings |= region_record(stack.names[0], len(stack.nodes))
        elif isinstance(stack, MapStack) and stack.layout.grid and stack.layout.mask is not None:
            if self.given("atlas_file"):
                atlas = read_atlas(self.inputs.atlas_file, self.given("labels_file"))
                labels = atlas.on(stack.layout.grid)
            elif self.is_in_mni(stack.first_file, stack.layout.grid):
                atlas, self.findings["Atlas"] = read_built_in(DEFAULT_ANATOMY), DEFAULT_ANATOMY
                labels = resample_labels(atlas.labels, atlas.image.grid, stack.layout.grid)
            else:
                return
            self._regions = masked_values(labels, stack.layout.mask)
            self._region_names = atlas.names

    def place(
        self, field: str, name: str, tags: Mapping[str, str], facts: Mapping[str, Any]
    ) -> Any:
        ending = "_".join(filter(None, (join_entities(tags), name)))
        about = {"Entities": dict(tags), "Suffix": split_extension(name)[0], **facts}
        return self.output(field, ending, about, self.measure or self.prefix, "files")

    def save_result(
        self, result: Result, stack: Stack, alpha: float, tags: Mapping[str, str], field: str = ""
    ) -> None:
        def place(name: str, extension: str, **facts: Any) -> Any:
            about = {"Description": OUTPUTS[name], **result.facts, **facts}
            return self.place(field or f"{name}_file", name + extension, tags, about)

        for name, values in ((n, v) for n, v in result.values.items() if n in OUTPUTS):
            is_p = "p" in name.split("_") or (name == "stat" and result.statistic.endswith("p"))
            kind = {"stat": result.statistic, "z": "z", "p": "p"}.get(name)
            facts = {"Statistic": kind, "OneSided": result.statistic == "F"} if kind else {}
            path = place(name, stack.extension, **facts)
            stack.write(path, values, int(is_p), _spm_mark(result) if name == "stat" else "")
        if result.values.keys() & {"p_grf", "p_monte_carlo"}:
            self.note(
                "GRF and Monte Carlo find too much in real maps. Report permutations.",
                Code.LIBERAL_CORRECTION,
            )
        labels = summaries.ranked_labels(result) if result.clusters else None
        if keys := stack.keys():
            columns = keys | result.values | ({} if labels is None else {"cluster": labels})
            _write_columns(place("results", ".tsv"), columns)
        if labels is not None:
            table = summaries.cluster_table(result, stack.layout, self._regions, self._region_names)
            _write_columns(place("clusters", ".tsv"), table)
            surviving = summaries.surviving_clusters(result, alpha)
            stack.write(place("cluster_labels", stack.extension, **surviving), labels)
        if result.nulls:
            _write_columns(place("null", ".tsv"), _null_columns(result, stack))
        for name, p in summaries.corrected(result).items() if stack.is_thresholded else ():
            if (p <= alpha).any():
                about = {"Description": f"The statistic where {name} is at most {alpha:g}."}
                about["ValuesAre"] = result.statistic
                ending = f"thresholded{name[1:]}{stack.extension}"
                path = self.place(field or "thresholded_files", ending, tags, about)
                stack.write(path, np.where(p <= alpha, result.values["stat"], 0))
        which = {"measure": self.measure} if self.measure else {}
        counts = summaries.count_survivors(result, alpha) | {"n_families": len(stack.layout.starts)}
        self.summary_rows.append({**which, **tags, **counts})

    def save_summary(self) -> None:
        self.measure = ""
        write_summary(self.place("summary_file", "summary.tsv", {}, {}), self.summary_rows)


def write_summary(path: Any, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a row for each result, with the columns that tell them apart first."""
    tags = {t: "" for t in ("measure", "filter", "pair", "meta") if any(t in r for r in rows)}
    write_rows(path, [{**tags, **row} for row in rows])


def _null_columns(result: Result, stack: Stack) -> dict[str, np.ndarray]:
    """Return a column for each correction. A table's `fwe` has one for each of its measures."""
    columns = {name: null[:, 0] for name, null in result.nulls.items()}
    if len(stack.layout.starts) == 1:
        return columns
    measures = stack.keys()["measure"][stack.layout.starts]
    return {f"fwe_{name}": null for name, null in zip(measures, result.nulls["fwe"].T, strict=True)}


def _write_columns(path: Any, columns: Mapping[str, Any]) -> None:
    lists = (np.asarray(column).tolist() for column in columns.values())
    write_table(path, list(columns), zip(*lists, strict=True))


def _spm_mark(result: Result) -> str:
    """Return the header text from which viewers read the degrees of freedom."""
    if result.statistic not in ("t", "F"):
        return ""
    df = ",".join(f"{value:.1f}" for value in np.atleast_1d(result.facts["DegreesOfFreedom"]))
    return f"SPM{{{result.statistic.upper()}_[{df}]}}"
