"""Sets that are merged, each known by one of its members."""

import numpy as np

from brant_nipype.core.parallel import compiled


@compiled
def root_of(parents: np.ndarray, member: int) -> int:
    """Halves the way as it goes."""
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member
