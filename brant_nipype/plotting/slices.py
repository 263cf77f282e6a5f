"""Drawing a map on slices of an anatomical image."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid
from brant_nipype.core.view.planes import Plane, gray_levels
from brant_nipype.plotting.colors import Categories, Scale
from brant_nipype.plotting.figure_layout import TALLEST_PANEL_MM, FigureLayout, grid_columns

Volume = tuple[np.ndarray, Grid]


def _anatomy(gray: np.ndarray) -> np.ndarray:
    """RGBA, and clear around the head."""
    head = ndimage.binary_fill_holes(gray > 0.1)
    return np.stack([gray, gray, gray, head], axis=-1)


def draw_slices(
    layout: FigureLayout,
    planes: Sequence[Plane],
    shown: Volume,
    anatomy: Volume | None,
    scale: Scale | Categories | None,
    opacity: float,
    columns: int | None,
    tallest: float = TALLEST_PANEL_MM,
) -> None:
    """Draw a map over the anatomy, with a panel for each plane."""
    frames = [(plane.extent, plane.title, plane.marks) for plane in planes]
    panels = layout.panels(frames, columns or grid_columns(len(planes), 5), tallest)
    levels = gray_levels(anatomy[0]) if anatomy else None
    for plane, (axes, width) in zip(planes, panels, strict=True):
        step = (plane.extent[1] - plane.extent[0]) / layout.pixels(width)
        layers = []
        if anatomy and levels is not None:
            layers.append(_anatomy(plane.sample(levels, anatomy[1], step, order=1)))
        if scale:
            layers.append(scale.paint(plane.sample_values(*shown, step)))
            layers[-1][..., 3] *= opacity
        for layer in layers:
            axes.imshow(layer, extent=plane.extent, aspect="auto", interpolation="nearest")
