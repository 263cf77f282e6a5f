"""Grayordinates: the vertices of the cortex and the voxels of subcortical structures, as in CIFTI.

They are a grid of n × 1 × 1, so that masks, series and maps have the shapes that they have in a
volume. Only the positions, sizes and neighbours of the elements differ.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brant_nipype.core.grid import Extents, Grid, move_points, neighbor_table, voxel_indices
from brant_nipype.errors import InputError

LEFT, RIGHT = "CORTEX_LEFT", "CORTEX_RIGHT"


@dataclass(frozen=True, eq=False)
class Structure:
    """One hemisphere's cortex, or one subcortical structure."""

    name: str  # CIFTI's, without its prefix.
    indices: np.ndarray  # The vertices' numbers, or voxels × 3.
    n_vertices: int = 0  # Of its whole mesh, with the medial wall; 0 for voxels.

    @property
    def title(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def side(self) -> str:
        """Its hemisphere: "L", "R", or "M" on the midline."""
        return "L" if self.name.endswith("_LEFT") else "R" if self.name.endswith("_RIGHT") else "M"


@dataclass(frozen=True, eq=False)
class Midthickness:
    """A hemisphere's mesh, midway between its white and pial surfaces."""

    points: np.ndarray  # Vertices × 3, in mm. Distances are measured between these.
    faces: np.ndarray  # Triangles × 3 vertex numbers.
    areas: np.ndarray  # Of each vertex, in mm².
    mni_points: np.ndarray | None = None  # Where the vertices lie in MNI space, if that is known.

    @classmethod
    def of(
        cls, points: np.ndarray, faces: np.ndarray, mni_points: np.ndarray | None = None
    ) -> "Midthickness":
        """Make a mesh in which each vertex has a third of the area of each of its triangles."""
        first, second, third = points.astype(np.float64)[faces.T]
        thirds = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 6
        areas = np.bincount(faces.ravel(), np.repeat(thirds, 3), len(points))
        in_mni = None if mni_points is None else mni_points.astype(np.float32)
        return cls(
            points.astype(np.float32), faces.astype(np.int32), areas.astype(np.float32), in_mni
        )

    # Meshes of one shape are equal, so that what is cached for one serves each file that has it.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Midthickness) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> bytes:
        arrays = self.points, self.faces, self.areas
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()

    @cached_property
    def rings(self) -> np.ndarray:
        """Vertices × the vertices that share an edge with each; −1 where it has fewer."""
        n = len(self.points)
        a, b = self.faces.ravel().astype(np.int64), np.roll(self.faces, 1, axis=1).ravel()
        codes = np.sort(np.concatenate([a * n + b, b * np.int64(n) + a]))
        starts, ends = np.divmod(codes[np.diff(codes, prepend=-1) > 0], n)
        places = np.arange(len(starts)) - np.searchsorted(starts, starts)
        table = np.full((n, places.max() + 1), -1, dtype=np.int32)
        table[starts, places] = ends
        return table


Meshes = Mapping[str, Midthickness]  # By structure.


class Grayordinates(Grid):
    """The elements of a CIFTI or GIFTI file. Neighbours never cross between structures."""

    def __init__(
        self,
        structures: Sequence[Structure],
        volume: Grid | None,
        find_meshes: Callable[[], Meshes],
        has_own_meshes: bool = False,
    ) -> None:
        """`volume` is the grid of the voxels. The meshes are read only if they are needed.

        `has_own_meshes` is false if they are taken for granted from the number of vertices.
        """
        self.structures, self.volume = tuple(structures), volume
        self.find_meshes, self.has_own_meshes = find_meshes, has_own_meshes
        object.__setattr__(self, "shape", (sum(len(s.indices) for s in structures), 1, 1))

    def __repr__(self) -> str:
        return f"<{self.size:,} grayordinates in {len(self.structures)} structures>"

    @property
    def affine(self) -> np.ndarray:
        raise InputError("this needs a volume, and the data lie on a surface. Give a NIfTI volume.")

    @cached_property
    def meshes(self) -> Meshes:
        return self.find_meshes()

    @property
    def cortices(self) -> list[Structure]:
        return [structure for structure in self.structures if structure.n_vertices]

    @property
    def has_voxels(self) -> bool:
        return len(self.cortices) < len(self.structures)

    @cached_property
    def has_meshes(self) -> bool:
        """Whether it has a cortex whose meshes are at hand. Parcels' series need none."""
        try:
            return bool(self.cortices and self.meshes)
        except InputError:
            return False

    @cached_property
    def is_in_mni(self) -> bool:
        """Whether `positions` are in MNI space, and not in a participant's own."""
        return all(
            self.has_meshes and self.meshes[cortex.name].mni_points is not None
            for cortex in self.cortices
        )

    @property
    def coarseness(self) -> float:
        return 1 / self.size

    def with_meshes(self, find_meshes: Callable[[], Meshes]) -> "Grayordinates":
        return Grayordinates(self.structures, self.volume, find_meshes, True)

    def parts(self, mask: np.ndarray | None = None) -> Iterator[tuple[Structure, slice]]:
        """Yield each structure with only its masked elements, and their places among all those."""
        kept = np.ones(self.size, dtype=bool) if mask is None else mask.ravel()
        start = place = 0
        for structure in self.structures:
            indices = structure.indices[kept[start : start + len(structure.indices)]]
            if len(indices):
                part = Structure(structure.name, indices, structure.n_vertices)
                yield part, slice(place, place + len(indices))
            start, place = start + len(structure.indices), place + len(indices)

    def positions(self, mask: np.ndarray | None = None) -> np.ndarray:
        found = [np.empty((0, 3))]
        for part, _ in self.parts(mask):
            if part.n_vertices:
                mesh = self.meshes[part.name]
                points = mesh.points if mesh.mni_points is None else mesh.mni_points
                found.append(points[part.indices])
            else:
                assert self.volume
                found.append(self.volume.to_world(part.indices))
        return np.concatenate(found)

    @cached_property
    def _all_positions(self) -> np.ndarray:
        return self.positions()

    def mni_positions(self) -> np.ndarray:
        """Return every element's position in MNI space, and refuse if that is not known."""
        points = self._all_positions
        if not self.is_in_mni:
            raise InputError(
                "the data's meshes are not in MNI space, so no volume or coordinates can be placed "
                "on them. Give a CIFTI or GIFTI file in their place, or meshes in MNI space."
            )
        return points

    def neighbors(self, mask: np.ndarray, count: int) -> np.ndarray:
        """A vertex has those that it shares an edge with. `count` applies to voxels alone."""
        tables = []
        for part, places in self.parts(mask):
            if part.n_vertices:
                numbers = np.full(part.n_vertices + 1, -1)  # The last is for a ring's padding.
                numbers[part.indices] = range(places.start, places.stop)
                tables.append((places, numbers[self.meshes[part.name].rings[part.indices]]))
            else:
                box, order = voxel_box(part.indices)
                table = np.append(places.start + order, -1)[neighbor_table(box, count)]
                tables.append((places, table[np.argsort(order)]))
        whole = np.full((mask.sum(), max(table.shape[1] for _, table in tables)), -1, np.int32)
        for places, table in tables:
            whole[places, : table.shape[1]] = table
        return whole

    def extents(self, mask: np.ndarray) -> Extents:
        """A cluster's extent is its area. That of voxels is their volume to the power of 2/3."""
        sizes, powers = np.empty(mask.sum()), np.ones(mask.sum())
        for part, places in self.parts(mask):
            if part.n_vertices:
                sizes[places] = self.meshes[part.name].areas[part.indices]
            else:
                assert self.volume
                sizes[places], powers[places] = 1000 * self.volume.voxel_ml, 2 / 3
        return Extents(sizes, powers, tfce_power=1.0)

    def matches(self, other: Grid) -> bool:
        if not isinstance(other, Grayordinates) or len(self.structures) != len(other.structures):
            return False
        if self.volume and other.volume and not self.volume.matches(other.volume):
            return False
        return all(
            (a.name, a.n_vertices) == (b.name, b.n_vertices)
            and (a.indices is b.indices or np.array_equal(a.indices, b.indices))
            for a, b in zip(self.structures, other.structures, strict=True)
        )

    def has_voxels_of(self, other: Grid) -> bool:
        return self.matches(other)

    def places_in(self, source: "Grayordinates") -> np.ndarray:
        """Return where each of these elements stands among another's; −1 if it lacks it.

        Vertices correspond by their numbers, and voxels by their positions.
        """
        found = np.full(self.size, -1)
        cortices = {part.name: (part, at) for part, at in source.parts() if part.n_vertices}
        for part, places in self.parts():
            if part.n_vertices and part.name in cortices:
                theirs, at = cortices[part.name]
                if theirs.n_vertices != part.n_vertices:
                    raise InputError(
                        f"its mesh of the {part.title} has {theirs.n_vertices:,} vertices, and the "
                        f"data's has {part.n_vertices:,}. Give a file on the data's mesh, or "
                        "resample it with Connectome Workbench."
                    )
                numbers = np.full(part.n_vertices, -1)
                numbers[theirs.indices] = range(at.start, at.stop)
                found[places] = numbers[part.indices]
            elif not part.n_vertices and self.volume and source.volume:
                to_source = np.linalg.inv(source.volume.affine) @ self.volume.affine
                voxels = np.rint(move_points(to_source, part.indices) + 1e-4).astype(int)
                voxels = np.clip(voxels, -1, source.volume.shape)
                found[places] = source._voxel_numbers[tuple(voxels.T)]
        return found

    @cached_property
    def _voxel_numbers(self) -> np.ndarray:
        """A volume of the voxels' places. Each axis ends with a layer for all that is outside."""
        assert self.volume
        numbers = np.full(np.add(self.volume.shape, 1), -1, dtype=np.int32)
        for part, places in self.parts():
            if not part.n_vertices:
                numbers[tuple(part.indices.T)] = range(places.start, places.stop)
        return numbers


def joined_structures(grids: Sequence[Grayordinates]) -> Grayordinates:
    """Return the structures of several files, such as two hemispheres. Of each, the first wins."""
    owners: dict[str, tuple[Structure, Grayordinates]] = {}
    for grid in grids:
        for structure in grid.structures:
            owners.setdefault(structure.name, (structure, grid))
    volume = next((grid.volume for grid in grids if grid.volume), None)

    def find_meshes() -> Meshes:
        return {name: grid.meshes[name] for name, (s, grid) in owners.items() if s.n_vertices}

    return Grayordinates([structure for structure, _ in owners.values()], volume, find_meshes)


def voxel_box(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest mask of voxels × 3, and the row that each of the mask's voxels is."""
    within = voxels - voxels.min(axis=0)
    rows = np.full(within.max(axis=0) + 1, -1)
    rows[tuple(within.T)] = range(len(voxels))
    return rows >= 0, rows[tuple(voxel_indices(rows >= 0).T)]


def with_mean_meshes(grid: Grid, others: Sequence[Grid]) -> Grid:
    """Give surface data the mean of the others' meshes. A volume is returned as it is.

    The areas are averaged too, since the mean mesh has fewer folds than anyone's.
    """
    surfaces = [other for other in others if isinstance(other, Grayordinates)]
    if not (isinstance(grid, Grayordinates) and any(s.has_own_meshes for s in surfaces)):
        return grid
    faces, totals, counts = {}, dict[tuple[str, str], np.ndarray](), Counter[tuple[str, str]]()
    for surface in surfaces:  # Each is read once and not kept, as a study may be large.
        meshes = surface.find_meshes()
        for name in meshes.keys() & {cortex.name for cortex in grid.cortices}:
            faces[name] = meshes[name].faces
            for key in ("points", "areas", "mni_points"):
                if (values := getattr(meshes[name], key)) is not None:
                    totals[name, key] = totals.get((name, key), 0) + values.astype(np.float64)
                    counts[name, key] += 1
    arrays = {cortex.name: {"faces": faces[cortex.name]} for cortex in grid.cortices}
    for (name, key), total in totals.items():
        arrays[name][key] = (total / counts[name, key]).astype(np.float32)
    means = {name: Midthickness(**parts) for name, parts in arrays.items()}
    return grid.with_meshes(lambda: means)
