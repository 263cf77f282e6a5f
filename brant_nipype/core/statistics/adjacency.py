"""How the tested elements relate: which are corrected together, and which touch."""

from dataclasses import dataclass, field

import numpy as np

from brant_nipype.core.grid import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    """The arrangement of the tested voxels, edges or cells, and their correction families."""

    n_elements: int
    starts: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # Of each family.
    mask: np.ndarray | None = None  # For voxels.
    grid: Grid | None = None
    ends: np.ndarray | None = None  # For edges: edges × their two nodes.

    @property
    def families(self) -> list[slice]:
        return list(map(slice, self.starts, [*self.starts[1:], self.n_elements]))
