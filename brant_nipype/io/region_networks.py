"""The functional network, hemisphere and centre of each region of an atlas."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from brant_nipype.io.templates import read_coordinates

_NO_NETWORK = "unassigned"


@cache
def network_centers() -> tuple[np.ndarray, tuple[str, ...]]:
    """Return Seitzman's centres that have a network, as points × 3 in MNI mm, and the networks."""
    points, _, networks = read_coordinates("seitzman300")
    labelled = [row for row, network in enumerate(networks) if network != _NO_NETWORK]
    return points[labelled], tuple(networks[row] for row in labelled)


def nearest_networks(points: np.ndarray) -> list[str]:
    """Return the network of the labelled Seitzman centre that is nearest to each point.

    `points` is points × 3, in MNI mm. A point that is NaN gets "".
    """
    centers, networks = network_centers()
    known = np.isfinite(points).all(axis=1)
    nearest = np.full(len(points), len(networks))
    nearest[known] = KDTree(centers).query(points[known])[1]
    return np.array([*networks, ""], dtype=object)[nearest].tolist()
