"""How much of a run is left after denoising, by which runs are weighted and judged."""

from dataclasses import dataclass

import numpy as np

from brant_nipype.io.acquisition import find_tr
from brant_nipype.io.files import StrPath, split_extension
from brant_nipype.io.images import open_image
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.text import read_text


@dataclass(frozen=True)
class DataAmount:
    """A run's degrees of freedom, time and censoring. The names are columns of `quality.tsv`."""

    dof: float  # Within the pass band.
    kept_seconds: float  # NaN without a TR.
    percent_censored: float


def read_data_amount(path: StrPath) -> DataAmount:
    """Measure a run from one of our files: its regressors, its region series or its image."""
    facts = read_sidecar(path)
    n_censored = len(facts.get("CensoredFrames", ()))
    if split_extension(path)[1] == ".tsv":
        n_frames = facts.get("FrameCount") or read_text(path).count("\n") - 1
        tr = facts.get("RepetitionTime")
    else:
        image = open_image(path)
        n_frames, tr = image.n_frames, find_tr(image, facts)
    return DataAmount(
        facts.get("DegreesOfFreedomInBand", n_frames - n_censored - 1),
        facts.get("KeptSeconds", (n_frames - n_censored) * (tr or np.nan)),
        100 * (n_censored - facts.get("EqualizingFrameCount", 0)) / n_frames,
    )
