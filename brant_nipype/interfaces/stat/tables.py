"""Tables that the group stage puts together. Internal: only that stage uses them."""

from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.interfaces.base.group import GroupStep
from brant_nipype.interfaces.base.specs import StepInputs, input_files, output_file
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.subject_tables import write_rows
from brant_nipype.text import read_text


class TableOutputs(TraitedSpec):
    table_file = output_file("The table.")


class WriteTableInputs(StepInputs):
    rows = traits.List(mandatory=True, hash_files=False, desc="Each row's cells, by column.")


class WriteTable(GroupStep):
    """Write rows as a table. A cell that a row lacks is n/a."""

    input_spec = WriteTableInputs
    output_spec = TableOutputs
    revision = 1

    def compute(self) -> None:
        write_rows(self.output("table_file", "table.tsv"), self.inputs.rows)


class DenoisingCostInputs(StepInputs):
    in_files = input_files("Each participant's table of regressors, from one denoising strategy.")


class DenoisingCost(GroupStep):
    """Average the frames and degrees of freedom that a denoising strategy takes."""

    input_spec = DenoisingCostInputs
    output_spec = TableOutputs
    revision = 1

    def compute(self) -> None:
        rows = [_cost(path) for path in self.inputs.in_files]
        means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
        write_rows(self.output("table_file", "cost.tsv"), [means])


def _cost(path: str) -> dict[str, Any]:
    facts, n_frames = read_sidecar(path), read_text(path).count("\n") - 1
    return {
        "mean_frames": n_frames,
        "mean_censored": len(facts.get("CensoredFrames", ())),
        "mean_df_lost": n_frames - facts.get("DegreesOfFreedom", np.nan),
        "mean_df_lost_with_filter": n_frames - facts.get("DegreesOfFreedomInBand", np.nan),
    }
