"""A linear model across people, at every voxel, edge or cell."""

import math
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from nipype.interfaces.base import traits

from brant_nipype.core.statistics.combat import harmonize
from brant_nipype.core.statistics.design import Design, make_design, numbered
from brant_nipype.core.statistics.inference import as_site, infer, post_hoc
from brant_nipype.core.statistics.linear import Fit, fit_model
from brant_nipype.core.statistics.meta import Sites, combine_sites
from brant_nipype.core.statistics.sample import Row, Sampler
from brant_nipype.core.statistics.shuffling import log_arrangements
from brant_nipype.errors import InputError, SettingError, format_list, prefix_errors
from brant_nipype.interfaces.base.specs import output_files, with_parameters
from brant_nipype.interfaces.stat.base import StackInputs, StackStep
from brant_nipype.interfaces.stat.results import (
    OUTPUTS,
    AtlasInputs,
    ResultOutputs,
    ResultStep,
    with_results,
)
from brant_nipype.io.entities import ID, entity_labels
from brant_nipype.io.group_data import MapStack, MatrixStack, Stack
from brant_nipype.io.participants import by_measure, is_selected
from brant_nipype.io.tables import as_read, write_table
from brant_nipype.notes import Notify
from brant_nipype.settings.statistics import GroupTestSettings

_BY_PERMUTATION = {"cluster_size", "cluster_mass", "tfce", "nbs", "nbs_mass"}


def plan_designs(
    rows: Sequence[Row], options: GroupTestSettings, note: Notify
) -> dict[str, Design]:
    """By level of the filter."""
    sampler, designs = Sampler(options.discard_incomplete, note), {}
    for level, own in sampler.split(rows, options).items():
        with prefix_errors(f"for {level}") if level else nullcontext():
            designs[level] = make_design(
                sampler.take(own, options), options, options.categorical, note
            )
    if options.meta and len(designs) < 2:
        raise InputError("meta needs two levels of filter or more. Give them.")
    return designs


@with_parameters(GroupTestSettings)
class GroupTestInputs(StackInputs, AtlasInputs):
    pass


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
    revision = 1

    def compute(self) -> None:
        self.start_results()
        self.test(self.inputs.in_files)
        self.save_summary()

    def test(self, paths: Sequence[str]) -> None:
        options = self.options(GroupTestSettings)
        stack = self.open(paths, self.given("labels_file"))
        rows = self.match(stack, options)
        with prefix_errors(self.table_name):
            designs = plan_designs(rows, options, self.note)
        scans = {scan for d in designs.values() for row in d.rows for scan, _ in row.parts}
        stack.prepare(sorted(scans))
        self.name_regions(stack)
        self._note_unused_corrections(stack, options)
        sites = []
        for label, level in entity_labels(designs).items():
            fit = self._fit(stack, designs[level], options)
            self._save(fit, stack, options, {"filter": label} if level else {})
            sites.append(as_site(fit))
            del fit  # Its residuals are as large as the next level's data.
        for method in options.meta:
            result = combine_sites(
                Sites.of(sites), method, stack.layout, options.tail, options.alpha
            )
            result.facts["Tested"] = designs[level].description
            self.save_result(result, stack, options.alpha, {"meta": method}, "meta_files")

    def _note_unused_corrections(self, stack: Stack, options: GroupTestSettings) -> None:
        if options.corrections == GroupTestSettings().corrections:
            return
        if not options.n_permutations and (unused := _BY_PERMUTATION & set(options.corrections)):
            self.note(f"Without permutations, there is no {', '.join(sorted(unused))}.")
        if isinstance(stack, MatrixStack) and not {"nbs", "nbs_mass"} & set(options.corrections):
            self.note('The correction by components of a matrix is "nbs", which is not asked for.')

    def _fit(self, stack: Stack, design: Design, options: GroupTestSettings) -> Fit:
        values = stack.gather([row.parts for row in design.rows])
        if isinstance(stack, MapStack) and stack.zeros_count and _has_patchy_zeros(values):
            self.note("Zeros are tested too. If they mean no value, set skip_zeros.")
        if site := options.harmonize:
            # The effect is not protected, since the permutations could not undo that.
            kept = [term not in ((), (site.lower(),), *options.tested) for term in design.terms]
            harmonize(values, numbered([row[site] for row in design.rows]), design.matrix[:, kept])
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
        design, result = fit.design, infer(fit, stack.layout, options, self.n_threads)
        if count := result.facts["IncompleteCount"]:
            self.note(f"{count} {stack.noun} are missing in some people, and tested in the others.")
        if options.n_permutations and log_arrangements(design) < math.log(2 / options.alpha):
            self.note("So few people have too few permutations for a corrected p to be small.")
        if design.whole_blocks:
            self.note("Only the p values from permutations allow for the likeness within blocks.")
        self.save_result(result, stack, options.alpha, tags)
        levels = dict.fromkeys(level for pair in design.pairs for level in pair)
        labels = {name: label for label, name in entity_labels(levels).items()}
        for pair, found in post_hoc(fit, stack.layout, options):
            name = {"pair": "Vs".join(labels[level] for level in pair)}
            self.save_result(found, stack, options.alpha, tags | name, "pair_files")
        self._save_design(design, options, tags)

    def _save_design(
        self, design: Design, options: GroupTestSettings, tags: dict[str, str]
    ) -> None:
        unit = "people" if design.people is not None else "blocks" if options.blocks else "all"
        facts = {
            "Tested": design.description,
            "Columns": (columns := [f"x_{name}" for name in design.names]),
            "Contrast": design.contrast.round(12).tolist(),
            "Shuffling": ("signs" if design.flips_signs else "order")
            + (" of whole blocks" if design.whole_blocks else f" within {unit}"),
        }
        read = [name for name in options.columns if name != ID]
        rows = (
            [
                row[ID],
                row.name,
                *map(as_read, map(row.__getitem__, read)),
                *[row.person] * options.paired,
                *x,
            ]
            for row, x in zip(design.rows, design.matrix, strict=True)
        )
        header = [ID, "file", *read, *["person"] * options.paired, *columns]
        write_table(self.place("design_file", "design.tsv", tags, facts), header, rows)


def _has_patchy_zeros(values: np.ndarray) -> bool:
    """In some people and not others, among values that are no counts."""
    zeros = sum(row == 0 for row in values)
    is_count = np.array_equal(values[0], np.round(values[0]), equal_nan=True)
    return not is_count and bool(np.any((zeros > 0) & (zeros < len(values))))


class MeasureTestsInputs(GroupTestInputs):
    select = traits.List(traits.Str, usedefault=True, hash_files=False, desc="As in a contrast.")


class MeasureTests(GroupTest):
    """GroupTest for each measure among files with BIDS names. Internal to the workflow."""

    input_spec = MeasureTestsInputs
    revision = 1

    def compute(self) -> None:
        self.start_results()
        measures = by_measure(self.inputs.in_files, self.options(GroupTestSettings).columns)
        chosen = [name for name in measures if is_selected(name, self.inputs.select)]
        if not chosen:
            raise SettingError(
                f"select fits none of the measures: {format_list(measures)}. Correct it."
            )
        for name in chosen:
            self.measure = name
            self.test(measures[name])
        self.save_summary()
