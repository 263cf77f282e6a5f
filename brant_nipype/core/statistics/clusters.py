"""Clusters of touching voxels, or linked edges, that pass a threshold with the same sign."""

from typing import NamedTuple

import numpy as np

from brant_nipype.core.parallel import compiled
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.union_find import root_of


class Clusters(NamedTuple):
    """The suprathreshold clusters of one map or matrix, with their sizes and masses."""

    labels: np.ndarray  # Each element's, from 1; 0 outside.
    sizes: np.ndarray  # By label, so the first is 0. A count, or on a surface an area.
    masses: np.ndarray  # That size times the mean of what exceeds the threshold.


@compiled
def _passing(heights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    found, count = np.empty(len(heights), np.int32), 0
    for element in range(len(heights)):
        if abs(heights[element]) >= thresholds[element]:
            found[count] = element
            count += 1
    return found[:count]


@compiled
def _summed(
    heights: np.ndarray,
    thresholds: np.ndarray,
    passing: np.ndarray,
    roots: np.ndarray,
    element_sizes: np.ndarray,
    element_powers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    labels, numbers = (
        np.zeros(len(heights), np.int32),
        np.zeros(roots.max() + 1 if len(roots) else 0, np.int32),
    )
    sizes, masses, count = np.zeros(len(passing) + 1), np.zeros(len(passing) + 1), 0
    powers = np.ones(len(passing) + 1)
    for index, element in enumerate(passing):
        if not numbers[roots[index]]:
            count += 1
            numbers[roots[index]] = count
        labels[element] = label = numbers[roots[index]]
        sizes[label] += element_sizes[element]
        masses[label] += element_sizes[element] * (abs(heights[element]) - thresholds[element])
        powers[label] = element_powers[element]
    for label in range(1, count + 1):
        if powers[label] != 1:
            scale = sizes[label] ** (powers[label] - 1)
            sizes[label] *= scale
            masses[label] *= scale
    return labels, sizes[: count + 1], masses[: count + 1]


@compiled
def _voxel_roots(heights: np.ndarray, passing: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    places, parents = np.full(len(heights) + 1, -1, np.int32), np.arange(len(passing))
    for place, voxel in enumerate(passing):
        places[voxel] = place
        for other in earlier[voxel]:  # −1, outside the mask, finds the last place, which is empty.
            if places[other] >= 0 and (heights[other] > 0) == (heights[voxel] > 0):
                parents[root_of(parents, np.int64(places[other]))] = root_of(parents, place)
    return np.array([root_of(parents, place) for place in range(len(passing))], np.int64)


@compiled
def _edge_roots(heights: np.ndarray, passing: np.ndarray, ends: np.ndarray, n: int) -> np.ndarray:
    parents = np.arange(2 * n)  # Each node once for each sign.
    for edge in passing:
        a, b = ends[edge, 0] + n * (heights[edge] > 0), ends[edge, 1] + n * (heights[edge] > 0)
        parents[root_of(parents, a)] = root_of(parents, b)
    return np.array(
        [root_of(parents, ends[e, 0] + n * (heights[e] > 0)) for e in passing], np.int64
    )


def _earlier(table: np.ndarray) -> np.ndarray:
    """Keep each element's neighbours that come before it, so that each pair is seen once."""
    earlier = np.sort(np.where(table < np.arange(len(table))[:, None], table, -1), axis=1)
    return np.ascontiguousarray(earlier[:, (earlier >= 0).any(axis=0)])


class ClusterFinder:
    """Finds the clusters of many statistic maps that share a layout and thresholds."""

    def __init__(self, layout: Layout, thresholds: np.ndarray, neighbors: int) -> None:
        """A threshold of NaN is never passed."""
        self._thresholds = np.broadcast_to(thresholds, layout.n_elements).astype(np.float32)
        self._ends, self._extents = layout.ends, layout.extents
        if layout.ends is not None:
            self._n_nodes = int(layout.ends.max()) + 1
        elif layout.mask is not None:
            self._earlier = _earlier(layout.neighbors(neighbors))

    def find(self, heights: np.ndarray) -> Clusters:
        passing = _passing(heights, self._thresholds)
        if self._ends is None:
            roots = _voxel_roots(heights, passing, self._earlier)
        else:
            roots = _edge_roots(heights, passing, self._ends, self._n_nodes)
        return Clusters(*_summed(heights, self._thresholds, passing, roots, *self._extents[:2]))
