"""Motion files of SPM, FSL, AFNI and fMRIPrep, read into SPM's order and units."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from brant_nipype.core import motion
from brant_nipype.core.grid import Grid
from brant_nipype.io.files import StrPath
from brant_nipype.io.frame_tables import FrameTable
from brant_nipype.io.images import open_image
from brant_nipype.io.sidecars import read_sidecar

Convention = Literal["spm", "fsl", "afni", "fmriprep"]
_BY_EXTENSION: dict[str, Convention] = {".par": "fsl", ".1d": "afni"}


def read_any_motion(
    path: StrPath, n_frames: int | None = None, convention: Convention | None = None
) -> tuple[np.ndarray, Convention]:
    """Read frames × 6 motion parameters, and whose convention the file had.

    Without a header, the extension says.
    """
    table = FrameTable(path, n_frames, motion.MOTION_COLUMNS)
    if table.has_header:
        is_fmriprep = "std_dvars" in table
        return table.motion(), "fmriprep" if is_fmriprep else "spm"
    convention = convention or _BY_EXTENSION.get(Path(path).suffix.lower(), "spm")
    rows = table.motion_columns()
    if convention == "fsl":
        rows = motion.from_fsl(rows)
    elif convention == "afni":
        rows = motion.from_matrices(motion.afni_to_matrices(rows))
    return table.checked_motion(rows), convention


def read_motion(path: StrPath, n_frames: int | None) -> np.ndarray:
    """Read frames × 6 motion parameters, in SPM's order and units."""
    return read_any_motion(path, n_frames)[0]


def center_metadata(grid: Grid) -> dict[str, Any]:
    """Return metadata with the middle of the volume, as DPABI takes it for Jenkinson's ball."""
    return {"VolumeCenter": grid.to_world(np.array(grid.shape) / 2 - 1).tolist()}


def read_center(motion_file: StrPath, reference_file: StrPath | None) -> np.ndarray:
    """Return the volume's centre in mm: from the image, Realign's sidecar, or the origin."""
    if reference_file:
        return np.array(center_metadata(open_image(reference_file).grid)["VolumeCenter"])
    return np.array(read_sidecar(motion_file).get("VolumeCenter", (0, 0, 0)), dtype=float)
