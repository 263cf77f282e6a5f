"""Triangle meshes, in RAS millimetres."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.view.planes import box_around

_MOST_OF_A_PART = 0.9


@dataclass(frozen=True, eq=False)
class Mesh:
    """A triangle mesh: vertices × 3 positions, and faces × 3 vertex numbers."""

    points: np.ndarray
    faces: np.ndarray

    @cached_property
    def face_normals(self) -> np.ndarray:
        """As long as twice the face's area."""
        first, second, third = self.points[self.faces.T]
        return np.cross(second - first, third - first)

    @cached_property
    def normals(self) -> np.ndarray:
        corners, each = self.faces.ravel(), np.repeat(self.face_normals, 3, axis=0)
        return unit(np.column_stack([np.bincount(corners, v, len(self.points)) for v in each.T]))

    def _links(self) -> sparse.csr_array:
        ends = self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel()
        links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(self.points),) * 2)
        return links + links.T

    def smoothed(self, rounds: int) -> "Mesh":
        """By Taubin's method, which does not shrink it."""
        links, points = self._links(), self.points
        counts = links.sum(axis=1)[:, None]
        for factor in (0.5, -0.53) * rounds:
            points = points + factor * (links @ points - counts * points) / np.maximum(counts, 1)
        return Mesh(points, self.faces)

    def relaxed(self, rounds: int) -> "Mesh":
        """Move each vertex to the mean of itself and its neighbours, so many times over.

        That power of the averaging matrix is a sum of Chebyshev polynomials with binomial weights,
        of which only the first few times √rounds matter.
        """
        links = self._links() + sparse.eye_array(len(self.points))
        average = sparse.diags_array(1 / links.sum(axis=1)) @ links
        before, current, total, weights = average @ self.points, self.points, 0 * self.points, 0.0
        for degree in range(min(rounds, int(4 * rounds**0.5)) + 1):
            if (rounds - degree) % 2 == 0:
                weight = comb(rounds, (rounds - degree) // 2) * (2 if degree else 1) / 2**rounds
                total, weights = total + weight * current, weights + weight
            before, current = current, 2 * (average @ current) - before
        return Mesh(total / weights, self.faces)

    def subdivided(self) -> tuple["Mesh", np.ndarray]:
        """Four faces for each. Also the two old vertices that each vertex lies between."""
        sides = np.sort(np.stack([self.faces, np.roll(self.faces, -1, axis=1)], axis=-1))
        codes, middles = np.unique(sides[..., 0] * 2**32 + sides[..., 1], return_inverse=True)
        old = np.repeat(np.arange(len(self.points)), 2).reshape(-1, 2)
        parents = np.vstack([old, np.column_stack(np.divmod(codes, 2**32))])
        (a, b, c), (ab, bc, ca) = self.faces.T, middles.reshape(-1, 3).T + len(old)
        faces = np.hstack([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]]).T
        return Mesh(self.points[parents].mean(axis=1), faces), parents

    def sides(self) -> np.ndarray:
        """−1 for each face of the left half, else 1. A hemisphere stays whole; a brain is cut."""
        parts = connected_components(self._links(), directed=False)[1][self.faces[:, 0]]
        is_left = self.points[self.faces, 0].mean(axis=1) < 0
        share = (np.bincount(parts, is_left) / np.maximum(np.bincount(parts), 1))[parts]
        is_whole = np.maximum(share, 1 - share) > _MOST_OF_A_PART
        return np.where(np.where(is_whole, share > 0.5, is_left), -1, 1)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors along the last axis to unit length."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-20)


def sulcal_gray(depth: np.ndarray) -> np.ndarray:
    """Return the brightness of vertices whose depth is about −1 on a gyrus and 1 in a sulcus."""
    return 0.88 - 0.12 * np.tanh(depth)


def join(meshes: Sequence[Mesh]) -> Mesh:
    """Concatenate meshes into one."""
    starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    faces = [mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)]
    return Mesh(np.vstack([mesh.points for mesh in meshes]), np.vstack(faces))


def enclose(inside: np.ndarray, grid: Grid, blur: float = 0.7) -> Mesh:
    """Return the smooth outline of a mask. `blur` is in voxels, and loses no part of it."""
    from skimage.measure import marching_cubes

    low, high = box_around(inside > 0, Grid(grid.shape, np.eye(4)))
    start, pad = (low + 0.5).astype(int), 3
    part = inside[tuple(map(slice, start, (high + 0.5).astype(int)))]
    part = np.pad(part.astype(np.float32), pad)
    level = np.maximum(ndimage.gaussian_filter(part, blur), 0.7 * part)
    points, faces = marching_cubes(level, 0.45)[:2]
    mesh = Mesh(move_points(grid.affine, points.astype(float) + start - pad), faces.astype(int))
    return mesh.smoothed(min(len(points) // 40, 15))


@dataclass(frozen=True, eq=False)
class Surface:
    """A brain mesh to draw on, with its shading and its hemispheres."""

    mesh: Mesh
    anchors: np.ndarray  # Where each vertex lies in the brain, which an inflated one has left.
    gray: np.ndarray  # Each vertex's own brightness.
    parts: dict[int, np.ndarray]  # The faces of the left (−1), the right (1) and the whole (0).

    @classmethod
    def of(cls, mesh: Mesh) -> "Surface":
        sides = mesh.sides()
        parts = {side: mesh.faces[sides == side] for side in (-1, 1)} | {0: mesh.faces}
        return cls(mesh, mesh.points, np.ones(len(mesh.points)), parts)

    @classmethod
    def around(cls, mask: np.ndarray, grid: Grid) -> "Surface":
        """Build a mask's surface. Each half is closed, so that a medial view is not hollow."""
        x = grid.across(np.eye(4)[0])
        masks = {0: mask, -1: mask & (x < 1e-3), 1: mask & (x > -1e-3)}
        meshes = {side: enclose(inside, grid) for side, inside in masks.items() if inside.any()}
        mesh = join(list(meshes.values()))
        ends = np.cumsum([len(outline.faces) for outline in meshes.values()])
        parts = dict.fromkeys(masks, mesh.faces[:0])
        parts |= dict(zip(meshes, np.split(mesh.faces, ends[:-1]), strict=True))
        # The outline runs between voxels. A vertex takes its value from the inner one.
        nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
        at = move_points(np.linalg.inv(grid.affine), mesh.points).round().astype(int)
        inner = nearest[:, *at.clip(0, np.array(grid.shape) - 1).T].T
        return cls(mesh, grid.to_world(inner.astype(float)), np.ones(len(mesh.points)), parts)
