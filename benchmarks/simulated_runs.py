"""Simulated denoised runs of a chosen size, for the benchmarks."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from brant_nipype.core.filtering import band_pass_matrix
from brant_nipype.core.grid import masked_values
from brant_nipype.io.image_writer import write_image, write_series
from brant_nipype.io.templates import standard_grid

FWHM_MM = 8.0
N_NETWORKS = 12


def write_run(folder: Path, n_voxels: int, n_frames: int, tr: float, band_passed: bool) -> None:
    """Write `bold.nii` and `mask.nii`: smooth noise plus distant networks, in an ellipsoid."""
    random = np.random.default_rng(0)
    grid = standard_grid(3 if n_voxels < 100_000 else 2)
    radius = np.linalg.norm((grid.points() - [0, -18, 18]) / [68, 86, 66], axis=-1)
    mask = np.zeros(grid.size, dtype=bool)
    mask[np.argsort(radius, axis=None)[:n_voxels]] = True
    mask = mask.reshape(grid.shape)

    def fields(count: int, fwhm: float) -> np.ndarray:
        result = np.empty((count, n_voxels), dtype=np.float32)
        for row in result:
            noise = random.standard_normal(grid.shape, dtype=np.float32)
            row[:] = masked_values(
                ndimage.gaussian_filter(noise, fwhm / 2.355 / grid.spacing), mask
            )
            row /= row.std()
        return result

    series = fields(n_frames, FWHM_MM)
    networks = np.maximum(fields(N_NETWORKS, 25) - 0.8, 0)
    series += random.standard_normal((n_frames, N_NETWORKS), dtype=np.float32) @ networks
    if band_passed:
        series = band_pass_matrix(n_frames, tr, 0.01, 0.08).astype(np.float32) @ series
    write_series(folder / "bold.nii", series, mask, grid, tr)
    write_image(folder / "mask.nii", mask, grid)
