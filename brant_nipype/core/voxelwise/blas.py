"""Passes over all voxel pairs with BLAS, one cache-sized tile at a time."""

from collections.abc import Iterator

import numpy as np

from brant_nipype.core.parallel import compiled, each_block
from brant_nipype.core.voxelwise.edges import IDENTICAL_ABOVE, IDENTICAL_AS, EdgeQuery, EdgeTotals

TILE = 384


def upper_tiles(vectors: np.ndarray, rows: slice) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each tile's first column, and the correlations of `rows` with later voxels.

    Other pairs are 0.
    """
    band = vectors[rows]
    yield rows.start, np.triu(band @ band.T, 1)
    for start in range(rows.stop, len(vectors), TILE):
        yield start, band @ vectors[start : start + TILE].T


@compiled
def _credit_edges(
    tile: np.ndarray,
    first_column: int,
    positions: np.ndarray,
    thresholds: np.ndarray,
    fisher: bool,
    long_from_squared: float,
    totals: np.ndarray,
) -> None:
    """Add a tile's edges to both of their voxels. Voxels count from the tile's first row."""
    negative, by_distance = totals.shape[2] == 2, totals.shape[3] == 2
    high = thresholds[0]
    low = -high if negative else np.float32(-2)
    for row in range(tile.shape[0]):
        values = tile[row]
        found = False
        for index in range(len(values)):
            found |= (values[index] > high) | (values[index] < low)
        for index in range(len(values) if found else 0):
            if low <= values[index] <= high:
                continue
            column, size = first_column + index, abs(values[index])
            sign, reach, weight = int(values[index] < 0), 0, 1.0 * size
            if by_distance:
                squared = 0.0
                for axis in range(3):
                    squared += (positions[row, axis] - positions[column, axis]) ** 2
                reach = int(squared >= long_from_squared)
            if fisher:
                weight = IDENTICAL_AS if weight > IDENTICAL_ABOVE else weight
                weight = 0.5 * np.log((1 + weight) / (1 - weight))
            for level in range(len(thresholds)):
                if size > thresholds[level]:
                    for voxel in (row, column):
                        totals[voxel, level, sign, reach, 0] += 1
                        totals[voxel, level, sign, reach, 1] += weight


def total_edges(
    vectors: np.ndarray, positions: np.ndarray, query: EdgeQuery, n_threads: int = 1
) -> EdgeTotals:
    """Count and weigh each voxel's edges with BLAS.

    `vectors` is voxels × rank, and `positions` is voxels × 3, in mm.
    """
    n_voxels = len(vectors)
    thresholds = np.array(query.thresholds, dtype=np.float32)
    positions = np.ascontiguousarray(positions, dtype=np.float32)

    def band_totals(rows: slice) -> np.ndarray:
        totals = np.zeros((n_voxels - rows.start, *query.shape))
        for start, tile in upper_tiles(vectors, rows):
            _credit_edges(
                tile,
                start - rows.start,
                positions[rows.start :],
                thresholds,
                query.fisher,
                query.long_from_squared,
                totals,
            )
        return totals

    totals = np.zeros((n_voxels, *query.shape))
    for band in each_block(band_totals, n_voxels, TILE, n_threads):
        totals[-len(band) :] += band
    return EdgeTotals(np.moveaxis(totals, 0, -1))
