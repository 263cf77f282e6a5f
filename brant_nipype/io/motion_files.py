"""Motion files of SPM, FSL, AFNI, fMRIPrep and the HCP, read into SPM's order and units."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from brant_nipype.core import motion
from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.frame_tables import FrameTable
from brant_nipype.io.images import open_image
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.notes import Code, warn_once

Convention = Literal["spm", "fsl", "afni", "fmriprep", "hcp"]
_BY_EXTENSION: dict[str, Convention] = {".par": "fsl", ".1d": "afni"}
_HCP_NAME = "movement_regressors"
_ADVICE = (
    "Give SPM's order and units: x, y, z in mm, then pitch, roll, yaw in radians; or end the name "
    "of SPM's file in .txt, of FSL's in .par, and of AFNI's in .1D. A header of "
    f"{', '.join(motion.MOTION_COLUMNS)} settles the order."
)
_WIDEST_RADIANS = 0.5
_FEWEST_FRAMES = 10
# In real files, a head rotates by 0.008 to 0.02 radians for each millimetre that it moves.
_USUAL_RADIANS_PER_MM, _MOST_RADIANS_PER_MM = 0.012, 0.1
_RADIANS_LAST, _RADIANS_FIRST = 0.06, 15  # The ratios of degrees, in either order, lie between.


def read_any_motion(
    path: StrPath, n_frames: int | None = None, convention: Convention | None = None
) -> tuple[np.ndarray, Convention]:
    """Read frames × 6 motion parameters, and whose convention the file had.

    Without a header, the extension says. The columns' sizes are checked against that.
    """
    columns = list(motion.MOTION_COLUMNS)
    if not convention and _HCP_NAME in Path(path).name.lower() and len(read_rows(path)[0]) == 12:
        convention, columns = "hcp", columns + [f"{name}_derivative1" for name in columns]
    table = FrameTable(path, n_frames, columns)
    rows, is_stated = table.motion_columns(), table.has_header or bool(convention)
    if table.has_header:
        convention = "fmriprep" if "std_dvars" in table else "spm"
    convention = convention or _BY_EXTENSION.get(Path(path).suffix.lower(), "spm")
    ratio = _size_ratio(rows)
    if ratio and not is_stated:
        _require_order(path, ratio, convention)
    if convention == "fsl":
        rows = motion.from_fsl(rows)
    elif convention == "hcp":  # MCFLIRT's, with the translations first and then degrees.
        rows = motion.from_fsl(np.column_stack([np.radians(rows[:, 3:]), rows[:, :3]]))
    elif convention == "afni":
        rows = motion.from_matrices(motion.afni_to_matrices(rows))
    if np.ptp(rows[:, 3:], axis=0).max() > _WIDEST_RADIANS:
        raise InputError(
            f"{path}: its rotations span over {_WIDEST_RADIANS}, which in radians is no head "
            f"motion. {_ADVICE}"
        )
    # An animal's small head rotates more for each millimetre, so our own estimates are trusted.
    if convention != "fmriprep" and "Step" not in read_sidecar(path):
        _question_units(path, rows)
    return rows, convention


def _size_ratio(rows: np.ndarray) -> float | None:
    """Return how much the last three columns change between frames, over the first three.

    This does not depend on how much the person moved. None if the file cannot tell.
    """
    first, last = np.abs(np.diff(rows, axis=0)).reshape(-1, 2, 3).sum(axis=(0, 2))
    is_telling = len(rows) >= _FEWEST_FRAMES and min(first, last) > 1e-9
    return float(last / first) if is_telling else None


def _require_order(path: StrPath, ratio: float, convention: Convention) -> None:
    """Refuse a file whose radians are plainly in other columns than its name implies."""
    if ratio > _RADIANS_FIRST and convention != "fsl":
        found = "FSL's, with three rotations in radians first"
    elif ratio < _RADIANS_LAST and convention != "spm":
        found = "SPM's, with three rotations in radians last"
    else:
        return
    raise InputError(
        f"{path}: its name implies {convention.upper()}'s columns, but their sizes are those of "
        f"{found}. {_ADVICE}"
    )


def _question_units(path: StrPath, rows: np.ndarray) -> None:
    """Warn if the rotations, once in SPM's units, are too large for the translations."""
    ratio = _size_ratio(rows)
    if ratio and ratio > _MOST_RADIANS_PER_MM:
        warn_once(
            f"{path}: read as radians, its rotations are {ratio / _USUAL_RADIANS_PER_MM:.0f} "
            "times as large as is usual beside such translations. If they are in degrees or in "
            f"other columns, its framewise displacement is wrong. {_ADVICE}",
            Code.MOTION_UNITS_UNCERTAIN,
        )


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
