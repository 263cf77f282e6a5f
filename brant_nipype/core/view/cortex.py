"""Grayordinates to look at: the cortex on its own mesh, and the subcortex in its volume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from brant_nipype.core.grayordinates import LEFT, RIGHT, Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.view.cameras import Camera, RenderedMesh
from brant_nipype.core.view.meshes import Mesh, Surface, enclose, join, sulcal_gray
from brant_nipype.core.view.planes import Box, Plane, Tile, box_around, even_positions

SIDES = {LEFT: -1, RIGHT: 1}
USUAL_VIEWS = ("left_lateral", "left_medial", "right_medial", "right_lateral")
_WALL_GRAY = 0.55
# Rounds of smoothing for each vertex of a mesh, since a finer one needs more for the same look.
_INFLATING, _UNFOLDING = 1 / 140, 1 / 350
_DEPTH_MM = 2.5
_LEAST_SLICE_MM = 90
_OVERLAP_MM = 8  # Real hemispheres cross the midline by less.


def _midthickness(grid: Grayordinates, name: str) -> Mesh:
    return Mesh(grid.meshes[name].points.astype(float), grid.meshes[name].faces.astype(np.int64))


def _shading(mesh: Mesh) -> np.ndarray:
    """Return each vertex's brightness, which is lower in the sulci."""
    smooth = mesh.relaxed(round(_UNFOLDING * len(mesh.points)))
    centered = smooth.points - smooth.points.mean(axis=0)
    inwards = smooth.normals * -np.sign((smooth.normals * centered).sum())
    return sulcal_gray(((mesh.points - smooth.points) * inwards).sum(axis=1) / _DEPTH_MM)


def _inflated(mesh: Mesh) -> Mesh:
    """Smooth a hemisphere's folds away, and stretch it back to its bounding box."""
    points = mesh.relaxed(round(_INFLATING * len(mesh.points))).points
    shares = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
    return Mesh(mesh.points.min(axis=0) + shares * np.ptp(mesh.points, axis=0), mesh.faces)


def vertex_elements(grid: Grayordinates) -> np.ndarray:
    """Return the grayordinate of each vertex of the cortices' whole meshes; −1 if it has none."""
    elements = []
    for part, places in grid.parts():
        if part.n_vertices:
            elements.append(np.full(part.n_vertices, -1))
            elements[-1][part.indices] = range(places.start, places.stop)
    return np.concatenate(elements)


@dataclass(frozen=True, eq=False)
class ShadedTile(Tile):
    light: np.ndarray  # What each pixel's colour is multiplied by; 0 for the background.
    gray: np.ndarray  # Its colour where no value is shown.


@dataclass(frozen=True, eq=False)
class Cortex:
    """A surface whose vertices are those of surface data."""

    surface: Surface
    elements: np.ndarray  # Each vertex's place among the grayordinates; −1 on the medial wall.

    @classmethod
    def of(
        cls,
        grid: Grayordinates,
        mask: np.ndarray | None = None,
        shapes: Mapping[str, Mesh] | None = None,
        inflate: bool = False,
    ) -> "Cortex":
        """Take the data's midthickness, or other `shapes` of it by structure.

        What lies outside `mask` is as grey as the medial wall.
        """
        meshes, grays = [], []
        for part in grid.cortices:
            mesh = shapes[part.name] if shapes else _midthickness(grid, part.name)
            grays.append(_shading(_midthickness(grid, part.name) if grid.has_meshes else mesh))
            mesh, side = _inflated(mesh) if inflate else mesh, SIDES[part.name]
            if (overlap := (-side * mesh.points[:, 0]).max()) > _OVERLAP_MM:
                mesh = Mesh(mesh.points + np.array([side * (overlap + 1), 0, 0]), mesh.faces)
            meshes.append(mesh)
        whole, numbers = join(meshes), vertex_elements(grid)
        faces = np.split(whole.faces, np.cumsum([len(mesh.faces) for mesh in meshes])[:-1])
        parts = {-1: whole.faces[:0], 1: whole.faces[:0], 0: whole.faces}
        parts |= {SIDES[c.name]: own for c, own in zip(grid.cortices, faces, strict=True)}
        is_inside = (numbers >= 0) & (True if mask is None else mask.ravel()[numbers])
        gray = np.where(is_inside, np.concatenate(grays), _WALL_GRAY)
        return cls(Surface(whole, whole.points, gray, parts), numbers)

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Give each vertex its own grayordinate's value, and NaN if it has none."""
        return np.append(values, np.nan)[self.elements]

    def tiles(self, views: Sequence[str], length: int) -> list[ShadedTile]:
        """Render it about `length` pixels long, without the views of a missing hemisphere."""
        mesh, tiles = self.surface.mesh, []
        step = 1.05 * np.ptp(mesh.points[:, 1]) / length
        for camera in map(Camera.named, views):
            if not len(faces := self.surface.parts[camera.side]):
                continue
            extent = camera.frame(mesh.points[faces.min() : faces.max() + 1], 0.025)
            sight = RenderedMesh(mesh, faces, camera, extent, round((extent[1] - extent[0]) / step))
            elements, gray = np.full(sight.covered.shape, -1), np.zeros(sight.covered.shape)
            elements[sight.covered] = sight.nearest(self.elements)
            gray[sight.covered] = sight.blend(self.surface.gray)
            # Strong shadows would be taken for other values of the colour bar.
            light = np.sqrt(sight.picture(np.ones((1, 3)), "dull", "smooth")[..., 0])
            tiles.append(ShadedTile(camera.title, camera.marks, elements, light, gray))
        return tiles


def subcortex(values: np.ndarray, grid: Grayordinates, outside: float) -> tuple[np.ndarray, Grid]:
    """Put the values of the subcortical voxels into their volume."""
    assert grid.volume
    volume = np.full(grid.volume.shape, outside, dtype=values.dtype)
    for part, places in grid.parts():
        if not part.n_vertices:
            volume[tuple(part.indices.T)] = values.ravel()[places]
    return volume, grid.volume


def subcortex_box(grid: Grayordinates) -> Box:
    """Return the subcortex's box, widened so that a single nucleus does not fill a slice."""
    low, high = box_around(*subcortex(np.ones(grid.size, dtype=bool), grid, False), 0.03)
    more = np.maximum(_LEAST_SLICE_MM - (high - low), 0) * [0.5, 0.5, 0]
    return low - more, high + more


def subcortex_tiles(grid: Grayordinates, count: int) -> list[Tile]:
    """Spread axial slices over the subcortical voxels, if there are any."""
    if not grid.has_voxels:
        return []
    numbers, volume = subcortex(np.arange(grid.size), grid, -1)
    box, step = subcortex_box(grid), float(volume.spacing.min())
    tiles = (Plane(2, at, box).tile(volume, step) for at in even_positions(box, 2, count))
    flat = np.append(numbers.ravel("F"), -1)
    return [replace(tile, elements=flat[tile.elements]) for tile in tiles]


def region_mesh(inside: np.ndarray, grid: Grid, cortex: Cortex | None) -> Mesh:
    """Return the outline of a region's voxels, joined to its patch of the cortex if it has one."""
    if not isinstance(grid, Grayordinates):
        return enclose(inside, grid)
    meshes = []
    if cortex:
        whole = cortex.surface.mesh
        counts = (cortex.at_vertices(inside) == 1)[whole.faces].sum(axis=1)
        # A triangle goes with most of its corners, unless that would lose the whole region.
        used, faces = np.unique(whole.faces[counts >= counts.max().clip(1, 2)], return_inverse=True)
        meshes.append(Mesh(whole.points[used], faces.reshape(-1, 3)))
    if grid.has_voxels and (voxels := subcortex(inside, grid, False))[0].any():
        meshes.append(enclose(*voxels))
    return join(meshes)
