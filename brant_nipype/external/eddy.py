"""Aligning diffusion volumes. Every matrix takes a point of the first b0 to a volume."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from brant_nipype.core.diffusion.scheme import Scheme
from brant_nipype.core.grid import Grid
from brant_nipype.core.morphology import dilate
from brant_nipype.core.quality import automask
from brant_nipype.core.resampling import resample
from brant_nipype.errors import InputError
from brant_nipype.external import greedy

_RIGID, _AFFINE = "-dof 6 -m NMI -n 50x30", "-dof 12 -m NCC 4x4x4 -n 50x30"
_LARGEST_STRETCH = 0.15


def estimate_distortions(
    data: np.ndarray, grid: Grid, scheme: Scheme, n_threads: int
) -> np.ndarray:
    """Estimate each volume's motion and eddy-current distortion, as volumes × 4 × 4.

    Each weighted volume is registered to its shell's mean, and only that mean, rigidly, to the b0.

    Fluid is bright in a b0 and dark in the others, so an affine fit between them swells the brain.
    """
    first, matrices = np.flatnonzero(scheme.is_b0), np.tile(np.eye(4), (data.shape[3], 1, 1))
    if not (brain := automask(b0 := data[..., first[0]])).any():
        raise InputError("its first b0 volume is blank. Check the image.")
    near = dilate(brain, grid, 3 * grid.spacing.min())

    def fit(fixed: np.ndarray, moving: np.ndarray, options: str, start: np.ndarray) -> np.ndarray:
        clipped = (np.clip(v / (np.percentile(v[near], 99.5) or 1), 0, 1) for v in (fixed, moving))
        pair = greedy.Pair(next(clipped), near, grid, next(clipped), grid)
        (found,) = greedy.refine_affines(pair, [start], options, 1)
        stretch = np.abs(np.linalg.svd(np.nan_to_num(found[:3, :3]), compute_uv=False) - 1).max()
        return found if stretch < _LARGEST_STRETCH else start

    def mean_of(volumes: np.ndarray) -> np.ndarray:
        return np.mean([resample(data[..., v], grid, grid, matrices[v]) for v in volumes], axis=0)

    with ThreadPoolExecutor(n_threads) as pool:

        def align(volumes: np.ndarray, fixed: np.ndarray, options: str) -> None:
            fits = pool.map(lambda v: fit(fixed, data[..., v], options, matrices[v]), volumes)
            matrices[volumes] = np.reshape(list(fits), (-1, 4, 4))

        align(first[1:], b0, _RIGID)
        mean_b0 = mean_of(first)
        for shell in scheme.shells():
            if len(shell) > 1:
                for _ in range(2):  # The second mean is sharper.
                    align(shell, mean_of(shell), _AFFINE)
                    matrices[shell] = matrices[shell] @ np.linalg.inv(matrices[shell].mean(axis=0))
            matrices[shell] = matrices[shell] @ fit(mean_b0, mean_of(shell), _RIGID, np.eye(4))
    return matrices
