"""BRANT's FCD and FCS maps, from the totals of a pass with Fisher weights."""

import numpy as np

from brant_nipype.core.voxelwise.edges import EdgeTotals
from brant_nipype.core.voxelwise.lfcd import local_density


def density_maps(
    vectors: np.ndarray,
    mask: np.ndarray,
    totals: EdgeTotals,
    level: int,
    threshold: float,
    neighbors: int,
    n_threads: int = 1,
) -> dict[str, np.ndarray]:
    everywhere = totals.counts(level)
    # The two passes round differently, so a pair right at the threshold may count in only one.
    local = np.minimum(local_density(vectors, mask, threshold, neighbors, n_threads), everywhere)
    maps = {"gfcd": everywhere, "lfcd": local, "lrfcd": everywhere - local}
    has_negative = totals.values.shape[1] == 2
    signs = {"fcs": "positive"}
    if has_negative:
        signs["fcs_abs"] = "absolute"
    for name, sign in signs.items():
        maps[f"{name}_sum"] = totals.weights(level, sign)
        maps[name] = maps[f"{name}_sum"] / (len(vectors) - 1)
    return maps
