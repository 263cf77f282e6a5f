"""How the tested elements relate: which are corrected together, and which touch."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Extents, Grid, neighbor_table


@dataclass(frozen=True, eq=False)
class Layout:
    """The arrangement of the tested voxels, edges or cells, and their correction families."""

    n_elements: int
    starts: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # Of each family.
    mask: np.ndarray | None = None  # For voxels.
    grid: Grid | None = None
    ends: np.ndarray | None = None  # For edges: edges × their two nodes.

    def neighbors(self, count: int) -> np.ndarray:
        """Return the voxels or vertices × the numbers of their neighbours; −1 for none."""
        assert self.mask is not None
        return (
            self.grid.neighbors(self.mask, count) if self.grid else neighbor_table(self.mask, count)
        )

    @cached_property
    def extents(self) -> Extents:
        """What each element adds to the size of its cluster."""
        if self.grid and self.mask is not None:
            return self.grid.extents(self.mask)
        return Extents.counted(self.n_elements)

    @property
    def is_surface(self) -> bool:
        return isinstance(self.grid, Grayordinates)

    @property
    def families(self) -> list[slice]:
        return list(map(slice, self.starts, [*self.starts[1:], self.n_elements]))
