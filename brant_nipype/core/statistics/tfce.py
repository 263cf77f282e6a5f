"""Smith and Nichols's threshold-free cluster enhancement, as an exact integral.

From the highest voxel down, each takes over the clusters that it touches. A cluster keeps its size
until then, so its part of ∫ extent^E · h² dh is known in closed form, and no steps of h are
needed. E is 0.5 in a volume, and 1 on a surface.
"""

import numpy as np

from brant_nipype.core.grid import Extents
from brant_nipype.core.parallel import compiled
from brant_nipype.core.union_find import root_of


@compiled
def _enhance(
    heights: np.ndarray,
    order: np.ndarray,
    neighbors: np.ndarray,
    sizes: np.ndarray,
    powers: np.ndarray,
) -> np.ndarray:
    n_voxels = len(heights)
    roots, heirs = np.arange(n_voxels), np.full(n_voxels, n_voxels)
    cubes = np.zeros(n_voxels + 1)
    sides = np.zeros(n_voxels + 1, np.int8)  # The last stands for all that is outside the mask.
    alike = np.empty(neighbors.shape[1] + 1, np.int64)
    for voxel in order:
        sides[voxel] = side = 1 if heights[voxel] > 0 else -1
        cubes[voxel], count = abs(np.float64(heights[voxel])) ** 3 / 3, 0
        for place in range(neighbors.shape[1]):
            alike[count] = neighbors[voxel, place]
            count += sides[neighbors[voxel, place]] == side
        for place in range(count):
            root = root_of(roots, alike[place])
            if root != voxel:
                roots[root] = heirs[root] = voxel
                sizes[voxel] += sizes[root]
    enhanced = np.zeros(n_voxels + 1)
    for voxel in order[::-1]:
        heir = heirs[voxel]
        extent = np.sqrt(sizes[voxel]) if powers[voxel] == 0.5 else sizes[voxel] ** powers[voxel]
        enhanced[voxel] = enhanced[heir] + extent * (cubes[voxel] - cubes[heir])
    return enhanced[:n_voxels]


def enhance(heights: np.ndarray, neighbors: np.ndarray, extents: Extents) -> np.ndarray:
    """Return each voxel's TFCE score, for each sign by itself. It is never negative."""
    order = np.argsort(-np.abs(heights))[: np.count_nonzero(heights)]
    return _enhance(
        heights, order, neighbors, extents.sizes.copy(), extents.powers * extents.tfce_power
    )
