"""Figures that compare groups on a table of measures."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from brant_nipype.core.statistics.inference import parametric, post_hoc
from brant_nipype.core.statistics.linear import fit_model
from brant_nipype.core.statistics.sample import Row, Sampler, grouped, level, levels_of, number
from brant_nipype.core.view.comparison import STARS, Comparison
from brant_nipype.errors import InputError, prefix_errors, suggest
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    output_file,
    with_parameters,
)
from brant_nipype.interfaces.stat.base import StackStep
from brant_nipype.interfaces.stat.group_test import plan_designs
from brant_nipype.interfaces.view.base import FigureOutputs, FigureStep
from brant_nipype.io.group_data import MapStack, MatrixStack, Stack, open_stack
from brant_nipype.io.tables import as_read, write_table
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.settings.view import ComparisonSettings, GroupPlotSettings

if TYPE_CHECKING:
    from brant_nipype.plotting.figure_layout import FigureLayout

_MOST_PANELS = 48
_ERRORS = {"ci": "95% confidence interval", "sem": "standard error", "sd": "standard deviation"}
_CORRECTIONS = {
    "p": "not corrected across measures, nodes or thresholds",
    "p_fdr": "FDR-corrected",
    "p_bonferroni": "Bonferroni-corrected",
}
Elements = dict[int, dict[str, str]]  # Each one's measure, threshold, node and so on.


class ComparisonInputs(StepInputs):
    in_files = input_files("A table for each person; or one with a column `participant_id`.")
    table_file = InputFile("Each person's group and covariates. Unset: everyone is one group.")
    more_tables = input_files("Further columns, such as a study's `quality.tsv`.", False)


class ComparisonOutputs(FigureOutputs):
    values_file = output_file("The n, mean, error and p behind each mark.")


class ComparisonFigure(StackStep, FigureStep):
    """A step that draws measures by group, with their tests."""

    output_spec = ComparisonOutputs
    _main = "table_file"
    test_of_several: str  # What the stars are of, with three groups or more.

    def compare(self, options: ComparisonSettings) -> tuple[Comparison, Elements]:
        stack = open_stack(self.inputs.in_files)
        if isinstance(stack, MapStack | MatrixStack):
            raise InputError("it is no table. Make one with ExtractValues or ExtractEdges.")
        rows, column = self.match(stack, options), options.group_column
        with prefix_errors(self.table_name):
            groups = self._groups(rows, options)
            model = GroupTestSettings(
                **options.model_dump(include={"group_column", "covariates", "categorical"}),
                discard_incomplete=options.discard_incomplete,
                groups=tuple(groups),
                paired=options.paired and len(groups) > 1,
            )
            is_tested = len(groups) > 1 and options.significance != "none"
            design = plan_designs(rows, model, self.note)[""] if is_tested else None
            if groups and not design:
                rows = Sampler(options.discard_incomplete, self.note).within(rows, column, groups)
        rows = list(design.rows) if design else rows
        stack.prepare(sorted(scan for row in rows for scan, _ in row.parts))
        members = grouped(rows, lambda row: level(row[column]) if groups else "All")
        values = {g: stack.gather([r.parts for r in members[g]]) for g in groups or members}
        p, pairs = np.full(stack.layout.n_elements, np.nan), {}
        if design:
            fit = fit_model(stack.gather([row.parts for row in rows]), design, model.min_share)
            if not np.isnan(fit.df).all():
                p = parametric(fit, stack.layout, "both", model.alpha).values[options.significance]
                found = post_hoc(fit, stack.layout, model)
                pairs = {pair: result.values[options.significance] for pair, result in found}
                pairs = pairs or {(groups[0], groups[1]): p}
        comparison = Comparison(values, p, pairs, options.error)
        return comparison, self._elements(stack, comparison, options)

    def _groups(self, rows: Sequence[Row], options: ComparisonSettings) -> list[str]:
        if options.groups:
            return list(map(level, options.groups))
        if self.given("table_file"):
            sampler = Sampler(options.discard_incomplete, self.note)
            rows = sampler.with_values(rows, [options.group_column])
        return levels_of(rows, options.group_column)

    def _elements(self, stack: Stack, found: Comparison, options: ComparisonSettings) -> Elements:
        """Return the measures and nodes to draw: the key columns of each, by its index."""
        keys = {name: list(map(str, cells)) for name, cells in stack.keys().items()}
        place = next((name for name in ("node", "region", "network") if name in keys), "node")
        measures = options.measures or list(
            dict.fromkeys(np.array(keys["measure"])[found.varies()].tolist() or keys["measure"])
        )
        for key, wanted in (("measure", measures), (place, options.nodes)):
            for name in wanted:
                if name not in keys.get(key, ()):
                    hint = suggest(name, set(keys[key])) if key in keys else "Leave out nodes."
                    raise InputError(f"it has no {key} '{name}'. {hint}")
        chosen = np.isin(keys["measure"], measures)
        chosen &= np.isin(keys[place], options.nodes) if options.nodes else True
        order = sorted(np.flatnonzero(chosen), key=lambda e: measures.index(keys["measure"][e]))
        return {int(e): {name: cells[e] for name, cells in keys.items()} for e in order}

    def check_count(self, count: int, narrowing: str) -> None:
        if count > _MOST_PANELS:
            raise InputError(f"it would make {count} panels. Choose fewer with {narrowing}.")

    def finish(
        self,
        layout: "FigureLayout",
        found: Comparison,
        elements: Elements,
        options: ComparisonSettings,
    ) -> None:
        """Add the caption, and write the table of the plotted values."""
        caption = f"Mean and {_ERRORS[options.error]}."
        if np.isfinite(found.p).any():
            levels = ", ".join(f"{'*' * n} p ≤ {p:g}" for n, p in enumerate(STARS, start=1))
            test = "Two-sided t test" if len(found.values) == 2 else self.test_of_several
            covariates = ", ".join(options.covariates)
            allowed = f", allowing for {covariates}" if options.covariates else ""
            paired = " within people" if options.paired else ""
            if options.paired and len(found.values) > 2:
                paired += ", without assuming sphericity"
            caption += f" {test}{paired}{allowed}, {_CORRECTIONS[options.significance]}: {levels}."
        layout.line(caption)
        summaries = {group: found.summary(group) for group in found.values}
        keys = list(next(iter(elements.values())))
        rows = (
            [*map(as_read, labels.values()), group, *(column[e] for column in summary), found.p[e]]
            for e, labels in elements.items()
            for group, summary in summaries.items()
        )
        p = options.significance.replace("none", "p")
        header = [*keys, "group", "n", "mean", options.error, p]
        write_table(self.output("values_file", "values.tsv"), header, rows)


def _title(keys: dict[str, str], without: Sequence[str] = ()) -> str:
    """Return a panel's title, which names its node and its threshold."""
    parts = [
        v for k, v in keys.items() if k != "measure" and "threshold" not in k and k not in without
    ]
    parts = [f"Node {part}" if part.isdecimal() else part for part in parts]
    span = [keys[k] for k in ("threshold", "first_threshold", "last_threshold") if k in keys]
    if span and "threshold" not in without:
        area = "Area over " if len(span) > 1 else ""
        parts.append(f"{area}{keys.get('threshold_type', 'threshold')} {'–'.join(span)}")
    return ", ".join(parts)


@with_parameters(ComparisonSettings)
class ThresholdPlotInputs(ComparisonInputs):
    pass


class ThresholdPlot(ComparisonFigure):
    """Draw network measures against the threshold, by group, and star where the groups differ.

    The p values are those of `GroupTest` on the whole table, whatever part of it is drawn.
    """

    input_spec = ThresholdPlotInputs
    revision = 2
    test_of_several = "F test"

    def compute(self) -> None:
        from brant_nipype.plotting.groups import draw_curves
        from brant_nipype.plotting.labels import measure_label

        options = self.options(ComparisonSettings)
        (found, elements), panels = self.compare(options), defaultdict(list)
        for element, keys in elements.items():
            along = "k" if "k" in keys else "threshold"
            if (at := number(keys.get(along, ""))) is None:
                raise InputError("it has no column 'threshold' of numbers. Use GroupPlot.")
            kind = "degree k" if along == "k" else keys.get("threshold_type", along)
            name = measure_label(keys["measure"]), _title(keys, [along]), measure_label(kind)
            panels[name].append((at, element))
        self.check_count(len(panels), "measures and nodes")
        with self.drawing(options, "thresholds") as layout:
            draw_curves(layout, found, panels, options.columns)
            self.finish(layout, found, elements, options)


@with_parameters(GroupPlotSettings)
class GroupPlotInputs(ComparisonInputs):
    pass


class GroupPlot(ComparisonFigure):
    """Draw measures by group as bars, dots or violins, and star the pairs that differ.

    The p values are those of `GroupTest` on the whole table, whatever part of it is drawn.
    """

    input_spec = GroupPlotInputs
    revision = 2
    test_of_several = "Tukey's test"

    def compute(self) -> None:
        from brant_nipype.plotting.groups import draw_distributions
        from brant_nipype.plotting.labels import measure_label

        options = self.options(GroupPlotSettings)
        found, elements = self.compare(options)
        if options.thresholds:
            at = {e: number(keys.get("threshold", "")) for e, keys in elements.items()}
            if absent := list(set(options.thresholds) - set(at.values())):
                hint = suggest("", {f"{value:g}" for value in at.values() if value is not None})
                raise InputError(f"it has no rows for the threshold {absent[0]:g}. {hint}")
            elements = {e: keys for e, keys in elements.items() if at[e] in options.thresholds}
        self.check_count(len(elements), "measures, nodes and thresholds")
        panels = [(measure_label(keys["measure"]), _title(keys), e) for e, keys in elements.items()]
        with self.drawing(options, options.kind) as layout:
            draw_distributions(layout, found, panels, options.kind, options.columns)
            self.finish(layout, found, elements, options)
