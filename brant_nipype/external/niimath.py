"""niimath: motion estimation, bias fields and one-step resampling of a series."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import niimath
import numpy as np
from scipy.spatial.transform import Rotation

from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.warps import Warp
from brant_nipype.external.process import run_program, scratch_folder
from brant_nipype.io.image_writer import write_frames, write_image
from brant_nipype.io.images import Image, open_image, read_volume
from brant_nipype.io.transforms import write_warp


def _run(arguments: str, folder: Path, n_threads: int) -> None:
    run_program("niimath", [niimath.bin, *arguments.split()], folder, n_threads)


def _centered(grid: Grid) -> Grid:
    """The same voxels with upright axes about their centre, and the same handedness.

    niimath, like AFNI, measures motion about the centre and ignores a header's tilt. On this grid
    its parameters are true world parameters, whatever the file's orientation was.
    """
    spacing = grid.spacing * [np.sign(np.linalg.det(grid.affine)), 1, 1]
    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = -spacing * (np.array(grid.shape) - 1) / 2
    return Grid(grid.shape, affine)


def _to_centered(grid: Grid) -> np.ndarray:
    return _centered(grid).affine @ np.linalg.inv(grid.affine)


# AFNI's columns are roll, pitch, yaw in degrees, then mm towards superior, left and posterior.
_ANGLE_SIGNS = np.array([1.0, -1.0, -1.0])
_SHIFT_SIGNS = np.array([-1.0, -1.0, 1.0])


def _from_afni(rows: np.ndarray, grid: Grid) -> np.ndarray:
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    rotations = Rotation.from_euler("zxy", rows[:, :3] * _ANGLE_SIGNS, degrees=True)
    matrices[:, :3, :3] = rotations.as_matrix()
    matrices[:, :3, 3] = rows[:, [4, 5, 3]] * _SHIFT_SIGNS
    return np.linalg.inv(_to_centered(grid)) @ matrices @ _to_centered(grid)


def _to_afni(matrices: np.ndarray, grid: Grid) -> np.ndarray:
    matrices = _to_centered(grid) @ matrices @ np.linalg.inv(_to_centered(grid))
    angles = Rotation.from_matrix(matrices[:, :3, :3]).as_euler("zxy", degrees=True)
    shifts = matrices[:, :3, 3] * _SHIFT_SIGNS
    return np.column_stack([angles * _ANGLE_SIGNS, shifts[:, [2, 0, 1]]])


def _write_series(folder: Path, series: Image) -> None:
    frames: Iterable[np.ndarray] = (
        np.nan_to_num(frame, nan=0, posinf=0, neginf=0) for frame in series.frames()
    )
    write_frames(folder / "series.nii", frames, series.n_frames, _centered(series.grid), tr=1)


@contextmanager
def realign(series: Image, n_threads: int) -> Iterator[tuple[np.ndarray, Image]]:
    """Each frame's world matrix to the first, and the realigned frames while the block lasts."""
    with scratch_folder() as folder:
        _write_series(folder, series)
        _run("series.nii -moco -1Dfile motion.1D realigned.nii", folder, n_threads)
        matrices = _from_afni(np.loadtxt(folder / "motion.1D", ndmin=2), series.grid)
        yield matrices, open_image(folder / "realigned.nii")


@contextmanager
def resample_series(
    series: Image, motion: np.ndarray, points: np.ndarray, target: Grid, n_threads: int
) -> Iterator[Image]:
    """The series on `target`, by one cubic interpolation, while the block lasts.

    `points` says where each target voxel lies in the reference frame, and `motion` holds each
    frame's world matrix to that frame. Voxels outside the field of view are 0.
    """
    with scratch_folder() as folder:
        _write_series(folder, series)
        write_image(folder / "target.nii", np.zeros(target.shape, dtype=bool), target)
        centered_points = move_points(_to_centered(series.grid), points)
        write_warp(folder / "warp.nii", Warp.to_points(centered_points, target))
        np.savetxt(folder / "identity.mat", np.eye(4))
        np.savetxt(folder / "motion.1D", _to_afni(motion, series.grid), fmt="%.8f")
        _run(
            "series.nii -resample target.nii -hmc motion.1D -warp warp.nii identity.mat out.nii",
            folder,
            n_threads,
        )
        yield open_image(folder / "out.nii")


def bias_field(volume: np.ndarray, grid: Grid, mask: np.ndarray, n_threads: int) -> np.ndarray:
    """N4's multiplicative field, fitted inside the mask at about 4 mm."""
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
