"""The figures by which runs are compared, and which of them stand out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brant_nipype.core.view.series import outlying
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.plotting.reports.sources import RunFiles
from brant_nipype.state.outputs import OutputKind
from brant_nipype.text import read_text


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    worse: int  # 1 if a higher value is worse, −1 if a lower one is.


COLUMNS = (
    Column("n_frames", "Frames", -1),
    Column("mean_fd_power", "Mean FD, mm", 1),
    Column("max_translation", "Max shift, mm", 1),
    Column("max_rotation", "Max turn, °", 1),
    Column("percent_censored", "Censored, %", 1),
    Column("DegreesOfFreedomInBand", "Degrees of freedom", -1),
    Column("MeanTSNR", "tSNR", -1),
    Column("BrainCoverage", "Coverage", -1),
    Column("TemplateCorrelation", "Fit to template", -1),
    Column("NormalizedMutualInformation", "Fit to T1w", -1),
    Column("n_empty", "Empty regions", 1),
)


def measure_quality(run: RunFiles) -> dict[str, float]:
    """Gather a run's figures of quality: of its first strategy, and its first matrix."""
    fields = ("warp_file", "coregistration_file", "mask_file", "tsnr_file", "framewise_file")
    paths = [run.anatomy.get("warp_file") if run.files else None, *map(run.files.get, fields)]
    if run.denoisings:
        paths.append(run.denoisings[0]["regressors_file"])
    paths.append(next((o for o in run.results if o.kind is OutputKind.MATRIX), None))
    facts: dict[str, Any] = {k: v for p in paths if p for k, v in read_sidecar(p).items()}
    facts |= facts.get("Summary", {})
    tables = [run.files.get("framewise_file"), *(f["regressors_file"] for f in run.denoisings)]
    tables += [output for output in run.results if output.suffix == "timeseries"]
    if path := next(filter(None, tables), None):
        facts["n_frames"] = read_text(path).count("\n") - 1
    if "CensoredFrames" in facts and run.denoisings:
        facts["percent_censored"] = 100 * len(facts["CensoredFrames"]) / facts["n_frames"]
    if "EmptyRegions" in facts:
        facts["n_empty"] = len(facts["EmptyRegions"])
    known = {c.key: facts[c.key] for c in COLUMNS if isinstance(facts.get(c.key), int | float)}
    return {key: float(value) for key, value in known.items() if np.isfinite(value)}


def find_outliers(runs: Sequence[tuple[str, dict[str, float]]]) -> list[set[str]]:
    """Return, for each run, the columns in which it is worse than the others of its name."""
    names, found = np.array([name for name, _ in runs]), [set[str]() for _ in runs]
    for column in COLUMNS:
        values = np.array([quality.get(column.key, np.nan) for _, quality in runs])
        for members in (np.flatnonzero(names == name) for name in set(names)):
            for index in members[outlying(values[members], column.worse)]:
                found[index].add(column.key)
    return found
