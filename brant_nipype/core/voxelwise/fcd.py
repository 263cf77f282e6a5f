"""Functional connectivity density (FCD) and strength (FCS) maps, as BRANT defines them."""

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.voxelwise.edges import EdgeTotals
from brant_nipype.core.voxelwise.lfcd import local_density
from brant_nipype.core.voxelwise.lfcd_mesh import local_density_by_table


def density_maps(
    vectors: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    totals: EdgeTotals,
    level: int,
    threshold: float,
    neighbors: int,
    n_threads: int = 1,
) -> dict[str, np.ndarray]:
    """Return gFCD, lFCD, lrFCD and FCS of each masked voxel at one threshold, by name.

    gFCD counts the voxels that correlate above the threshold, and lrFCD is gFCD minus lFCD.
    `totals` come from a pass with Fisher weights, in which `level` is this threshold's index.
    """
    everywhere = totals.counts(level)
    if isinstance(grid, Grayordinates):
        local = local_density_by_table(
            vectors, grid.neighbors(mask, neighbors), threshold, n_threads
        )
    else:  # A lattice grows faster, by shifting bits.
        local = local_density(vectors, mask, threshold, neighbors, n_threads)
    # The two passes round differently, so a pair right at the threshold may count in only one.
    local = np.minimum(local, everywhere)
    maps = {"gfcd": everywhere, "lfcd": local, "lrfcd": everywhere - local}
    has_negative = totals.values.shape[1] == 2
    signs = {"fcs": "positive"}
    if has_negative:
        signs["fcs_abs"] = "absolute"
    for name, sign in signs.items():
        maps[f"{name}_sum"] = totals.weights(level, sign)
        maps[name] = maps[f"{name}_sum"] / (len(vectors) - 1)
    return maps
