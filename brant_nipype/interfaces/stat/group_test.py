"""A linear model across people, at every voxel, edge or cell."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.parallel import limited_threads
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.assumptions import confounds, harmful_skew, misjudged_error
from brant_nipype.core.statistics.combat import harmonize
from brant_nipype.core.statistics.design import Design, make_design, numbered
from brant_nipype.core.statistics.inference import as_site, infer, post_hoc
from brant_nipype.core.statistics.linear import Fit, fit_model, require_variance
from brant_nipype.core.statistics.meta import Sites, combine_sites
from brant_nipype.core.statistics.results import check_surface_corrections
from brant_nipype.core.statistics.sample import Row, Sampler, describe_conditions
from brant_nipype.core.statistics.shuffling import log_arrangements
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.interfaces.base.specs import (
    MeshInputs,
    input_files,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.stat.base import StackInputs, StackStep
from brant_nipype.interfaces.stat.progress import showing_progress
from brant_nipype.interfaces.stat.results import (
    OUTPUTS,
    AtlasInputs,
    ResultOutputs,
    ResultStep,
    with_results,
)
from brant_nipype.io.derivatives import is_ours
from brant_nipype.io.entities import ID, entity_labels
from brant_nipype.io.group_data import MapStack, MatrixStack, Stack
from brant_nipype.io.group_data.volumes import open_as_volumes, rows_in_order
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import as_read, write_table
from brant_nipype.measures import MEASURES
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.statistics import GroupTestSettings

_BY_PERMUTATION = {"cluster_size", "cluster_mass", "tfce", "nbs", "nbs_mass"}


def plan_designs(
    rows: Sequence[Row], options: GroupTestSettings, note: Notify
) -> dict[str, Design]:
    """Make the design matrix for each level of the filter."""
    sampler, designs = Sampler(options.discard_incomplete, note), {}
    for level, level_rows in sampler.split(rows, options).items():
        with prefix_errors(f"for {level}") if level else nullcontext():
            taken = sampler.take(level_rows, options, options.categorical)
            designs[level] = make_design(
                taken, options, options.categorical, note, options.variance
            )
            require_variance(designs[level])
    if options.meta and len(designs) < 2:
        raise InputError("meta needs two levels of filter or more. Give them.")
    if set(options.meta) - {"nichols"}:  # A conjunction holds however the levels are related.
        levels = Counter(name for d in designs.values() for name in {row[ID] for row in d.rows})
        if twice := format_list(sorted(name for name, n in levels.items() if name and n > 1)):
            raise InputError(
                f"meta takes the levels of {options.filter_column} for separate people, but "
                f"several have {twice}. Combine a person's scans through conditions."
            )
    return designs


@with_parameters(GroupTestSettings)
class GroupTestInputs(StackInputs, AtlasInputs, MeshInputs):
    in_files = input_files(
        "A map, matrix or table for each scan; one table with a column `participant_id`; or one 4D "
        "image, whose volumes are the rows of `table_file` in order."
    )


@with_results(*OUTPUTS.keys() - {"tau_squared", "i_squared", "heterogeneity_p"})
class GroupTestOutputs(ResultOutputs):
    pair_files = output_files("The results of an ANOVA's pairs.")
    meta_files = output_files("The results of the meta-analyses.")


class GroupTest(StackStep, ResultStep):
    """Fit one model of groups and covariates at every voxel, edge or cell, and correct its p.

    The statistic is t or F. With several levels of `filter`, each output is a list.
    """

    input_spec = GroupTestInputs
    output_spec = GroupTestOutputs
    revision = 4

    def preload(self) -> None:
        super().preload()
        _load_loops()

    def compute(self) -> None:
        options = self.options(GroupTestSettings)
        self.start_results()
        stack, rows = self._open_scans(options)
        with prefix_errors(self.table_name):
            designs = plan_designs(rows, options, self.note)
        scans = {scan for d in designs.values() for row in d.rows for scan, _ in row.parts}
        stack.prepare(sorted(scans))
        if stack.layout.is_surface:
            check_surface_corrections(options.corrections)
        self.name_regions(stack)
        self._note_unused_corrections(stack, options)
        self._note_differing_masks(stack, min(scans), len(scans))
        sites, scan_rows = [], {row.parts[0][0]: row for row in rows}
        for label, level in entity_labels(designs).items():
            fit = self._fit(stack, designs[level], options)
            self._note_assumptions(fit, scan_rows, f" in {level}" if level else "")
            self._save(fit, stack, options, {"filter": label} if level else {})
            sites.append(as_site(fit))
            del fit  # Its residuals are as large as the next level's data.
        for method in options.meta:
            result = combine_sites(
                Sites.of(sites), method, stack.layout, options.tail, options.alpha
            )
            result.facts |= _describe_method(designs[level], options) | {
                "Tested": designs[level].description,
                "PeopleCount": sum(design.n_people for design in designs.values()),
                "ScanCount": len(scans),
                "Variance": designs[level].variance,
            }
            self.save_result(result, stack, options.alpha, {"meta": method}, "meta_files")
        self.save_summary()

    def _open_scans(self, options: GroupTestSettings) -> tuple[Stack, list[Row]]:
        """Open the files, and give each scan its row of the tables."""
        paths, table_file = self.inputs.in_files, self.given("table_file")
        volumes = open_as_volumes(
            paths, self.given("mask_file"), self.inputs.skip_zeros, self.mesh_files
        )
        if not volumes:
            stack = self.open(paths, self.given("labels_file"))
            return stack, self.match(stack, options)
        if self.given("own_masks") or (self.given("more_tables") and not table_file):
            raise InputError(
                "its volumes have no names, so own_masks fits none, and more_tables needs "
                "table_file. Give a 3D map for each scan, or leave those out."
            )
        if table_file:
            self.note(
                f"The {len(volumes.names)} volumes have no names, so they are taken to be the "
                "table's rows in order. Check that against design.tsv.",
                Code.VOLUMES_MATCHED_BY_ORDER,
            )
        return volumes, rows_in_order(volumes, self.tables(options))

    def _note_assumptions(self, fit: Fit, scans: Mapping[int, Row], where: str) -> None:
        """Warn where the data contradict the test, or their quality goes with the effect."""
        if ratio := misjudged_error(fit):
            self.note(
                f"People's variances differ{where}, though the test pools them. Its true standard "
                f'error is about {ratio:.2f} times as large. Set variance = "unequal".',
                Code.VARIANCES_UNEQUAL,
            )
        if skew := harmful_skew(fit):
            self.note(
                f"The residuals{where} have a skewness of {skew:.1f}. In this design, Welch's test "
                "then finds too much. Transform the values, or compare with the pooled test.",
                Code.RESIDUALS_SKEWED,
            )
        if found := confounds(fit.design, scans):
            listed = ", ".join(f"{name} (p = {p:.1g})" for name, p in found.items())
            self.note(
                f"The tested effect{where} also shows in the quality of the scans, which may "
                f"explain any result: {listed}. Add that to covariates, or even it out.",
                Code.EFFECT_CONFOUNDED,
            )

    def _note_differing_masks(self, stack: Stack, first: int, n_scans: int) -> None:
        """Point out maps of ours that depend on their masks, where those were not the same."""
        if not isinstance(stack, MapStack) or len(self.inputs.in_files) < n_scans:
            return
        sidecars = list(map(_our_sidecar, self.inputs.in_files))
        facts = sidecars[first]
        measure = MEASURES.get(facts.get("Step", ""))
        depends = {"norm", "fwhm"} & {*facts.get("Entities", ())}
        depends_too = measure and measure.reach in ("neighbors", "mask")
        sizes = {each.get("VoxelCount") for each in sidecars}
        if (depends or depends_too) and len(sizes) > 1 and not facts.get("CommonGround"):
            self.note(
                "These maps depend on their masks, which differ, so they can differ even where "
                "everyone has data. Make them again with one mask_file for all.",
                Code.MASKS_DIFFER,
            )

    def _note_unused_corrections(self, stack: Stack, options: GroupTestSettings) -> None:
        if options.corrections == GroupTestSettings().corrections:
            return
        if not options.n_permutations and (unused := _BY_PERMUTATION & set(options.corrections)):
            self.note(
                f"Without permutations, there is no {', '.join(sorted(unused))}.",
                Code.CORRECTION_UNUSED,
            )
        if isinstance(stack, MatrixStack) and not {"nbs", "nbs_mass"} & set(options.corrections):
            self.note(
                'The correction by components of a matrix is "nbs", which is not asked for.',
                Code.CORRECTION_UNUSED,
            )

    def _fit(self, stack: Stack, design: Design, options: GroupTestSettings) -> Fit:
        values = stack.gather([row.parts for row in design.rows])
        if isinstance(stack, MapStack) and stack.zeros_count and _has_patchy_zeros(values):
            self.note(
                "Zeros are tested too. If they mean no value, set skip_zeros.", Code.ZEROS_COUNTED
            )
        if site := options.harmonize:
            # The effect is not protected, since the permutations could not undo that.
            kept = [term not in ((), (site.lower(),), *options.tested) for term in design.terms]
            harmonize(values, numbered([row[site] for row in design.rows]), design.matrix[:, kept])
        with limited_threads(1):  # BLAS's last digits would depend on the test's share of cores.
            fit = fit_model(values, design, options.min_share)
        if np.isnan(fit.df).all():
            raise InputError(
                f"{self.inputs.in_files[0]}: none of the {stack.noun} varies, among enough people "
                "to be tested. Check the files and the mask."
            )
        return fit

    def _save(
        self, fit: Fit, stack: Stack, options: GroupTestSettings, tags: dict[str, str]
    ) -> None:
        design, title = fit.design, " ".join([self.measure or "GroupTest", *tags.values()])
        # In a workflow, the terminal belongs to whatever runs that.
        with showing_progress(title, with_bar=not self.is_in_node) as progress:
            result = infer(fit, stack.layout, options, self.n_threads, progress)
        result.facts = _describe_method(design, options) | result.facts
        if count := result.facts["IncompleteCount"]:
            self.note(
                f"{count} {stack.noun} are missing in some people, and tested in the others.",
                Code.INCOMPLETE_ELEMENTS,
            )
        if options.n_permutations and log_arrangements(design) < math.log(2 / options.alpha):
            self.note(
                "So few people have too few permutations for a corrected p to be small.",
                Code.FEW_PERMUTATIONS,
            )
        if design.whole_blocks and not design.has_sandwich:
            self.note(
                "Only the p values from permutations allow for the likeness within blocks.",
                Code.BLOCKS_IGNORED,
            )
        self.save_result(result, stack, options.alpha, tags)
        levels = dict.fromkeys(level for pair in design.pairs for level in pair)
        labels = {name: label for label, name in entity_labels(levels).items()}
        for pair, found in post_hoc(fit, stack.layout, options):
            name = {"pair": "Vs".join(labels[level] for level in pair)}
            found.facts |= _describe_method(design, options)
            self.save_result(found, stack, options.alpha, tags | name, "pair_files")
        self._save_design(design, options, tags)

    def _save_design(
        self, design: Design, options: GroupTestSettings, tags: dict[str, str]
    ) -> None:
        unit = "people" if design.people is not None else "blocks" if options.blocks else "all"
        shuffling = ("signs" if design.flips_signs else "order") + (
            " of whole blocks" if design.whole_blocks else f" within {unit}"
        )
        if design.has_sandwich and not options.whole_blocks:
            shuffling = "signs of whole people"
        facts = {
            "Tested": design.description,
            "Columns": (columns := [f"x_{name}" for name in design.names]),
            "Contrast": design.contrast.round(12).tolist(),
            "Shuffling": shuffling,
        }
        read = [name for name in options.columns if name != ID]
        rows = (
            [
                row[ID],
                row.name,
                *map(as_read, map(row.__getitem__, read)),
                *([row.person] if options.paired else []),
                *x,
            ]
            for row, x in zip(design.rows, design.matrix, strict=True)
        )
        header = [ID, "file", *read, *(["person"] if options.paired else []), *columns]
        write_table(self.place("design_file", "design.tsv", tags, facts), header, rows)


def _our_sidecar(path: str) -> dict[str, Any]:
    """Read a file's sidecar, if we wrote it. Another program's may hold anything."""
    with suppress(InputError):
        return facts if is_ours(facts := read_sidecar(path)) else {}
    return {}


def _describe_method(design: Design, options: GroupTestSettings) -> dict[str, Any]:
    """Return what was combined before the test, and the facts of a result without resampling."""
    return {
        "Combined": describe_conditions(options),
        "CombinedCovariates": sorted(design.rows[0].combined),
        "Resampling": "none",
        "ResamplingCount": 0,
        "Exhaustive": False,
    }


@cache
def _load_loops() -> None:
    """Load the compiled loops by testing tiny data. That takes longer than a small test."""
    options, grid = GroupTestSettings(n_permutations=2), Grid((2, 2, 2), np.eye(4))
    rows = [Row(str(n), str(n), {}, ((n, 1.0),)) for n in range(6)]
    design = plan_designs(rows, options, lambda text, code: None)[""]
    values = np.random.default_rng(0).normal(5, 1, (6, 8))
    voxels = Layout(8, mask=np.ones(grid.shape, dtype=bool), grid=grid)
    edges = Layout(8, ends=np.argwhere(np.triu(np.ones((5, 5)), 1))[:8])
    for layout, dtype in ((voxels, np.float32), (edges, np.float64)):
        infer(fit_model(values.astype(dtype), design, options.min_share), layout, options, 1)
    welch = replace(design, has_sandwich=True)
    infer(fit_model(values, welch, options.min_share), edges, options, 1)


def _has_patchy_zeros(values: np.ndarray) -> bool:
    """Return whether values that are no counts are 0 in some people and not in others."""
    zeros = sum(row == 0 for row in values)
    is_count = np.array_equal(values[0], np.round(values[0]), equal_nan=True)
    return not is_count and bool(np.any((zeros > 0) & (zeros < len(values))))
