"""Drawing shaded surfaces: a map on the cortex, and regions inside a glass brain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from brant_nipype.core.view.cameras import Camera, Extent, RenderedMesh, lay_over
from brant_nipype.core.view.meshes import Mesh, Surface, join
from brant_nipype.plotting.colors import Categories, Scale
from brant_nipype.plotting.figure_layout import FigureLayout, grid_columns
from brant_nipype.settings.view import GlassSettings, SurfaceMapSettings

_OVERSAMPLING = 1.4


@dataclass(frozen=True, eq=False)
class Panel:
    axes: Axes
    camera: Camera
    extent: Extent
    width: float  # In mm on the page.
    pixels: int

    def look_at(self, mesh: Mesh, faces: np.ndarray) -> RenderedMesh:
        return RenderedMesh(mesh, faces, self.camera, self.extent, self.pixels)

    def show(self, picture: np.ndarray) -> None:
        self.axes.imshow(picture, extent=self.extent, aspect="auto", interpolation_stage="rgba")


def on_side(x: np.ndarray, side: int) -> np.ndarray:
    """What lies on the midline belongs to both."""
    return x * side >= 0


def arrange(
    layout: FigureLayout,
    surface: Surface,
    views: Sequence[str],
    columns: int | None,
    more: np.ndarray,
) -> Iterator[Panel]:
    """Yield a panel for each view, framed to hold the surface and `more` points."""
    cameras, frames = list(map(Camera.named, views)), []
    for camera in cameras:
        vertices = surface.mesh.points[np.unique(surface.parts[camera.side])]
        points = np.vstack([vertices, more[on_side(more[:, 0], camera.side)]])
        frames.append((camera.frame(points), camera.title, camera.marks))
    panels = layout.panels(frames, columns or grid_columns(len(views), 3))
    for camera, (extent, *_), (axes, width) in zip(cameras, frames, panels, strict=True):
        yield Panel(axes, camera, extent, width, layout.pixels(width, _OVERSAMPLING))


def draw_surface(
    layout: FigureLayout,
    surface: Surface,
    values: np.ndarray,
    scale: Scale | Categories | None,
    options: SurfaceMapSettings,
) -> None:
    """Draw a value for each vertex on a shaded surface, with a panel for each view."""
    for panel in arrange(layout, surface, options.views, options.columns, np.empty((0, 3))):
        sight = panel.look_at(surface.mesh, surface.parts[panel.camera.side])
        colors = np.repeat(sight.blend(surface.gray.clip(0, 0.92))[:, None], 3, axis=1)
        if scale:
            pick = sight.nearest if isinstance(scale, Categories) else sight.blend_shown
            paint = scale.paint(pick(values))
            colors += (paint[:, :3] - colors) * paint[:, 3:] * options.opacity
        panel.show(sight.picture(colors, options.material, options.lighting))


def glass(panel: Panel, surface: Surface, options: GlassSettings) -> tuple[np.ndarray, np.ndarray]:
    """Its picture, which is denser where it turns away; and how near each pixel is."""
    sight = panel.look_at(surface.mesh, surface.parts[panel.camera.side])
    picture = sight.picture(np.full((1, 3), 0.8), options.material, options.lighting)
    thickness = 1 / np.maximum(sight.normals("smooth")[:, 2], 0.4)
    picture[sight.covered, 3] = 1 - (1 - options.opacity) ** thickness
    return picture, sight.nearness


def draw_regions(
    layout: FigureLayout,
    surface: Surface,
    regions: Sequence[Mesh],
    colors: np.ndarray,
    options: GlassSettings,
) -> None:
    """Draw regions as solids in a glass brain, with a panel for each view."""
    mesh = join([Mesh(np.empty((0, 3)), np.empty((0, 3), int)), *regions])
    paint = np.repeat(colors[:, :3], [len(region.points) for region in regions], axis=0)
    for panel in arrange(layout, surface, options.views, options.columns, mesh.points):
        shell, nearness = glass(panel, surface, options)
        is_seen = on_side(mesh.points[mesh.faces, 0].mean(axis=1), panel.camera.side)
        if is_seen.any():
            sight = panel.look_at(mesh, mesh.faces[is_seen])
            solid = sight.picture(sight.nearest(paint), options.material, options.lighting)
            # Full strength would wash their colours out, and let its folds speckle them.
            is_veiled = (nearness > sight.nearness) & sight.covered
            shell[sight.covered, 3] *= options.opacity * is_veiled[sight.covered]
            shell = lay_over(shell, solid)
        panel.show(shell)
