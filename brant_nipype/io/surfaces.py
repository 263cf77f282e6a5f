"""Surfaces: fsaverage's, the template's, and the user's own."""

import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.resampling import downsample
from brant_nipype.core.view.meshes import Mesh, Surface, join, sulcal_gray
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, is_surface_data
from brant_nipype.io.images import read_volume
from brant_nipype.io.meshes import TO_MNI152, fsaverage_arrays, hemisphere_of
from brant_nipype.io.table_reader.rows import is_comment
from brant_nipype.io.templates import read_template, standard_grid
from brant_nipype.settings.regions import is_image_name
from brant_nipype.text import read_text

_FREESURFER_MAGIC = b"\xff\xff\xfe"


def _cortex(name: str) -> Surface:
    """Subdivided, so that no 3 mm voxel falls between the vertices."""
    meshes, anchors, grays = [], [], []
    for sign, side in ((-1, "left"), (1, "right")):
        (pial, faces), (white, _) = fsaverage_arrays("pial", side), fsaverage_arrays("white", side)
        places = {"pial": pial, "white": white, "midthickness": (pial + white) / 2}
        anchor = move_points(TO_MNI152, places.get(name, places["midthickness"]).astype(float))
        points, (depth,) = anchor, fsaverage_arrays("sulc", side)
        if name == "inflated":  # Each is centred on the origin.
            points = fsaverage_arrays("infl", side)[0].astype(float)
            points[:, 0] += sign * (1 - (sign * points[:, 0]).min())
        mesh, parents = Mesh(points, faces.astype(np.int64)).subdivided()
        meshes.append(mesh.smoothed(6))
        anchors.append(anchor[parents].mean(axis=1))
        grays.append(sulcal_gray(4 * depth[parents].mean(axis=1)))
    mesh = join(meshes)
    left, right = np.split(mesh.faces, 2)
    parts = {-1: left, 1: right, 0: mesh.faces}
    return Surface(mesh, np.vstack(anchors), np.concatenate(grays), parts)


@cache
def built_in_surface(name: str) -> Surface:
    """Return one of fsaverage's cortical surfaces, or the template's for "brain". Cached."""
    if name != "brain":
        return _cortex(name)
    (gray, source), (white, _), grid = read_template("gm"), read_template("wm"), standard_grid(1.5)
    return _around(downsample(gray + white, source, grid) > 0.6, grid)


def _around(mask: np.ndarray, grid: Grid) -> Surface:
    from scipy.ndimage import binary_fill_holes

    return Surface.around(binary_fill_holes(mask), grid)


def _is_gifti(path: Path) -> bool:
    return path.name.lower().endswith((".gii", ".gii.gz"))


def _read_arrays(path: Path) -> tuple[np.ndarray, np.ndarray]:
    if _is_gifti(path):
        image: Any = nib.load(path)
        return image.agg_data(("pointset", "triangle"))
    with path.open("rb") as file:
        is_freesurfer = file.read(3) == _FREESURFER_MAGIC
    if is_freesurfer:
        with warnings.catch_warnings(action="ignore"):  # If it has no offset.
            points, faces, about = nib.freesurfer.read_geometry(path, read_metadata=True)
        return points + about.get("cras", 0), faces
    # BrainNet's .nv: a count and the vertices, then a count and the faces, numbered from 1.
    lines = (line for line in read_text(path).splitlines() if not is_comment(line))
    numbers = np.array(" ".join(lines).replace(",", " ").split(), dtype=float)
    end = 1 + 3 * int(numbers[0])
    return numbers[1:end].reshape(-1, 3), numbers[end + 1 :].reshape(int(numbers[end]), 3) - 1


def _read_mesh(path: StrPath) -> Mesh:
    try:
        points, faces = (np.asarray(array).reshape(-1, 3) for array in _read_arrays(Path(path)))
        is_sound = np.isfinite(points).all() and faces.min() >= 0 and faces.max() < len(points)
    except Exception:  # Each format has its own errors for a damaged file.
        is_sound = False
    if not is_sound:
        raise InputError(
            f"{path}: this is no surface that can be read. Give GIFTI, FreeSurfer's, BrainNet's "
            ".nv, or a NIfTI mask."
        )
    return Mesh(points.astype(float), faces.astype(np.int64))


def read_shapes(paths: Sequence[str], grid: Grayordinates) -> dict[str, Mesh]:
    """Read a shape to draw surface data on, such as an inflated one, for each of its cortices."""
    found = {}
    for path in map(Path, paths):
        mesh = _read_mesh(path)
        found[hemisphere_of(path, nib.load(path) if _is_gifti(path) else None)] = mesh
    for cortex in grid.cortices:
        if cortex.name not in found or len(found[cortex.name].points) != cortex.n_vertices:
            raise InputError(
                f"{paths[0]}: none of surface_files is of the {cortex.title} with "
                f"{cortex.n_vertices:,} vertices, as the data are. Give a mesh of the data's own "
                "vertices for each hemisphere."
            )
    return found


def read_surface(paths: Sequence[str]) -> Surface:
    """Read a surface from meshes, such as one for each hemisphere, or from one mask."""
    if not any(map(is_image_name, paths)):
        return Surface.of(join(list(map(_read_mesh, paths))))
    if len(paths) > 1:
        raise InputError(f"{paths[0]}: a mask makes the whole surface. Give it alone.")
    if is_surface_data(paths[0]):
        raise InputError(f"{paths[0]}: it holds values, and no mesh. Give a surf.gii file.")
    volume, grid = read_volume(paths[0])
    if volume.max() <= 0:
        raise InputError(f"{paths[0]}: the mask is empty. Give one with values above 0 inside it.")
    return _around(volume > (0.5 * volume.max() if volume.max() <= 1 else 0), grid)
