"""Voxel-mirrored homotopic connectivity (VMHC), about the plane x = 0 of the world."""

from itertools import product

import numpy as np

from brant_nipype.core.grid import Grid, move_points, to_volume, voxel_indices
from brant_nipype.core.parallel import over_blocks
from brant_nipype.core.resampling import resample

_MIRROR = np.diag([-1.0, 1, 1, 1])
_MIDLINE_MM = 0.01


def mirrored(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Return a mask's mirror image about the midline."""
    return resample(mask.astype(np.float32), grid, grid, _MIRROR) > 0.01


def mirror_voxels(mask: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and weights, corners × voxels, that interpolate each mirror voxel.

    Only masked voxels of the other side count. With under half of its weight left, a voxel has no
    partner, and its weights are 0. On a symmetric grid there is one corner.
    """
    indices = voxel_indices(mask)
    x = grid.to_world(indices)[:, 0]
    side = np.sign(x) * (np.abs(x) > _MIDLINE_MM)
    place = move_points(np.linalg.inv(grid.affine) @ _MIRROR @ grid.affine, indices).round(3)
    low = np.floor(place).astype(int)
    numbering = np.pad(to_volume(np.arange(len(x)), mask, outside=-1), 1, constant_values=-1)
    numbers, weights = [], []
    for corner in (low + step for step in product((0, 1), repeat=3)):
        weight = (1 - np.abs(place - corner)).prod(axis=1)
        if weight.any():
            number = numbering[tuple(np.clip(corner + 1, 0, np.add(mask.shape, 1)).T)]
            numbers.append(number)
            weights.append(weight * ((number >= 0) & (side[number] * side < 0)))
    return np.array(numbers), np.array(weights) * (np.sum(weights, axis=0) >= 0.5)


def homotopic_correlation(
    series: np.ndarray, numbers: np.ndarray, weights: np.ndarray, n_threads: int = 1
) -> np.ndarray:
    """Return each voxel's correlation with its mirror image, as `mirror_voxels` gives that."""

    def centered(block: np.ndarray) -> np.ndarray:
        return block - block.mean(axis=0, dtype=np.float64)

    def correlate(voxels: slice) -> np.ndarray:
        here = centered(series[:, voxels])
        corners = zip(numbers[:, voxels], weights[:, voxels], strict=True)
        other = sum(centered(series[:, number]) * weight for number, weight in corners)
        dots = [
            np.einsum("tv,tv->v", a, b) for a, b in ((here, other), (here, here), (other, other))
        ]
        return dots[0] / np.maximum(np.sqrt(dots[1] * dots[2]), 1e-300)

    return np.clip(np.concatenate(over_blocks(correlate, series.shape[1], 256, n_threads)), -1, 1)
