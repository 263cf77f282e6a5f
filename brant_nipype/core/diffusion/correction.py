"""Correcting diffusion volumes for motion and eddy currents, and masking the brain.

`pulls` is volumes × 4 × 4. Each matrix takes a world point of the first b0 to its volume.
"""

import numpy as np
from scipy import ndimage

from brant_nipype.core import motion
from brant_nipype.core.diffusion.scheme import Scheme, rotation_of
from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.morphology import dilate, erode
from brant_nipype.core.quality import automask
from brant_nipype.core.resampling import sample_within

_GAP_PER_WIDTH = 0.1  # The radius that closes the brain mask, as a share of the brain's width.


def undo_distortions(data: np.ndarray, grid: Grid, pulls: np.ndarray) -> None:
    """Resample each volume onto the first b0, in place.

    What was stretched has been dimmed, so the intensity is scaled by the Jacobian.
    """
    points = grid.points()
    for volume, pull in enumerate(pulls):
        if not np.allclose(pull, np.eye(4)):
            moved = sample_within(data[..., volume], grid, move_points(pull, points), 3)
            data[..., volume] = np.linalg.det(pull) * moved.clip(0)


def turn_scheme(scheme: Scheme, pulls: np.ndarray) -> Scheme:
    """Rotate each gradient direction to follow its volume's correction."""
    turns = np.array(list(map(rotation_of, pulls)))
    return Scheme(scheme.values, np.einsum("vij,vi->vj", turns, scheme.directions))


def motion_and_volume(pulls: np.ndarray, grid: Grid) -> np.ndarray:
    """Return volumes × 7: SPM's six parameters for the grid's middle, and the Jacobian."""
    rigid, center = pulls.copy(), grid.to_world((np.array(grid.shape) - 1) / 2)
    rigid[:, :3, :3] = list(map(rotation_of, pulls))
    rigid[:, :3, 3] += (pulls - rigid)[:, :3, :3] @ center
    return np.column_stack([motion.from_matrices(np.linalg.inv(rigid)), np.linalg.det(pulls)])


def brain_of(data: np.ndarray, scheme: Scheme, grid: Grid) -> np.ndarray:
    """Return the brain mask of a diffusion scan.

    The weighted volumes show its tissue without the eyes; the b0 adds the fluid within it.
    """
    tissue, bright = (
        automask(data[..., volumes].mean(axis=3)) for volumes in (~scheme.is_b0, scheme.is_b0)
    )
    if tissue.all() or not tissue.any():
        return tissue
    gap = _GAP_PER_WIDTH * np.cbrt(tissue.sum() * grid.spacing.prod())
    pad = int(gap / grid.spacing.min()) + 2
    closed = erode(dilate(np.pad(tissue, pad), grid, gap), grid, gap)[(slice(pad, -pad),) * 3]
    return ndimage.binary_fill_holes(tissue | (closed & bright))
