"""Spatial independent components of a run."""

import warnings
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.maps import smooth_frames
from brant_nipype.core.parallel import each_block, limited_threads
from brant_nipype.errors import InputError

FWHM_MM = 6.0
_FEWEST, _MOST = 10, 100
_MOST_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class Components:
    """The time courses and spatial maps of a run's independent components."""

    courses: np.ndarray  # Kept frames × components, as z-scores; the strongest first.
    maps: np.ndarray  # Components × voxels, in robust SDs of each map.
    converged: bool


def count_components(eigenvalues: np.ndarray) -> int:
    """Count the eigenvalues, descending, that stand above a Marchenko–Pastur law of the rest."""
    for count in range(min(len(eigenvalues) // 3, _MOST), _FEWEST, -1):
        rest = eigenvalues[count:]
        if eigenvalues[count - 1] > rest.mean() * (1 + rest.std() / rest.mean()) ** 2:
            return count
    return min(_FEWEST, len(eigenvalues) // 2)


def decompose(
    series: np.ndarray, keep: np.ndarray, mask: np.ndarray, grid: Grid, count: int | None, seed: int
) -> Components:
    """Run FastICA on a smoothed copy in which every voxel has the same variance."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    data = np.empty((keep.sum(), series.shape[1]), dtype=np.float32)
    mean = series.mean(axis=0, where=keep[:, None], dtype=np.float64)
    for row, frame in zip(data, np.flatnonzero(keep), strict=True):
        row[:] = series[frame] - mean
    smooth_frames(data, mask, grid, FWHM_MM)
    data /= np.maximum(np.sqrt(np.einsum("tv,tv->v", data, data)), 1e-30)
    data -= data.mean(axis=1, keepdims=True)

    def gram(voxels: slice) -> np.ndarray:
        block = data[:, voxels].astype(np.float64)
        return block @ block.T

    # On one thread, since the search magnifies any difference in rounding.
    with limited_threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        values, vectors = np.linalg.eigh(sum(each_block(gram, data.shape[1], 2048, 1)))
        values, vectors = values[values > 1e-9 * values[-1]][::-1], vectors[:, ::-1]
        count = count or count_components(values)
        if not 2 <= count <= len(values):
            raise InputError(
                f"it has rank {len(values)}, too low for {max(count, 2)} independent components. "
                "Lower ica_components, or turn ica off."
            )
        sd = np.sqrt(values[:count] / data.shape[1])
        whitened = data.T @ (vectors[:, :count] / sd).astype(np.float32)
        ica = FastICA(whiten=False, max_iter=_MOST_ROUNDS, tol=1e-3, random_state=seed)
        maps = ica.fit_transform(whitened).T
        courses = vectors[:, :count] * sd @ ica.components_.T

    order = np.argsort(-courses.std(axis=0))
    signs = np.where((maps**3).sum(axis=1) < 0, -1, 1)
    maps -= np.median(maps, axis=1, keepdims=True)
    maps *= (signs / (1.4826 * np.median(np.abs(maps), axis=1)))[:, None]
    courses = (courses - courses.mean(axis=0)) / courses.std(axis=0) * signs
    return Components(courses[:, order], maps[order], ica.n_iter_ < _MOST_ROUNDS)
