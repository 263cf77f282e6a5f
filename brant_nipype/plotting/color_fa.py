"""Drawing direction-encoded colour maps of fractional anisotropy (FA)."""

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.view.planes import box_around, survey_planes
from brant_nipype.plotting.figure_layout import FigureLayout, patch

_AXES = {"Left–right": "#ff0000", "Front–back": "#00ff00", "Up–down": "#0000ff"}
_BRIGHTEST_FA = 0.7


def draw_color_fa(layout: FigureLayout, colors: np.ndarray, grid: Grid) -> None:
    """Draw slices of an x × y × z × RGB colour FA volume, with a legend of directions."""
    planes = survey_planes(box_around(colors.max(axis=-1) > 0, grid, 0.02), 5, 2, 1)
    panels = layout.panels([(plane.extent, plane.title, plane.marks) for plane in planes], 4)
    for plane, (axes, width) in zip(planes, panels, strict=True):
        step = (plane.extent[1] - plane.extent[0]) / layout.pixels(width)
        parts = [plane.sample(colors[..., axis], grid, step) for axis in range(3)]
        picture = (np.stack(parts, axis=-1) / _BRIGHTEST_FA).clip(0, 1)
        axes.imshow(picture, extent=plane.extent, aspect="auto", interpolation="nearest")
    layout.legend(
        list(map(patch, _AXES.values())), list(_AXES), f"Brightness is FA, up to {_BRIGHTEST_FA}"
    )
