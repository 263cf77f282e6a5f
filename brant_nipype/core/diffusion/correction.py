"""Applying each volume's fit. A matrix takes a point of the first b0 to its volume."""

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
    """In place. What was stretched has been dimmed, so the brightness follows the volume."""
    points = grid.points()
    for volume, pull in enumerate(pulls):
        if not np.allclose(pull, np.eye(4)):
            moved = sample_within(data[..., volume], grid, move_points(pull, points), 3)
            data[..., volume] = np.linalg.det(pull) * moved.clip(0)


def turn_scheme(scheme: Scheme, pulls: np.ndarray) -> Scheme:
    turns = np.array(list(map(rotation_of, pulls)))
    return Scheme(scheme.values, np.einsum("vij,vi->vj", turns, scheme.directions))


def motion_and_volume(pulls: np.ndarray, grid: Grid) -> np.ndarray:
    """SPM's six parameters for the middle of the grid, and the ratio of volumes."""
    rigid, center = pulls.copy(), grid.to_world((np.array(grid.shape) - 1) / 2)
    rigid[:, :3, :3] = list(map(rotation_of, pulls))
    rigid[:, :3, 3] += (pulls - rigid)[:, :3, :3] @ center
    return np.column_stack([motion.from_matrices(np.linalg.inv(rigid)), np.linalg.det(pulls)])


def brain_of(data: np.ndarray, scheme: Scheme, grid: Grid) -> np.ndarray:
    """The weighted volumes show its tissue without the eyes; the b0 adds the fluid within it."""
    tissue, bright = (
        automask(data[..., volumes].mean(axis=3)) for volumes in (~scheme.is_b0, scheme.is_b0)
    )
    if tissue.all() or not tissue.any():
        return tissue
    gap = _GAP_PER_WIDTH * np.cbrt(tissue.sum() * grid.spacing.prod())
    pad = int(gap / grid.spacing.min()) + 2
    closed = erode(dilate(np.pad(tissue, pad), grid, gap), grid, gap)[(slice(pad, -pad),) * 3]
    return ndimage.binary_fill_holes(tissue | (closed & bright))
