"""The b-values and directions of a scan, and what they are enough for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError

B0_LIMIT = 50
_SHELL_GAP, _TENSOR_LIMIT = 100, 1500
_SAME_DIRECTION = np.cos(np.radians(3))
_NEEDED = {6: 28, 8: 45}


def rotation_of(matrix: np.ndarray) -> np.ndarray:
    """Return the nearest orthogonal matrix: no stretch or shear, but with any mirroring."""
    left, _, right = np.linalg.svd(matrix[:3, :3])
    return left @ right


def bvec_axes(grid: Grid) -> np.ndarray:
    """Return the 3 × 3 matrix from a .bvec file's axes to the world.

    FSL and BIDS count x backward in a right-handed image.
    """
    return rotation_of(grid.affine) * [-np.sign(np.linalg.det(grid.affine)), 1, 1]


@dataclass(frozen=True, eq=False)
class Scheme:
    """A gradient table: each volume's b-value in s/mm², and its direction in the world."""

    values: np.ndarray
    directions: np.ndarray  # Unit vectors; 0 for a b0.

    @property
    def is_b0(self) -> np.ndarray:
        return self.values <= B0_LIMIT

    def shells(self) -> list[np.ndarray]:
        """The volumes of each, from the lowest b up."""
        order = np.argsort(self.values, kind="stable")[self.is_b0.sum() :]
        return np.split(order, np.flatnonzero(np.diff(self.values[order]) > _SHELL_GAP) + 1)

    def count_directions(self, volumes: np.ndarray) -> int:
        """Repeats and opposites count once."""
        alike = np.abs(self.directions[volumes] @ self.directions[volumes].T) > _SAME_DIRECTION
        return int((~np.triu(alike, 1).any(axis=0)).sum())

    def _with_b0(self, volumes: np.ndarray) -> np.ndarray:
        return np.union1d(np.flatnonzero(self.is_b0), volumes)

    def _spans_a_tensor(self, volumes: np.ndarray) -> bool:
        """Return whether these volumes' directions determine a tensor's six unknowns."""
        vectors = self.directions[volumes]
        products = (vectors[:, :, None] * vectors[:, None, :])[:, *np.triu_indices(3)]
        return len(vectors) >= 6 and np.linalg.matrix_rank(products, tol=0.02) == 6

    def for_tensor(self) -> np.ndarray:
        """The low shells alone if they suffice, since the signal is not Gaussian beyond them."""
        weighted = np.flatnonzero(~self.is_b0)
        for volumes in (weighted[self.values[weighted] <= _TENSOR_LIMIT], weighted):
            if self._spans_a_tensor(volumes):
                return self._with_b0(volumes)
        raise InputError(
            f"its {self.count_directions(weighted)} directions do not fix a tensor, which has six "
            "unknowns. That takes 6 or more, and not in one plane or cone."
        )

    def for_odf(self, order: int | None) -> tuple[np.ndarray, int]:
        """The highest shell that has enough directions, and the order of the harmonics."""
        counts = [self.count_directions(shell) for shell in self.shells()]
        for shell, count in zip(self.shells()[::-1], counts[::-1], strict=True):
            if count >= _NEEDED[order or 6]:
                return self._with_b0(shell), order or (8 if count >= _NEEDED[8] else 6)
        raise InputError(
            f"it has {max(counts)} directions in a shell, but harmonics of order {order or 6} have "
            f"{_NEEDED[order or 6]} unknowns, and lower orders do not part crossing fibres. Use "
            "the tensor."
        )

    def table(self, volumes: np.ndarray) -> Any:
        from dipy.core.gradients import gradient_table

        return gradient_table(
            self.values[volumes], bvecs=self.directions[volumes], b0_threshold=B0_LIMIT
        )
