"""Fitting a BOLD image to the same person's T1w."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from brant_nipype.core.grid import Grid
from brant_nipype.core.morphology import brain_center, dilate, foreground
from brant_nipype.core.resampling import downsample, resample, upright_grid
from brant_nipype.core.similarity import normalized_mutual_information
from brant_nipype.external import greedy
from brant_nipype.external.bias import remove_bias

# A real fit scored 1.115; moved by 5 mm, 1.07 to 1.08; and by 10 mm, 1.04 to 1.055.
POOR_SCORE = 1.06
_START_PITCHES_DEG = (0, -20, 20)


def _pair(
    bold: np.ndarray, bold_grid: Grid, brain: np.ndarray, brain_grid: Grid, spacing: float
) -> greedy.Pair:
    """The BOLD image is the fixed one, so that what it did not scan is never compared."""
    head = foreground(bold, bold_grid)
    fixed_grid = upright_grid(bold_grid, spacing, head, margin=8)
    scanned = resample(np.ones(bold.shape, np.float32), bold_grid, fixed_grid) > 0.99
    near_head = dilate(
        resample(head.astype(np.float32), bold_grid, fixed_grid) > 0.5, fixed_grid, 6
    )
    moving_grid = upright_grid(brain_grid, spacing, brain > 0, margin=40)
    return greedy.Pair(
        downsample(np.clip(bold, 0, np.percentile(bold[head], 99.5)), bold_grid, fixed_grid),
        scanned & near_head,
        fixed_grid,
        downsample(np.clip(brain, 0, np.percentile(brain[brain > 0], 99)), brain_grid, moving_grid),
        moving_grid,
    )


def _score(pair: greedy.Pair, matrix: np.ndarray) -> float:
    moved = resample(pair.moving, pair.moving_grid, pair.fixed_grid, matrix)
    return normalized_mutual_information(pair.fixed[pair.fixed_mask], moved[pair.fixed_mask])


def coregister(
    bold: np.ndarray,
    bold_grid: Grid,
    t1w: np.ndarray,
    mask: np.ndarray,
    t1w_grid: Grid,
    n_threads: int,
) -> tuple[np.ndarray, float]:
    """The rigid matrix from the T1w's world to the BOLD's, and its mutual information."""
    bold = remove_bias(bold, bold_grid, None, n_threads)
    brain = t1w * ndimage.binary_dilation(mask)
    coarse, fine = (_pair(bold, bold_grid, brain, t1w_grid, spacing) for spacing in (4, 2))

    starts = [np.eye(4)]  # The headers are right unless the scans are from different sessions.
    bold_center = brain_center(foreground(bold, bold_grid), bold_grid)
    t1w_center = brain_center(mask, t1w_grid)
    for pitch in _START_PITCHES_DEG:
        start = np.eye(4)
        start[:3, :3] = Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        start[:3, 3] = t1w_center - start[:3, :3] @ bold_center
        starts.append(start)
    starts = [start for start in starts if _score(coarse, start) > 1.01] or starts[1:]
    fits = greedy.refine_affines(coarse, starts, "-dof 6 -m NMI -n 50x30", n_threads)
    best = max(fits, key=lambda fit: _score(coarse, fit))
    (best,) = greedy.refine_affines(fine, [best], "-dof 6 -m NMI -n 30", n_threads)
    return np.linalg.inv(best), _score(fine, best)
