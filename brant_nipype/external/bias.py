"""Bias field correction with N4, and cropping an image to the head."""

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid
from brant_nipype.core.morphology import foreground
from brant_nipype.core.resampling import downsample, resample, upright_grid
from brant_nipype.errors import InputError
from brant_nipype.external import niimath

# Below this, from the top of the head, there is only neck.
_HEAD_HEIGHT_MM = 200
# N4 is repeated while its field spans more than this. On a flat image it finds about 1.05 in the
# brain, and further passes would only darken the cortex.
_STRONG_IN_HEAD, _STRONG_IN_BRAIN, _MOST_PASSES = 1.5, 1.15, 3


def crop_to_head(volume: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Crop to the head, on an upright grid of at least 1 mm in the same world."""
    coarse = upright_grid(grid, 4)
    small = resample(volume, grid, coarse)
    head = foreground(small, coarse)
    if head.sum() * 4**3 < 100_000:
        raise InputError("it shows no head. Check the image, and its voxel size.")
    # The side that is far from the coil may be too dark to have counted.
    head = ndimage.binary_dilation(head, iterations=5, mask=small > 0.15 * np.median(small[head]))
    height = coarse.points()[..., 2]
    head &= height > np.percentile(height[head], 99.9) - _HEAD_HEIGHT_MM
    spacing = max(1.0, round(float(grid.spacing.min()), 2))
    target = upright_grid(coarse, spacing, head, margin=8)
    return downsample(volume, grid, target), target


def remove_bias(
    volume: np.ndarray, grid: Grid, mask: np.ndarray | None, n_threads: int
) -> np.ndarray:
    """Divide by N4's field, fitted in `mask` or else in the whole head."""
    coarse = upright_grid(grid, max(2.0, float(grid.spacing.min())), margin=2)
    small = downsample(volume, grid, coarse)
    inside = None if mask is None else ndimage.binary_erosion(downsample(mask, grid, coarse) > 0.5)
    field = np.ones_like(small)
    for _ in range(_MOST_PASSES):
        # A strong field hides the dark side of the head, and N4 takes off only a part of it.
        region = foreground(small / field, coarse) if inside is None else inside
        if not (region & (small > 0)).any():
            raise InputError("it shows no head. Check the image, and its voxel size.")
        found = niimath.bias_field(small / field, coarse, region, n_threads)
        field *= found
        low, high = np.percentile(found[region], [2, 98])
        if high < low * (_STRONG_IN_HEAD if mask is None else _STRONG_IN_BRAIN):
            break
    return volume / np.maximum(resample(field, coarse, grid), field.min())
