"""Union-find: disjoint sets, each known by one of its members."""

import numpy as np

from brant_nipype.core.parallel import compiled


@compiled
def root_of(parents: np.ndarray, member: int) -> int:
    """Return the root of a member's set, halving the path to it on the way."""
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member
