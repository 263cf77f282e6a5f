"""Measuring how well the demo's results recover the simulated ground truth."""

from pathlib import Path

import numpy as np
import pandas as pd

from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.demo.dataset import true_motion_file
from brant_nipype.demo.simulation import NETWORK_RADIUS_MM, NETWORKS
from brant_nipype.io.templates import read_coordinates


def _table(derivatives: Path, label: str, ending: str) -> pd.DataFrame:
    return pd.read_csv(next(derivatives.glob(f"sub-{label}/func/*_{ending}.tsv")), sep="\t")


def describe_recovery(raw: Path, derivatives: Path, label: str) -> str:
    found = _table(derivatives, label, "desc-confounds_timeseries")[list(MOTION_COLUMNS)]
    error = (found - pd.read_csv(true_motion_file(raw, label), sep="\t")).abs().to_numpy()

    regions = read_coordinates("power264")[0]
    member = np.zeros(len(regions), dtype=int)
    for number, centers in enumerate(NETWORKS.values(), start=1):
        distance = np.linalg.norm(regions[:, None] - np.array(centers), axis=-1).min(axis=1)
        member[distance < NETWORK_RADIUS_MM - 2] = number
    matrix = _table(derivatives, label, "stat-pearson_relmat").to_numpy()
    pairs = np.triu(np.outer(member, member) > 0, 1)
    same = member[:, None] == member
    return (
        f"motion within {error[:, :3].max():.2f} mm "
        f"and {np.degrees(error[:, 3:].max()):.2f} degrees; "
        f"mean r {np.nanmean(matrix[pairs & same]):.2f} within planted networks, "
        f"{np.nanmean(matrix[pairs & ~same]):.2f} between them"
    )
