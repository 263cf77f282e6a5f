"""Gaussian smoothing along the cortex, by geodesic distance.

The kernel is that of Glasser et al. (2013), which is also Connectome Workbench's default. Each
vertex spreads its value over its surroundings in proportion to their areas, so the result does not
depend on where the mesh is dense.
"""

from functools import lru_cache
from heapq import heappop, heappush

import numpy as np
from scipy import sparse

from brant_nipype.core.grayordinates import Midthickness
from brant_nipype.core.parallel import compiled

_RADIUS_IN_SIGMAS = 3


def _shortcuts(mesh: Midthickness) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the far corners of pairs of triangles, and their distance when the pair is flattened.

    Paths along edges alone are up to 15% too long.
    """
    a, b, far = (np.roll(mesh.faces, -turn, axis=1).ravel() for turn in range(3))
    order = np.lexsort((np.maximum(a, b), np.minimum(a, b)))
    edges = np.sort(np.column_stack([a, b]))[order]
    first = np.flatnonzero((edges[:-1] == edges[1:]).all(axis=1))
    corners = far[order][[first, first + 1]]
    start, end = mesh.points.astype(np.float64)[edges[first].T]
    length = np.linalg.norm(end - start, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):  # A triangle may have no area.
        offsets, direction = mesh.points[corners] - start, (end - start) / length[:, None]
        along = (offsets * direction).sum(axis=2)
        height = np.linalg.norm(offsets - along[..., None] * direction, axis=2)
        crossing = (along * height[::-1]).sum(axis=0) / height.sum(axis=0)
    stays_inside = (crossing > 0) & (crossing < length)
    distances = np.hypot(along[0] - along[1], height.sum(axis=0))
    return corners[0, stays_inside], corners[1, stays_inside], distances[stays_inside]


@compiled
def _nearby(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, rings: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Dijkstra's search from each vertex, as the parts of a CSR matrix. A ring is always in it."""
    n_vertices = len(rings)
    counts, found, distances = np.zeros(n_vertices + 1, np.int64), [], []
    best, seen_from = np.empty(n_vertices), np.full(n_vertices, -1)
    for source in range(n_vertices):
        heap = [(0.0, source)]
        best[source], seen_from[source] = 0.0, source
        while heap:
            distance, vertex = heappop(heap)
            if distance > best[vertex]:
                continue
            found.append(np.int32(vertex))
            distances.append(np.float32(distance))
            for link in range(starts[vertex], starts[vertex + 1]):
                other, further = ends[link], distance + lengths[link]
                if further > radius and not (vertex == source and other in rings[source]):
                    continue
                if seen_from[other] != source or further < best[other]:
                    best[other], seen_from[other] = further, source
                    heappush(heap, (further, other))
        counts[source + 1] = len(found)
    return np.array(distances), np.array(found), counts


@lru_cache(maxsize=4)
def geodesic_distances(mesh: Midthickness, radius: float) -> sparse.csr_array:
    """Return the distance in mm from each vertex to itself, its ring, and all within `radius`."""
    a, place = np.nonzero(mesh.rings >= 0)
    b, (c, d, across) = mesh.rings[a, place], _shortcuts(mesh)
    starts, ends = np.concatenate([a, c, d]), np.concatenate([b, d, c])
    along = np.linalg.norm(mesh.points[a] - mesh.points[b], axis=1)
    lengths, order = np.concatenate([along, across, across]), np.argsort(starts, kind="stable")
    n_vertices = len(mesh.points)
    firsts = np.searchsorted(starts[order], np.arange(n_vertices + 1))
    parts = _nearby(firsts, ends[order].astype(np.int64), lengths[order], mesh.rings, float(radius))
    return sparse.csr_array(parts, shape=(n_vertices, n_vertices))


@lru_cache(maxsize=2)  # One for each hemisphere, since a step smooths many maps.
def smoothing_weights(mesh: Midthickness, sigma: float) -> sparse.csr_array:
    """Return what each vertex (row) takes from each other (column). Rows are not normalised."""
    spread = geodesic_distances(mesh, _RADIUS_IN_SIGMAS * sigma).copy()
    spread.data = np.exp(-(spread.data**2) / np.float32(2 * sigma**2)) * mesh.areas[spread.indices]
    totals = spread.sum(axis=1)
    spread.data *= np.repeat(mesh.areas / np.where(totals, totals, 1), np.diff(spread.indptr))
    return spread.T.tocsr()
