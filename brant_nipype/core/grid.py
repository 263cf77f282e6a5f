"""Voxel grids and masks. Masked voxels are always listed in file order, first axis fastest."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brant_nipype import limits
from brant_nipype.errors import InputError

# For each neighbourhood, along how many axes at once a step may go.
AXES_CROSSED = {6: 1, 18: 2, 26: 3}


class Extents(NamedTuple):
    """How large a cluster is: the sum of its elements' `sizes`, raised to their `powers`."""

    sizes: np.ndarray
    powers: np.ndarray
    tfce_power: float  # Smith and Nichols's E: 0.5 in a volume, and 1 on a surface.

    @classmethod
    def counted(cls, n_elements: int) -> "Extents":
        return cls(np.ones(n_elements), np.ones(n_elements), tfce_power=0.5)


@dataclass(frozen=True, eq=False)
class Grid:
    """A 3D lattice, and the matrix that takes its indices to RAS millimetres.

    With a mask, it is a geometry: measures and statistics ask it for the `positions`, `neighbors`
    and `extents` of the masked elements. `Grayordinates` answers the same for a surface.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    # NIfTI's name for the world: 1 scanner, 2 aligned, 4 MNI; 0 when the file does not say.
    space_code: int = 1

    @classmethod
    def spanning(
        cls,
        low: ArrayLike,
        high: ArrayLike,
        spacing: float | Sequence[float],
        space_code: int = 1,
    ) -> "Grid":
        """An upright grid whose first voxel is centred on `low` and whose last reaches `high`."""
        affine = np.diag([*np.broadcast_to(spacing, 3), 1.0])
        affine[:3, 3] = low
        steps = np.ceil(np.subtract(high, low) / spacing - 1e-6)
        if np.prod(steps + 1) > limits.GRID_VOXELS:
            sides = " × ".join(f"{side:.0f}" for side in np.subtract(high, low))
            raise InputError(
                f"a field of {sides} mm in voxels of {np.min(spacing):g} mm is over the limit of "
                f"{limits.GRID_VOXELS:,} voxels. Check the image's units, and voxel_size."
            )
        return cls(tuple(int(n) + 1 for n in steps), affine, space_code)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine))) / 1000

    @property
    def coarseness(self) -> float:
        return round(self.voxel_ml, 9)

    def positions(self, mask: np.ndarray) -> np.ndarray:
        """Return the masked elements × their world positions, in mm."""
        return self.to_world(voxel_indices(mask))

    def neighbors(self, mask: np.ndarray, count: int) -> np.ndarray:
        """Return the masked elements × the numbers of their neighbours; −1 for none."""
        return neighbor_table(mask, count)

    def extents(self, mask: np.ndarray) -> Extents:
        """Return what the masked elements add to a cluster. Voxels are counted."""
        return Extents.counted(int(mask.sum()))

    def across(self, plane: np.ndarray) -> np.ndarray:
        """Each voxel's `plane @ (x, y, z, 1)`, without holding its coordinates."""
        (a, b, c, d), (i, j, k) = plane @ self.affine, np.ogrid[tuple(map(slice, self.shape))]
        return a * i + b * j + c * k + d

    def to_world(self, indices: np.ndarray) -> np.ndarray:
        return move_points(self.affine, indices)

    def points(self) -> np.ndarray:
        """The world position of every voxel, as an array of `shape` × 3."""
        return self.to_world(np.moveaxis(np.indices(self.shape, dtype=np.float32), 0, -1))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.to_world(np.array(list(product(*((0, n - 1) for n in self.shape)))))
        return corners.min(axis=0), corners.max(axis=0)

    def scaled(self, factor: float) -> "Grid":
        """In a world that is this many times as large."""
        return Grid(self.shape, np.diag([factor] * 3 + [1]) @ self.affine, self.space_code)

    def has_voxels_of(self, other: "Grid") -> bool:
        """In any order."""
        to_other = (np.linalg.inv(other.affine) @ self.affine)[:3]
        same_ends = np.allclose(self.bounds(), other.bounds(), atol=1e-2 * self.spacing.min())
        return (
            same_ends
            and self.size == other.size
            and np.allclose(to_other, to_other.round(), atol=1e-3)
        )

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)


def centered(grid: Grid) -> tuple[Grid, np.ndarray]:
    """Return the same voxels with upright axes about their centre, and the matrix to there.

    niimath and AFNI measure motion about the centre and ignore a header's tilt. On this grid,
    which keeps the handedness, their parameters are true world parameters.
    """
    spacing = grid.spacing * [np.sign(np.linalg.det(grid.affine)), 1, 1]
    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = -spacing * (np.array(grid.shape) - 1) / 2
    return Grid(grid.shape, affine), affine @ np.linalg.inv(grid.affine)


def scaled_matrix(matrix: np.ndarray, factor: float) -> np.ndarray:
    """Return the same transform, or transforms, between worlds `factor` times as large."""
    scaled = matrix.copy()
    scaled[..., :3, 3] *= factor
    return scaled


def move_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a 4 × 4 matrix to points that lie along the last axis."""
    if points.dtype == np.float32:
        matrix = matrix.astype(np.float32)
    moved = points.reshape(-1, 3) @ matrix[:3, :3].T + matrix[:3, 3]
    return moved.reshape(points.shape)


def masked_values(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a volume's values inside a mask, in file order."""
    return volume.T[mask.T]


def to_volume(values: np.ndarray, mask: np.ndarray, outside: float = 0) -> np.ndarray:
    """Put masked values back into a volume, with `outside` elsewhere."""
    volume = np.full(mask.shape, outside, dtype=values.dtype, order="F")
    volume.T[mask.T] = values
    return volume


def voxel_indices(mask: np.ndarray) -> np.ndarray:
    """Return the array index of each masked voxel, as voxels × 3."""
    return np.argwhere(mask.T)[:, ::-1]


def neighbor_table(mask: np.ndarray, neighbors: int) -> np.ndarray:
    """Return masked voxels × the numbers of their 6, 18 or 26 neighbours; −1 outside."""
    axes_crossed = AXES_CROSSED[neighbors]
    steps = [s for s in product((-1, 0, 1), repeat=3) if 0 < np.count_nonzero(s) <= axes_crossed]
    padded = np.pad(mask, 1)
    numbers = to_volume(np.arange(mask.sum(), dtype=np.int32), padded, outside=-1).ravel("F")
    offsets = np.sort(np.array(steps) @ np.cumprod([1, *padded.shape[:2]]))
    return numbers[np.flatnonzero(numbers >= 0)[:, None] + offsets]


def commonest_grid(grids: Sequence[Grid]) -> tuple[Grid, int]:
    """Return the grid that most of these are, and their number. Of equals, the coarsest wins."""
    counts: dict[Grid, int] = {}
    for grid in grids:
        known = next((other for other in counts if other.matches(grid)), grid)
        counts[known] = counts.get(known, 0) + 1
    return max(counts.items(), key=lambda item: (item[1], item[0].coarseness))
