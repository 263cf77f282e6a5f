"""The midthickness meshes that surface data lie on: the user's, or the standard ones."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import LEFT, RIGHT, Meshes, Midthickness, Structure
from brant_nipype.core.grid import move_points
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, bundled, file_state
from brant_nipype.io.surface_templates import FSAVERAGE, FSAVERAGE5_VERTICES, SIDES, guess_template

# fsaverage is in MNI305. This is FreeSurfer's matrix from there to MNI152.
TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
_STATED = {"CortexLeft": LEFT, "CortexRight": RIGHT}
_IN_NAME = {
    LEFT: re.compile(r"(^|[-_.])(L|(?i:lh|left))([_.]|$)"),
    RIGHT: re.compile(r"(^|[-_.])(R|(?i:rh|right))([_.]|$)"),
}
_MNI_TOLERANCE_MM = 6  # Between a mesh's bounding box and that of fsaverage.


def hemisphere_of(path: Path, image: Any) -> str:
    """Return which cortex a file is of: by its GIFTI header, if any, or else by its name."""
    for part in (image, *image.darrays[:1]) if image else ():
        if (stated := part.meta.get("AnatomicalStructurePrimary")) in _STATED:
            return _STATED[stated]
    named = [name for name, pattern in _IN_NAME.items() if pattern.search(path.name)]
    if len(named) != 1:
        raise InputError(
            f"{path}: neither its header nor its name says which hemisphere it is of. Put hemi-L "
            "or hemi-R in its name."
        )
    return named[0]


def without_hemisphere(name: str) -> str:
    """Return a file's name as it is for both hemispheres."""
    for pattern in _IN_NAME.values():
        name = pattern.sub(r"\1#\3", name)
    return name


def fsaverage_arrays(kind: str, side: str) -> list[np.ndarray]:
    """Read one of the files of fsaverage5 that come with nilearn."""
    image: Any = nib.load(bundled(f"fsaverage5/{kind}_{side}.gii.gz"))
    return [array.data for array in image.darrays]


@cache
def fsaverage_mesh(name: str, n_vertices: int = FSAVERAGE5_VERTICES) -> Midthickness:
    """Return a hemisphere of fsaverage5, or of fsaverage4 or 3, which are its first vertices."""
    if n_vertices < FSAVERAGE5_VERTICES:
        finer = fsaverage_mesh(name, 4 * n_vertices - 6)
        points, faces = finer.points[:n_vertices], _coarser_faces(finer, n_vertices)
    else:
        (pial, faces), (white, _) = (fsaverage_arrays(k, SIDES[name]) for k in ("pial", "white"))
        points = (pial + white) / 2
    return Midthickness.of(points, faces, move_points(TO_MNI152, points))


def _coarser_faces(mesh: Midthickness, n_vertices: int) -> np.ndarray:
    """Undo a subdivision, which put a new vertex on each edge and a triangle between those."""
    middles = mesh.faces[(mesh.faces >= n_vertices).all(axis=1)]
    ends = mesh.rings[middles, :2]  # A ring is sorted, so a new vertex's two old ones come first.
    following = np.roll(ends, -1, axis=1)
    return np.where((ends[..., :1] == following).any(axis=2), ends[..., 0], ends[..., 1])


def _cortices(structures: Sequence[Structure]) -> list[Structure]:
    return [structure for structure in structures if structure.n_vertices]


def standard_meshes(structures: Sequence[Structure], path: StrPath) -> Meshes:
    """Return the template's meshes for a file's cortices, by their numbers of vertices.

    They come with nilearn, or from its cache or TemplateFlow's. Nothing is downloaded.
    """
    if not (cortices := _cortices(structures)):
        return {}
    template = guess_template(structures, Path(path))
    files = template.cached_meshes() if template else []
    if not (template and (files or template.is_bundled)) or {c.name for c in cortices} - {*SIDES}:
        raise InputError(
            f"{path}: no mesh is known for its {cortices[-1].title}, which has "
            f"{cortices[-1].n_vertices:,} vertices. Give the midthickness surfaces as mesh_files."
        )
    if template.family == FSAVERAGE:
        return run_meshes(structures, (), (), files)
    return run_meshes(structures, (), files, None)


def run_meshes(
    structures: Sequence[Structure],
    native: Sequence[StrPath],
    in_mni: Sequence[StrPath],
    fsaverage: Sequence[StrPath] | None,
) -> Meshes:
    """Take the shape from meshes in any space, and the positions from those in MNI space.

    Unless None, `fsaverage` stands in for `in_mni`: that template's files; none if it is bundled.
    """
    meshes = {}
    for cortex in _cortices(structures):
        standard = None
        if in_mni:
            points, faces = _midthickness(in_mni, cortex)
            standard = Midthickness.of(points, faces, points)
        elif fsaverage:
            points, faces = _midthickness(fsaverage, cortex)
            standard = Midthickness.of(points, faces, move_points(TO_MNI152, points))
        elif fsaverage is not None:
            standard = fsaverage_mesh(cortex.name, cortex.n_vertices)
        if standard and not native:
            meshes[cortex.name] = standard
        else:
            positions = standard.mni_points if standard else None
            meshes[cortex.name] = Midthickness.of(*_midthickness(native, cortex), positions)
    return meshes


def read_meshes(paths: Sequence[StrPath], structures: Sequence[Structure]) -> Meshes:
    """Read the user's midthickness surfaces, one for each cortex of the data, in any order."""
    return run_meshes(structures, paths, paths if all(map(is_in_mni, paths)) else (), None)


def check_meshes(paths: Sequence[StrPath], structures: Sequence[Structure]) -> None:
    """Require a mesh for each cortex of the data, with its number of vertices."""
    for cortex in _cortices(structures):
        _midthickness(paths, cortex)


def is_in_mni(path: StrPath) -> bool:
    """Return whether a mesh seems to be in MNI space, by its bounding box."""
    name, points, _ = _read_mesh(Path(path))
    usual = fsaverage_mesh(name).points
    return all(
        np.abs(end(points, axis=0) - end(usual, axis=0)).max() < _MNI_TOLERANCE_MM
        for end in (np.min, np.max)
    )


def _midthickness(paths: Sequence[StrPath], cortex: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return a cortex's points and faces. Of its white and pial meshes, that is the mean."""
    found = [mesh[1:] for mesh in map(_read_mesh, map(Path, paths)) if mesh[0] == cortex.name]
    if {len(points) for points, _ in found} != {cortex.n_vertices}:
        raise InputError(
            f"{paths[0]}: none of the meshes is of the {cortex.title} with "
            f"{cortex.n_vertices:,} vertices, as the data are. Give the data's own meshes."
        )
    if len(found) > 2:
        raise InputError(
            f"{paths[0]}: {len(found)} meshes are of the {cortex.title}. Give its midthickness "
            "surface, or its white and pial ones."
        )
    return np.mean([points for points, _ in found], axis=0), found[0][1]


def _read_mesh(path: Path) -> tuple[str, np.ndarray, np.ndarray]:
    return _parse_mesh(path, *file_state(path))


@lru_cache(maxsize=8)  # Each run of a participant, or of a whole study, has the same files.
def _parse_mesh(path: Path, *state: int) -> tuple[str, np.ndarray, np.ndarray]:
    try:
        image: Any = nib.load(path)
        points, faces = (np.reshape(a, (-1, 3)) for a in image.agg_data(("pointset", "triangle")))
        is_sound = np.isfinite(points).all() and faces.min() >= 0 and faces.max() < len(points)
    except Exception:  # nibabel, the XML parser and NumPy each have their own errors.
        is_sound = False
    if not is_sound:
        raise InputError(f"{path}: this is no GIFTI mesh. Give a midthickness.surf.gii file.")
    return hemisphere_of(path, image), points, faces
