"""Drawing regions, and finding where they lie."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import AXES_CROSSED, Grid, move_points, voxel_indices

_SMALLER_HALF, _HALVES_APART_MM = 0.2, 24


def voxels_around(
    grid: Grid, center: np.ndarray, radius: float, shape: str = "sphere", unit: str = "mm"
) -> tuple[np.ndarray, ...]:
    """Return the indices of the voxels whose centres lie within a radius of a world point."""
    middle = move_points(np.linalg.inv(grid.affine), center)
    steps = grid.affine[:3, :3] if unit == "mm" else np.eye(3)
    reach = radius * np.abs(np.linalg.inv(steps)).sum(axis=1) + 1
    low, high = (np.clip(middle + side * reach, 0, grid.shape).astype(int) for side in (-1, 1))
    indices = np.indices(high - low).reshape(3, -1).T + low
    distance = np.linalg.norm((indices - middle) @ steps.T, 2 if shape == "sphere" else np.inf, 1)
    return tuple(indices[distance <= radius + 1e-6].T)


def label_clusters(mask: np.ndarray, grid: Grid, neighbors: int) -> np.ndarray:
    """Number a mask's connected clusters, from the largest down.

    Equal sizes go from left to right, whatever the storage.
    """
    structure = ndimage.generate_binary_structure(3, AXES_CROSSED[neighbors])
    labels, count = ndimage.label(mask, structure)
    sizes, centers = sizes_and_centers(labels, grid, list(range(1, count + 1)))
    order = np.lexsort((*centers.round(4).T[::-1], -sizes))
    return np.append(0, np.argsort(order) + 1)[labels]


def positions_in(labels: np.ndarray, numbers: list[int]) -> np.ndarray:
    """Return where each label stands in an ascending list; past its end if it is not there."""
    place = np.searchsorted(numbers, labels)
    return np.where(np.append(numbers, -1)[place] == labels, place, len(numbers))


def listed_centers(centers: np.ndarray) -> list[list[float] | None]:
    """Return centres as lists for a sidecar, rounded to 0.1 mm; None for an unknown one."""
    return [None if np.isnan(center).any() else center.round(1).tolist() for center in centers]


def sizes_and_centers(
    atlas: np.ndarray, grid: Grid, numbers: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each region's voxel count, and its centre of mass in world mm; NaN if empty."""
    indices = voxel_indices(atlas > 0)
    place, count = positions_in(atlas[tuple(indices.T)], numbers), len(numbers)
    sizes = np.bincount(place, minlength=count)[:count]
    totals = np.column_stack([np.bincount(place, axis, count)[:count] for axis in indices.T])
    return sizes, grid.to_world(totals / np.where(sizes, sizes, np.nan)[:, None])


def centers_and_anchors(
    regions: Sequence[tuple[np.ndarray, np.ndarray]], grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return each region's centre of mass, and a point that stands for it; NaN if it is empty.

    A region is its voxels, flat in file order, and their weights. The point is its centre, unless
    it has a part far out in each hemisphere: the centre then lies between them, in other tissue,
    and that of the larger part is taken. Both are regions × 3, in world mm.
    """
    centers, anchors = np.full((2, len(regions), 3), np.nan)
    for row, (voxels, weights) in enumerate(regions):
        if not len(voxels):
            continue
        points = grid.to_world(np.column_stack(np.unravel_index(voxels, grid.shape, order="F")))
        centers[row] = anchors[row] = np.average(points, 0, weights)
        halves = [weights * (side * points[:, 0] > 0) for side in (-1, 1)]
        smaller, larger = sorted(halves, key=np.sum)
        if smaller.sum() > _SMALLER_HALF * weights.sum():
            first, second = (np.average(points, 0, half) for half in (larger, smaller))
            if abs(first[0] - second[0]) > _HALVES_APART_MM:
                anchors[row] = first
    return centers, anchors
