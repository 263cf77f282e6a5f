"""niimath: motion estimation, bias fields, phase unwrapping and one-step resampling of a series."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import niimath
import numpy as np

from brant_nipype.core.grid import Grid, centered, move_points
from brant_nipype.core.motion import afni_to_matrices, matrices_to_afni
from brant_nipype.core.warps import Warp
from brant_nipype.external.process import run_program, scratch_folder
from brant_nipype.io.image_writer import write_frames, write_image
from brant_nipype.io.images import Image, open_image, read_volume
from brant_nipype.io.transforms import write_warp


def _run(arguments: str, folder: Path, n_threads: int) -> None:
    run_program("niimath", [niimath.bin, *arguments.split()], folder, n_threads)


def any_grid(points: np.ndarray) -> Grid:
    """Return a placeholder grid of the points' shape, for when their places are given apart."""
    return Grid(points.shape[:3], np.diag([3.0, 3, 3, 1]))


def _write_series(folder: Path, series: Image) -> None:
    grid, _ = centered(series.grid)
    write_frames(folder / "series.nii", series.finite_volumes(), series.n_frames, grid, tr=1)


def _read_motion(folder: Path, grid: Grid) -> np.ndarray:
    _, to_centered = centered(grid)
    matrices = afni_to_matrices(np.loadtxt(folder / "motion.1D", ndmin=2))
    return np.linalg.inv(to_centered) @ matrices @ to_centered


@contextmanager
def realign(series: Image, n_threads: int) -> Iterator[tuple[np.ndarray, Image]]:
    """Yield each frame's world matrix to the first, and the realigned series.

    The series can be read only while the block lasts.
    """
    with scratch_folder() as folder:
        _write_series(folder, series)
        _run("series.nii -moco -1Dfile motion.1D realigned.nii", folder, n_threads)
        yield _read_motion(folder, series.grid), open_image(folder / "realigned.nii")


def estimate_motion(series: Image, reference: np.ndarray, n_threads: int) -> np.ndarray:
    """Estimate each frame's world matrix to a reference volume."""
    with scratch_folder() as folder:
        _write_series(folder, series)
        write_image(folder / "reference.nii", reference, centered(series.grid)[0])
        _run("series.nii -moco -ref reference.nii -estimate motion.1D", folder, n_threads)
        return _read_motion(folder, series.grid)


@contextmanager
def resample_series(
    series: Image, motion: np.ndarray, points: np.ndarray, n_threads: int
) -> Iterator[Image]:
    """Yield the series at `points` of its reference frame, by cubic spline.

    It can be read only while the block lasts.
    """
    target, (_, to_centered) = any_grid(points), centered(series.grid)
    with scratch_folder() as folder:
        _write_series(folder, series)
        write_image(folder / "target.nii", np.zeros(target.shape, dtype=bool), target)
        write_warp(folder / "warp.nii", Warp.to_points(move_points(to_centered, points), target))
        np.savetxt(folder / "identity.mat", np.eye(4))
        rows = matrices_to_afni(to_centered @ motion @ np.linalg.inv(to_centered))
        np.savetxt(folder / "motion.1D", rows, fmt="%.8f")
        _run(
            "series.nii -resample target.nii -hmc motion.1D -warp warp.nii identity.mat out.nii",
            folder,
            n_threads,
        )
        yield open_image(folder / "out.nii")


def unwrap(
    phase: np.ndarray, magnitude: np.ndarray, mask: np.ndarray, grid: Grid, n_threads: int
) -> np.ndarray:
    """Unwrap a phase in radians inside the mask, by ROMEO."""
    with scratch_folder() as folder:
        for name, volume in (("phase", phase), ("magnitude", magnitude), ("mask", mask)):
            write_image(folder / f"{name}.nii", volume, grid)
        _run(
            "phase.nii -romeo magnitude.nii -k mask.nii -no-phase-rescale out.nii",
            folder,
            n_threads,
        )
        return read_volume(folder / "out.nii")[0]


def bias_field(volume: np.ndarray, grid: Grid, mask: np.ndarray, n_threads: int) -> np.ndarray:
    """Estimate N4's multiplicative field, inside the mask at about 4 mm."""
    shrink = max(1, round(4 / grid.spacing.mean()))
    with scratch_folder() as folder:
        write_image(folder / "volume.nii", volume, grid)
        write_image(folder / "weight.nii", mask & (volume > 0), grid)
        _run(
            f"volume.nii -n4 -shrink {shrink} -bspline 200 -iter 50x50x30 -weight weight.nii "
            "-field field.nii out.nii",
            folder,
            n_threads,
        )
        field, _ = read_volume(folder / "field.nii")
    # Far from the mask the spline is unconstrained.
    return np.clip(field, field[mask].min(), field[mask].max()) / np.median(field[mask])
