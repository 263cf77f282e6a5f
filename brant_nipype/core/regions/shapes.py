"""Drawing regions, and finding where they lie."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from brant_nipype.core.geodesic import geodesic_distances
from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import AXES_CROSSED, Grid, move_points, to_volume, voxel_indices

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


def elements_around(
    grid: Grayordinates, centers: np.ndarray, radii: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Return the indices of the grayordinates that stand for each sphere in MNI space.

    They lie within the radius of the element that is nearest to the centre, and in its structure.
    On the cortex that is measured along the mesh, so a region does not cross a sulcus. A sphere
    that holds no element is empty.
    """
    points, found = grid.mni_positions(), []
    for center, radius in zip(centers, radii, strict=True):
        distances = np.linalg.norm(points - center, axis=1)
        nearest = distances.argmin()
        part, places = next(item for item in grid.parts() if nearest < item[1].stop)
        if distances[nearest] > radius:
            inside = np.zeros(len(part.indices), dtype=bool)
        elif part.n_vertices:
            along = geodesic_distances(grid.meshes[part.name], float(radius))
            row = along[[part.indices[nearest - places.start]]]
            inside = np.isin(part.indices, row.indices[row.data <= radius])
        else:
            inside = distances[places] <= radius + 1e-6
        found.append(np.unravel_index(places.start + np.flatnonzero(inside), grid.shape))
    return found


def _components(mask: np.ndarray, grid: Grid, neighbors: int) -> tuple[np.ndarray, int]:
    if not isinstance(grid, Grayordinates):
        return ndimage.label(mask, ndimage.generate_binary_structure(3, AXES_CROSSED[neighbors]))
    if not mask.any():
        return mask.astype(int), 0
    table = grid.neighbors(mask, neighbors)
    rows, places = np.nonzero(table >= 0)
    links = sparse.coo_array((rows >= 0, (rows, table[rows, places])), shape=(len(table),) * 2)
    count, parts = connected_components(links)
    return to_volume(parts + 1, mask), count


def label_clusters(mask: np.ndarray, grid: Grid, neighbors: int) -> np.ndarray:
    """Number a mask's connected clusters, from the largest down.

    Equal sizes go from left to right, whatever the storage.
    """
    labels, count = _components(mask, grid, neighbors)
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
    is_surface = isinstance(grid, Grayordinates)
    points = _world(grid, indices) if is_surface else indices
    totals = np.column_stack([np.bincount(place, axis, count)[:count] for axis in points.T])
    means = totals / np.where(sizes, sizes, np.nan)[:, None]
    return sizes, means if is_surface else grid.to_world(means)


def _world(grid: Grid, indices: np.ndarray) -> np.ndarray:
    """Return the positions of voxels × 3. Those of grayordinates are in MNI space, or NaN."""
    if not isinstance(grid, Grayordinates):
        return grid.to_world(indices)
    return grid.mni_positions()[indices[:, 0]] if grid.is_in_mni else np.full(indices.shape, np.nan)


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
        points = _world(grid, np.column_stack(np.unravel_index(voxels, grid.shape, order="F")))
        centers[row] = anchors[row] = np.average(points, 0, weights)
        halves = [weights * (side * points[:, 0] > 0) for side in (-1, 1)]
        smaller, larger = sorted(halves, key=np.sum)
        if smaller.sum() > _SMALLER_HALF * weights.sum():
            first, second = (np.average(points, 0, half) for half in (larger, smaller))
            if abs(first[0] - second[0]) > _HALVES_APART_MM:
                anchors[row] = first
    return centers, anchors
