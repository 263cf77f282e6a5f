"""Voxel-based morphometry: tissue volumes, and modulated maps in standard space."""

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import sample_within
from brant_nipype.core.warps import Warp


def millilitres(fraction: np.ndarray, grid: Grid) -> float:
    """Return the volume, in mL, of a map of tissue fractions."""
    return float(fraction.sum(dtype=np.float64) * grid.voxel_ml)


def modulate(tissue: np.ndarray, grid: Grid, to_subject: Warp, target: Grid) -> np.ndarray:
    """Warp a tissue map to `target`, and multiply it by the Jacobian.

    That is of the whole warp, affine included: a larger head has higher values.
    """
    stretch = np.maximum(to_subject.jacobian(), 0).astype(np.float32)
    gain = sample_within(stretch, to_subject.grid, target.points(), 1, margin=np.inf)
    return to_subject.pull(tissue, grid, target) * gain
