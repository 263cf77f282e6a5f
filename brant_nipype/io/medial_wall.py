"""Which vertices of a whole mesh are cortex, and which are the medial wall."""

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from brant_nipype.core.grayordinates import Grayordinates, Structure
from brant_nipype.core.grid import to_volume
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import Image, SurfaceImage, open_volume
from brant_nipype.io.meshes import fsaverage_arrays, fsaverage_mesh
from brant_nipype.io.surface_templates import (
    FSAVERAGE,
    FSAVERAGE5_VERTICES,
    SIDES,
    guess_template,
)
from brant_nipype.notes import Code, warn_once

# What surface atlases call the medial wall, to which many give a number.
_WALL_NAME = re.compile(
    r"([LR]H?[_.])?(\?+|unknown|corpuscallosum|.*medial[_. ]?wall.*)([_.][LR]H?)?", re.IGNORECASE
)
_THINNEST_CORTEX_MM = 0.5
_LEAST_WALL = 0.02  # Of a hemisphere's vertices. The templates' walls have about 0.09.
_LEAST_BLANK = 0.9  # Of the approximate wall, in data whose exact wall is blank.
_MOST_APART_MM = 15  # Between the same vertex of a participant's mesh and of the template.


def whole_cortices(grid: Grayordinates) -> list[tuple[Structure, slice]]:
    """List the hemispheres that have every vertex. CIFTI files mostly leave the wall out."""
    return [(s, at) for s, at in grid.parts() if s.name in SIDES and len(s.indices) == s.n_vertices]


def wall_labels(names: Mapping[int, str]) -> list[int]:
    """List the numbers of a surface atlas that are no region. FreeSurfer leaves −1 unnamed."""
    return [-1, *(number for number, name in names.items() if _WALL_NAME.fullmatch(name))]


def _read_cortex(path: StrPath) -> tuple[str, np.ndarray]:
    """Read a hemisphere's cortex from a mask of it, or from an atlas that labels the wall."""
    image = open_volume(path)
    assert isinstance(image, SurfaceImage)
    values = image.read_finite().ravel()
    names = image.labels[0] if image.labels and values.max() > 1 else {}
    return image.grid.cortices[0].name, (values != 0) & ~np.isin(values, wall_labels(names))


@cache
def _fsaverage5_cortex(name: str) -> np.ndarray:
    """In the wall the pial surface meets the white one. It parts from it before the wall ends."""
    is_thin = fsaverage_arrays("thick", SIDES[name])[0] < _THINNEST_CORTEX_MM
    return ~(is_thin | np.append(is_thin, False)[fsaverage_mesh(name).rings].any(axis=1))


def _fsaverage_wall(image: Image, grid: Grayordinates) -> np.ndarray:
    """Mask fsaverage's approximate medial wall. Where the data have a blank one, that decides."""
    wall = np.zeros(grid.shape, dtype=bool)
    for cortex, places in whole_cortices(grid):
        nearest = np.arange(cortex.n_vertices)
        if cortex.n_vertices > FSAVERAGE5_VERTICES:  # A finer mesh starts with fsaverage5's.
            points = grid.meshes[cortex.name].points
            nearest = KDTree(points[:FSAVERAGE5_VERTICES]).query(points)[1]
        wall[places, 0, 0] = ~_fsaverage5_cortex(cortex.name)[nearest[cortex.indices]]
    series = image.read_series(wall)
    is_blank = ~(series.min(axis=0) < series.max(axis=0))
    if is_blank.mean() > _LEAST_BLANK:
        return to_volume(is_blank, wall)
    warn_once(
        "The medial wall is approximate: it is where fsaverage's cortex has no thickness, so its "
        "rim stays in. For the exact wall, give a mask of the cortex; in a study, download = true "
        "under [space] fetches one.",
        Code.MEDIAL_WALL_APPROXIMATE,
    )
    return wall


def read_cortex_mask(grid: Grayordinates, paths: Sequence[StrPath]) -> np.ndarray:
    """Mask all but the medial wall, by each hemisphere's GIFTI labels."""
    mask, given = np.ones(grid.shape, dtype=bool), dict(map(_read_cortex, paths))
    for cortex, places in whole_cortices(grid) if paths else ():
        if len(given.get(cortex.name, ())) != cortex.n_vertices:
            raise InputError(
                f"{paths[0]}: none of the cortex masks is of the {cortex.title} with "
                f"{cortex.n_vertices:,} vertices, as the data are. Give the data's own."
            )
        mask[places, 0, 0] = given[cortex.name][cortex.indices]
    return mask


def cortex_mask(
    image: Image, grid: Grayordinates, paths: Sequence[StrPath], is_fsaverage: bool
) -> np.ndarray:
    """Mask all but a series' medial wall: by labels, or else roughly if the mesh is fsaverage."""
    if is_fsaverage and not paths and whole_cortices(grid):
        return ~_fsaverage_wall(image, grid)
    return read_cortex_mask(grid, paths)


def standard_cortex_mask(image: Image, grid: Grayordinates) -> np.ndarray:
    """Mask all but the medial wall of the template that a series seems to be on, if any."""
    template = guess_template(grid.structures, image.path) if whole_cortices(grid) else None
    if not template or (template.family == FSAVERAGE and not is_like_fsaverage(grid)):
        return np.ones(grid.shape, dtype=bool)
    return cortex_mask(image, grid, template.cached_labels(), template.family == FSAVERAGE)


def is_like_fsaverage(grid: Grayordinates) -> bool:
    """Return whether meshes are fsaverage's, and not another template's with as many vertices."""
    try:
        meshes = grid.meshes
    except InputError:
        return False
    for name in meshes.keys() & SIDES:
        ours = meshes[name].points[:FSAVERAGE5_VERTICES]
        offsets = ours - fsaverage_mesh(name).points[: len(ours)]
        if np.median(np.linalg.norm(offsets - offsets.mean(axis=0), axis=1)) > _MOST_APART_MM:
            return False
    return True


def question_medial_wall(grid: Grayordinates, used: np.ndarray) -> None:
    """Warn if nearly every vertex of a hemisphere is used, and so its medial wall too."""
    if any(used[places].mean() > 1 - _LEAST_WALL for _, places in whole_cortices(grid)):
        warn_once(
            "Nothing marks the medial wall, so its vertices count as cortex. Give a mask of the "
            "cortex as mask_file (in a study, under [run_files]).",
            Code.MEDIAL_WALL_UNKNOWN,
        )
