"""Image-based meta-analysis of sites' t maps or matrices."""

from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.core.statistics.design import WITH_OWN_DF
from brant_nipype.core.statistics.meta import Site, Sites, combine_sites, two_samples
from brant_nipype.core.statistics.sample import number
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import InputFile, input_files, with_parameters
from brant_nipype.interfaces.stat.base import MaskInputs
from brant_nipype.interfaces.stat.results import ADJUSTED, ResultOutputs, ResultStep, with_results
from brant_nipype.io.group_data import open_stack
from brant_nipype.io.participants import SubjectTable, match_rows
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code
from brant_nipype.settings.designs import Matching
from brant_nipype.settings.statistics import MetaAnalysisSettings


@with_parameters(MetaAnalysisSettings)
class MetaAnalysisInputs(MaskInputs):
    in_files = input_files("Each site's t, as a map, matrix or table, in the same direction.")
    table_file = InputFile(
        "Each site's name, then its sizes as `group1` and `group2`, or `N1` and `N2`; optionally "
        "`df`. Unset: from the sidecars of `GroupTest`."
    )


@with_results(
    *ADJUSTED, "effect", "ci_low", "ci_high", "n", "tau_squared", "i_squared", "heterogeneity_p"
)
class MetaAnalysisOutputs(ResultOutputs):
    pass


class MetaAnalysis(ResultStep):
    """Combine the t statistics of several sites. With several methods, each output is a list.

    The statistic is z; Fisher's χ²; or, for Friston's and Nichols's methods, the largest p.
    """

    input_spec = MetaAnalysisInputs
    output_spec = MetaAnalysisOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options, paths = self.options(MetaAnalysisSettings), self.inputs.in_files
        if len(paths) < 2:
            raise InputError("a meta-analysis needs two sites or more. Give a file for each.")
        sidecars = list(map(read_sidecar, paths))
        for path, sidecar in zip(paths, sidecars, strict=True):
            if sidecar.get("Step") == "GroupTest" and sidecar.get("Statistic") != "t":
                raise InputError(f"{path}: it holds no t. Give the stat_file of a single effect.")
        stack = open_stack(paths, self.given("mask_file"), skip_zeros=True)
        stack.prepare(range(len(paths)))
        sizes = self._listed(options) if self.given("table_file") else self._recorded(sidecars)
        sites = Sites.of([Site(stack.read(scan), *size) for scan, size in enumerate(sizes)])
        self.start_results()
        for method in dict.fromkeys(options.methods):
            result = combine_sites(sites, method, stack.layout, options.tail, options.alpha)
            self.save_result(result, stack, options.alpha, {"meta": method})
        self.save_summary()

    def _listed(self, options: MetaAnalysisSettings) -> list[tuple[Any, ...]]:
        table, sizes = SubjectTable(self.inputs.table_file), []
        matching = Matching(remove_strings=(*options.remove_strings, "_tval"))
        for row in match_rows(self.inputs.in_files, [table], matching, self.note):
            cells = row["group1"] or row["n1"], row["group2"] or row["n2"] or "0", row["df"] or "0"
            first, second, df = (-1 if (value := number(cell)) is None else value for cell in cells)
            if min(first - 1, second, df, first + second - 3) < 0:
                raise InputError(
                    f"{table.path}: {row.person} has no usable sizes. Give group1 and group2."
                )
            sizes.append(two_samples(first, second, df))
        return sizes

    def _recorded(self, sidecars: list[dict[str, Any]]) -> list[tuple[Any, ...]]:
        """Return each site's degrees of freedom, sample size and effect scale from its sidecar."""
        for path, sidecar in zip(self.inputs.in_files, sidecars, strict=True):
            if "PeopleCount" not in sidecar:
                raise InputError(f"{path}: the size of its groups is not known. Give table_file.")
            if sidecar["IncompleteCount"]:
                self.note(
                    f"Elements that some people of {Path(path).name} lack count as complete. "
                    "`meta` in GroupTest allows for them.",
                    Code.INCOMPLETE_ELEMENTS,
                )
            if sidecar.get("Variance") in WITH_OWN_DF:
                self.note(
                    f"The elements of {Path(path).name} get the median of their degrees of "
                    "freedom and effect scales. `meta` in GroupTest uses each one's own.",
                    Code.DEGREES_OF_FREEDOM_VARY,
                )
            for key in (k for k in ("Tested", "EffectSize") if sidecar[k] != sidecars[0][k]):
                self.note(
                    f"The sites differ: one has {sidecar[key]}, and another {sidecars[0][key]}.",
                    Code.SITE_TESTS_DIFFER,
                )
        keys = "DegreesOfFreedom", "PeopleCount", "EffectScale"
        return [
            (
                *(np.nan if sidecar[key] is None else sidecar[key] for key in keys),
                sidecar.get("ResidualDegreesOfFreedom"),
            )
            for sidecar in sidecars
        ]
