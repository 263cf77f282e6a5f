"""Gradient tables as FSL and BIDS have them, and tractograms."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np

from brant_nipype.core.diffusion.scheme import B0_LIMIT, Scheme, bvec_axes
from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError, SettingError
from brant_nipype.io.files import StrPath, replacing, split_extension, write_text
from brant_nipype.io.images import Image
from brant_nipype.io.table_reader.rows import read_rows


def require_dipy() -> None:
    """Refuse to go on unless DIPY is installed."""
    if not find_spec("dipy"):
        raise SettingError(
            "Diffusion needs the extra `diffusion`. In a clone: pip install '.[diffusion]'"
        )


def gradient_file(image: StrPath, kind: str) -> Path:
    """Return the .bval or .bvec file beside an image, under its name. It must exist."""
    path = Path(image).with_name(f"{split_extension(image)[0]}.{kind}")
    if not (path.is_file() or path.is_symlink()):
        raise InputError(
            f"{image}: it has no {path.name} beside it. Put it there, or give {kind}_file."
        )
    return path


def _numbers(path: StrPath, shapes: list[tuple[int, int]]) -> np.ndarray:
    try:
        values = np.nan_to_num(np.array(read_rows(path), dtype=float), posinf=0, neginf=0)
    except ValueError:
        raise InputError(f"{path}: this is no table of numbers. Give the scanner's own.") from None
    if values.shape not in shapes:
        raise InputError(
            f"{path}: it has {values.shape[0]} × {values.shape[1]} numbers, but the image has "
            f"{shapes[0][1]} volumes. Give this scan's table."
        )
    return values if values.shape == shapes[0] else values.T


def read_scheme(image: Image, bval_file: StrPath | None, bvec_file: StrPath | None) -> Scheme:
    """Read and check an image's gradient table, with its directions turned into the world."""
    bval_file = bval_file or gradient_file(image.path, "bval")
    bvec_file = bvec_file or gradient_file(image.path, "bvec")
    count = image.n_frames
    (values,) = _numbers(bval_file, [(1, count), (count, 1)])
    vectors = _numbers(bvec_file, [(3, count), (count, 3)]).T
    lengths, is_b0 = np.linalg.norm(vectors, axis=1), values <= B0_LIMIT
    if is_b0.all() or not is_b0.any() or values.min() < 0 or values.max() > 1e5:
        raise InputError(
            f"{bval_file}: give b-values in s/mm², of which some are 0 and some are not."
        )
    not_unit = np.flatnonzero(~is_b0 & (np.abs(lengths - 1) > 0.05))
    if len(not_unit):
        volume = not_unit[0]
        raise InputError(
            f"{bvec_file}: the vector of volume {volume + 1} has the length {lengths[volume]:.2f}. "
            "Give unit vectors, and remove any mean image that the scanner added."
        )
    directions = np.where(is_b0[:, None], 0, vectors / np.maximum(lengths, 1e-9)[:, None])
    return Scheme(values, directions @ bvec_axes(image.grid).T)


def write_scheme(bval_file: StrPath, bvec_file: StrPath, scheme: Scheme, grid: Grid) -> None:
    """Write a gradient table as FSL's .bval and .bvec files, for an image on `grid`."""
    for path, rows in (
        (bval_file, [scheme.values]),
        (bvec_file, (scheme.directions @ bvec_axes(grid)).T),
    ):
        write_text(path, "".join(" ".join(f"{v + 0:.8g}" for v in row) + "\n" for row in rows))


def write_tractogram(path: Path, lines: Iterable[np.ndarray], grid: Grid) -> int:
    """Write streamlines in world mm as .trk or .tck, and return how many there are."""
    tracts = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    header = {
        "voxel_to_rasmm": grid.affine,
        "voxel_sizes": grid.spacing,
        "dimensions": grid.shape,
        "voxel_order": "".join(nib.aff2axcodes(grid.affine)),
    }
    with replacing(path) as partial:
        is_trk = path.suffix == ".trk"
        made = (
            nib.streamlines.TrkFile(tracts, header) if is_trk else nib.streamlines.TckFile(tracts)
        )
        made.save(str(partial))
    return len(tracts)


def read_ends(path: StrPath) -> tuple[np.ndarray, np.ndarray]:
    """Read the streamlines' ends, as streamlines × 2 × 3 in world mm, and their lengths."""
    try:
        lines = nib.streamlines.load(str(path), lazy_load=True).streamlines
        found = [
            (*line[0], *line[-1], np.linalg.norm(np.diff(line, axis=0), axis=1).sum())
            for line in lines
        ]
    except Exception:  # Each format has its own errors for a damaged file.
        raise InputError(f"{path}: this is no .trk or .tck file, or it is damaged.") from None
    values = np.reshape(found, (-1, 7))
    return values[:, :6].reshape(-1, 2, 3), values[:, 6]
