"""Looking at a brain from a named side, and lighting what is seen."""

from dataclasses import dataclass

import numpy as np

from brant_nipype.core.view.meshes import Mesh, unit

Extent = tuple[float, float, float, float]  # Left, right, bottom and top.

_RIGHT_AND_UP = {
    "left": ((0, -1, 0), (0, 0, 1)),
    "right": ((0, 1, 0), (0, 0, 1)),
    "superior": ((1, 0, 0), (0, 1, 0)),
    "inferior": ((-1, 0, 0), (0, 1, 0)),
    "anterior": ((-1, 0, 0), (0, 0, 1)),
    "posterior": ((1, 0, 0), (0, 0, 1)),
}
_HEMISPHERES = {
    "left_lateral": ("left", -1),
    "left_medial": ("right", -1),
    "right_lateral": ("right", 1),
    "right_medial": ("left", 1),
}
# Ambient, diffuse and specular light; the highlight's sharpness; how much colour it takes.
_MATERIALS = {
    "dull": (0.4, 0.62, 0.04, 10, 0),
    "shiny": (0.38, 0.6, 0.35, 40, 0),
    "metal": (0.32, 0.35, 0.6, 12, 0.7),
}
_LIGHT = unit(np.array([-0.25, 0.35, 1], dtype=np.float32))
_HIGHLIGHT = unit(_LIGHT + np.array([0, 0, 1], dtype=np.float32))


@dataclass(frozen=True, eq=False)
class Camera:
    """An orthographic view of the brain from a named side."""

    title: str
    axes: np.ndarray  # Its rows point right, up and at the viewer.
    side: int  # The hemisphere that it shows: −1 left, 1 right, 0 both.

    @classmethod
    def named(cls, view: str) -> "Camera":
        direction, side = _HEMISPHERES.get(view, (view, 0))
        right, up = _RIGHT_AND_UP[direction]
        title = f"From the {view}" if view in ("left", "right") else view.replace("_", " ")
        return cls(title.capitalize(), np.array([right, up, np.cross(right, up)], float), side)

    @property
    def marks(self) -> tuple[str, str]:
        """The directions of the picture's left and right."""
        axis = int(np.abs(self.axes[0]).argmax())
        low, high = (("L", "R"), ("P", "A"))[axis]
        return (low, high) if self.axes[0, axis] > 0 else (high, low)

    def project(self, points: np.ndarray) -> np.ndarray:
        return points @ self.axes.T

    def frame(self, points: np.ndarray, margin: float = 0.01) -> Extent:
        seen = self.project(points)[:, :2]
        pad = margin * np.ptp(points, axis=0).max() or 1
        (left, bottom), (right, top) = seen.min(axis=0) - pad, seen.max(axis=0) + pad
        return left, right, bottom, top


class RenderedMesh:
    """The pixels that a mesh covers."""

    def __init__(
        self, mesh: Mesh, faces: np.ndarray, camera: Camera, extent: Extent, width: int
    ) -> None:
        from brant_nipype.core.view.raster import rasterize  # Numba is slow to import.

        left, right, bottom, top = extent
        height = max(round(width * (top - bottom) / (right - left)), 1)
        scale = np.array([width / (right - left), height / (bottom - top), 1])
        points = (camera.project(mesh.points) - [left, top, 0]) * scale
        seen, weights, self.nearness = rasterize(
            points, np.ascontiguousarray(faces, np.int64), height, width
        )
        self.covered = seen >= 0
        self.corners, self.weights = faces[seen[self.covered]], weights[self.covered]
        self._mesh, self._camera = mesh, camera

    def blend(self, values: np.ndarray) -> np.ndarray:
        """Interpolate the vertices' values at each covered pixel."""
        at_corners = values.astype(np.float32).take(self.corners, axis=0)
        return np.einsum("pc,pc...->p...", self.weights, at_corners)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return values[self.corners[np.arange(len(self.corners)), self.weights.argmax(axis=1)]]

    def blend_shown(self, values: np.ndarray) -> np.ndarray:
        """Interpolate a thresholded map at each covered pixel.

        NaN is not shown, and blends with nothing; nor does one sign with the other.
        """
        blended = np.full(len(self.corners), np.nan)
        near = np.flatnonzero((~np.isnan(values))[self.corners].any(axis=1))
        at_corners = values[self.corners[near]]
        for has_sign in (at_corners > 0, at_corners < 0):
            total = (weights := self.weights[near] * has_sign).sum(axis=1)
            most = total >= 0.5
            sums = (weights * np.where(has_sign, at_corners, 0)).sum(axis=1)
            blended[near[most]] = sums[most] / total[most]
        return blended

    def normals(self, lighting: str) -> np.ndarray:
        """As the camera sees them. The back of an open surface is lit like its front."""
        if lighting == "flat":
            first, second, third = self._mesh.points[self.corners.T]
            normals = self._camera.project(np.cross(second - first, third - first))
        else:
            normals = self.blend(self._camera.project(self._mesh.normals))
        return unit(np.where(normals[:, 2:] < 0, -normals, normals))

    def picture(self, colors: np.ndarray, material: str, lighting: str) -> np.ndarray:
        """RGBA, from an RGB colour for each covered pixel, or one for all."""
        if lighting != "none":
            normals = self.normals(lighting)
            ambient, diffuse, specular, sharpness, tint = _MATERIALS[material]
            lit = ambient + diffuse * (normals @ _LIGHT).clip(0)[:, None]
            shine = specular * (normals @ _HIGHLIGHT).clip(0)[:, None] ** sharpness
            colors = colors * lit + shine * (tint * colors + 1 - tint)
        picture = np.zeros((*self.covered.shape, 4), np.float32)
        picture[self.covered, :3], picture[..., 3] = colors.clip(0, 1), self.covered
        return picture


def lay_over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Composite one RGBA picture over another."""
    through = back[..., 3:] * (1 - front[..., 3:])
    alpha = front[..., 3:] + through
    colors = (front[..., :3] * front[..., 3:] + back[..., :3] * through) / np.maximum(alpha, 1e-6)
    return np.concatenate([colors, alpha], axis=-1).clip(0, 1)
