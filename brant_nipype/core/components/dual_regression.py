"""Dual regression (Nickerson et al., 2017): from spatial maps to time courses, and back to maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.parallel import each_block
from brant_nipype.errors import InputError, NothingLeftError, format_list

_SINGULAR = 1e-9  # An eigenvalue of a correlation matrix that only rounding keeps above 0.
_VOXELS_AT_ONCE = 2048


def _scaled_gram(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, ascending, and eigenvectors of the columns' cosines."""
    gram = columns.T @ columns
    lengths = np.maximum(np.sqrt(np.diag(gram)), 1e-150)
    return np.linalg.eigh(gram / np.outer(lengths, lengths))


@dataclass(frozen=True, eq=False)
class SpatialDesign:
    """The regressors of the first stage."""

    weights: np.ndarray  # Voxels × components. A frame times these gives its coefficients.
    has_intercept: bool
    inflation: np.ndarray  # Each map's variance inflation factor.

    @classmethod
    def of(cls, maps: np.ndarray, names: Sequence[str]) -> "SpatialDesign":
        """Prepare components × voxels, and refuse maps that are collinear.

        Maps that add up to a constant, as a parcellation's do, already hold the intercept.
        """
        for has_intercept in (True, False):
            design = maps.T - (
                maps.mean(axis=1, dtype=np.float64) if has_intercept else np.zeros(1)
            )
            values, vectors = _scaled_gram(design)
            if values[0] > _SINGULAR:
                inverse, lengths = vectors / values @ vectors.T, np.linalg.norm(design, axis=0)
                weights = design @ (inverse / np.outer(lengths, lengths))
                return cls(weights, has_intercept, np.diag(inverse))
        parts = np.abs(vectors[:, values <= _SINGULAR]).max(axis=1)
        involved = (name for name, part in zip(names, parts, strict=True) if part > 1e-3)
        raise InputError(
            f"the maps {format_list(involved, 6)} are collinear within the mask: one is a weighted "
            "sum of the others. Leave it out."
        )


@dataclass(frozen=True, eq=False)
class DualFit:
    """A run's own version of some spatial maps."""

    courses: np.ndarray  # Frames × components, centred over the kept frames.
    maps: np.ndarray  # Components × voxels: the signal's change for one SD of a time course.
    sds: np.ndarray  # Of each voxel over the kept frames.


def dual_regression(
    series: np.ndarray, keep: np.ndarray, design: SpatialDesign, n_threads: int = 1
) -> DualFit:
    """Regress each frame on the maps, and then each voxel on the time courses that this gives.

    `series` is frames × voxels. Only the frames to `keep` enter the second regression.
    """
    n_voxels, n_kept = series.shape[1], int(keep.sum())

    def centered(voxels: slice) -> np.ndarray:
        block = series[:, voxels].astype(np.float64)
        return block - block.mean(axis=0, where=keep[:, None])

    def first_stage(voxels: slice) -> np.ndarray:
        return centered(voxels) @ design.weights[voxels]

    courses = np.asarray(sum(each_block(first_stage, n_voxels, _VOXELS_AT_ONCE, n_threads)))
    kept = courses[keep]
    if (rank := (_scaled_gram(kept)[0] > _SINGULAR).sum()) < kept.shape[1]:
        raise NothingLeftError(
            f"its {n_kept} frames hold only {rank} independent signals, too few for "
            f"{kept.shape[1]} components. Use fewer."
        )
    inverse = np.linalg.pinv(kept / kept.std(axis=0, ddof=1))

    def second_stage(voxels: slice) -> np.ndarray:
        block = centered(voxels)[keep]
        return np.vstack([inverse @ block, block.std(axis=0, ddof=1)])

    fitted = np.hstack(list(each_block(second_stage, n_voxels, _VOXELS_AT_ONCE, n_threads)))
    return DualFit(courses, fitted[:-1], fitted[-1])
