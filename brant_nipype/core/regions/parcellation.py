"""Cutting a mask at random into connected parts of about one size."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from brant_nipype.core.grid import Grid, neighbor_table, to_volume, voxel_indices
from brant_nipype.errors import InputError

_MOVING_ROUNDS, _BALANCING_ROUNDS = 15, 25


def _voxel_graph(mask: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    table = neighbor_table(mask, 26)
    rows, columns = np.nonzero(table >= 0)[0].astype(np.int32), table[table >= 0]
    lengths = np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in points.T))
    return sparse.csr_array((lengths, (rows, columns)), shape=(len(points),) * 2)


def _nearest_center(graph: sparse.csr_array, centers: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """By paths within the mask, so every part is connected. A centre starts after its delay."""
    n, count = graph.shape[0], len(centers)
    starts = sparse.csr_array(
        (
            np.append(graph.data, delays - delays.min() + 1e-6),
            np.append(graph.indices, centers).astype(np.int32),
            np.append(graph.indptr, graph.nnz + np.arange(1, count + 1)).astype(np.int32),
        ),
        shape=(n + count,) * 2,
    )
    origin = csgraph.dijkstra(
        starts, indices=np.arange(n, n + count), min_only=True, return_predecessors=True
    )[2]
    return origin[:n] - n


def _cut(
    graph: sparse.csr_array, points: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Parts of one connected piece. Centres move to the middle, and large parts start later."""
    centers, delays = random.choice(len(points), count, replace=False), np.zeros(count)
    stride = graph.data.min(initial=np.inf) * (len(points) / count) ** (1 / 3)
    best, least_spread = np.zeros(len(points), dtype=int), np.inf
    for turn in range(_MOVING_ROUNDS + _BALANCING_ROUNDS if count > 1 else 0):
        parts = _nearest_center(graph, centers, delays)
        sizes = np.bincount(parts, minlength=count)
        if sizes.all() and sizes.std() < least_spread:
            best, least_spread = parts, sizes.std()
        if turn < _MOVING_ROUNDS:
            totals = np.column_stack([np.bincount(parts, axis, count) for axis in points.T])
            distance = np.linalg.norm(points - totals[parts] / sizes[parts, None], axis=1)
            order = np.lexsort((distance, parts))
            centers[sizes > 0] = order[(np.cumsum(sizes) - sizes)[sizes > 0]]
        delays += 0.15 * stride * np.clip(sizes / sizes.mean() - 1, -1, 1)
    return best


def random_parcels(mask: np.ndarray, grid: Grid, count: int, seed: int) -> np.ndarray:
    """Cut a mask into `count` random parcels, numbered from 1.

    An island that is too small for a parcel joins the nearest.
    """
    from scipy.spatial import KDTree

    points, random = grid.to_world(voxel_indices(mask)), np.random.default_rng(seed)
    if count > len(points):
        raise InputError(
            f"it has {len(points)} voxels, too few for {count} regions. Ask for fewer."
        )
    graph = _voxel_graph(mask, points)
    pieces = csgraph.connected_components(graph)[1]
    sizes = np.bincount(pieces)
    shares = np.zeros(len(sizes), dtype=int)
    for _ in range(count):
        shares[np.argmax(sizes / (shares + 0.5))] += 1
    labels = np.zeros(len(points), dtype=np.int32)
    for piece in np.flatnonzero(shares):
        inside = np.flatnonzero(pieces == piece)
        parts = _cut(graph[inside][:, inside], points[inside], shares[piece], random)
        labels[inside] = labels.max() + 1 + parts
    if (stray := labels == 0).any():
        labels[stray] = labels[~stray][KDTree(points[~stray]).query(points[stray])[1]]
    return to_volume(labels, mask)
