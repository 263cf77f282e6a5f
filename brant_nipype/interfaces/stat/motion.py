"""The association of connectivity with head motion (QC-FC), and its distance dependence."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.statistics.design import make_design
from brant_nipype.core.statistics.inference import parametric
from brant_nipype.core.statistics.linear import fit_model
from brant_nipype.core.statistics.motion import edge_lengths, summarize_qcfc
from brant_nipype.core.statistics.sample import Sampler
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.interfaces.base.specs import InputFile, input_files, output_file, with_parameters
from brant_nipype.interfaces.stat.base import StackInputs, StackStep
from brant_nipype.io.atlases import name_centers
from brant_nipype.io.group_data import MatrixStack
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.subject_tables import write_rows
from brant_nipype.notes import Code
from brant_nipype.settings.designs import Model
from brant_nipype.settings.regions import DrawROIsSettings
from brant_nipype.settings.statistics import MotionConnectivitySettings


@with_parameters(MotionConnectivitySettings)
class MotionConnectivityInputs(StackInputs):
    in_files = input_files("A matrix for each person, after one denoising.")
    coordinates_file = InputFile("The nodes' `x`, `y` and `z`. Unset: from our matrices' sidecars.")


class MotionConnectivityOutputs(TraitedSpec):
    qcfc_file = output_file("Each edge's correlation with motion, across people.")
    summary_file = output_file(
        "Its typical size, how often it is significant, and how it follows length."
    )


class MotionConnectivity(StackStep):
    """Correlate each edge with head motion across people (QC-FC), to judge a denoising."""

    input_spec = MotionConnectivityInputs
    output_spec = MotionConnectivityOutputs
    revision = 2

    def compute(self) -> None:
        options, stack = self.options(MotionConnectivitySettings), self.open(self.inputs.in_files)
        if not isinstance(stack, MatrixStack):
            raise InputError("this is no square matrix. Give one for each person.")
        model = Model(correlate=options.motion_column, covariates=options.covariates)
        rows = self.match(stack, options)
        with prefix_errors(self.table_name):
            rows = Sampler(options.discard_incomplete, self.note).take(rows, model)
            design = make_design(rows, model, options.categorical, self.note)
        stack.prepare(scans := [row.parts[0][0] for row in rows])
        lengths = self._lengths(stack)
        fit = fit_model(stack.gather_each(scans), design, options.min_share)
        if np.isnan(fit.df).all():
            raise InputError("none of the edges varies. Check the files.")
        result = parametric(fit, stack.layout, "both", 0.05)
        summary = summarize_qcfc(result, lengths)
        self.findings["Summary"] = {k: v for k, v in summary.items() if np.isfinite(v)}
        stack.write(self.output("qcfc_file", "qcfc.tsv"), result.values["effect_size"])
        write_rows(self.output("summary_file", "qcfc_summary.tsv"), [summary])

    def _lengths(self, stack: MatrixStack) -> np.ndarray | None:
        """Return the length of each edge in mm, or None if the nodes have no coordinates."""
        known = read_sidecar(self.inputs.in_files[0]).get("RegionCenters") or ()
        if path := self.given("coordinates_file"):
            centers = name_centers(DrawROIsSettings(coordinates_file=path)).points
            if len(centers) != len(stack.nodes):
                raise InputError(
                    f"{path}: it has {len(centers)} rows, and the matrices {len(stack.nodes)}. "
                    "Give one for each node."
                )
        elif len(known) == len(stack.nodes):
            centers = np.array([center or [np.nan] * 3 for center in known])
        else:
            self.note(
                "The nodes' places are not known, so there is no distance dependence. "
                "Give coordinates_file.",
                Code.NODE_COORDINATES_MISSING,
            )
            return None
        return edge_lengths(centers, stack.layout)
