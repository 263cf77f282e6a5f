"""The midthickness meshes that surface data lie on: the user's, or the standard ones."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import LEFT, RIGHT, Meshes, Midthickness, Structure
from brant_nipype.core.grid import move_points
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, bundled

# fsaverage is in MNI305. This is FreeSurfer's matrix from there to MNI152.
TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
_SIDES = {LEFT: "left", RIGHT: "right"}
_STATED = {"CortexLeft": LEFT, "CortexRight": RIGHT}
_IN_NAME = {
    LEFT: re.compile(r"(^|[-_.])(L|lh|left)([_.]|$)"),
    RIGHT: re.compile(r"(^|[-_.])(R|rh|right)([_.]|$)"),
}
_FSAVERAGE5_VERTICES = 10_242
_MNI_TOLERANCE_MM = 6  # Between a mesh's bounding box and that of fsaverage.


def hemisphere_of(path: Path, image: Any) -> str:
    """Return which cortex a GIFTI file is of: by its header, or else by its name."""
    for part in (image, *image.darrays[:1]):
        if (stated := part.meta.get("AnatomicalStructurePrimary")) in _STATED:
            return _STATED[stated]
    named = [name for name, pattern in _IN_NAME.items() if pattern.search(path.name)]
    if len(named) != 1:
        raise InputError(
            f"{path}: neither its header nor its name says which hemisphere it is of. Put hemi-L "
            "or hemi-R in its name."
        )
    return named[0]


def fsaverage_arrays(kind: str, side: str) -> list[np.ndarray]:
    """Read one of the files of fsaverage5 that come with nilearn."""
    image: Any = nib.load(bundled(f"fsaverage5/{kind}_{side}.gii.gz"))
    return [array.data for array in image.darrays]


@cache
def _fsaverage5(name: str) -> Midthickness:
    (pial, faces), (white, _) = (fsaverage_arrays(k, _SIDES[name]) for k in ("pial", "white"))
    points = (pial + white) / 2
    return Midthickness.of(points, faces, move_points(TO_MNI152, points))


def standard_meshes(structures: Sequence[Structure], path: StrPath) -> Meshes:
    """Return the template's meshes for a file's cortices, by their numbers of vertices."""
    meshes = {}
    for cortex in (structure for structure in structures if structure.n_vertices):
        if cortex.n_vertices != _FSAVERAGE5_VERTICES or cortex.name not in _SIDES:
            raise InputError(
                f"{path}: no mesh is known for its {cortex.title}, which has "
                f"{cortex.n_vertices:,} vertices. Give the midthickness surfaces as mesh_files."
            )
        meshes[cortex.name] = _fsaverage5(cortex.name)
    return meshes


def read_meshes(paths: Sequence[StrPath], structures: Sequence[Structure]) -> Meshes:
    """Read the user's midthickness surfaces, one for each cortex of the data, in any order."""
    found = dict(_read_mesh(Path(path)) for path in paths)
    meshes = {}
    for cortex in (structure for structure in structures if structure.n_vertices):
        if cortex.name not in found or len(found[cortex.name].points) != cortex.n_vertices:
            raise InputError(
                f"{paths[0]}: none of the meshes is of the {cortex.title} with "
                f"{cortex.n_vertices:,} vertices, as the data are. Give the data's own meshes."
            )
        meshes[cortex.name] = found[cortex.name]
    return meshes


def _read_mesh(path: Path) -> tuple[str, Midthickness]:
    try:
        image: Any = nib.load(path)
        points, faces = (np.reshape(a, (-1, 3)) for a in image.agg_data(("pointset", "triangle")))
        is_sound = np.isfinite(points).all() and faces.min() >= 0 and faces.max() < len(points)
    except Exception:  # nibabel, the XML parser and NumPy each have their own errors.
        is_sound = False
    if not is_sound:
        raise InputError(f"{path}: this is no GIFTI mesh. Give a midthickness.surf.gii file.")
    name = hemisphere_of(path, image)
    usual = _fsaverage5(name).points
    is_in_mni = all(
        np.abs(end(points, axis=0) - end(usual, axis=0)).max() < _MNI_TOLERANCE_MM
        for end in (np.min, np.max)
    )
    return name, Midthickness.of(points, faces, points if is_in_mni else None)
