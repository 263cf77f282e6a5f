"""Drawing a connectivity matrix, with its modules along the sides."""

from itertools import groupby
from typing import Any

import numpy as np

from brant_nipype.io.network_nodes import Nodes
from brant_nipype.plotting.colors import Scale, module_title, named_colors
from brant_nipype.plotting.figure_layout import FONT_POINTS, MM_PER_POINT, FigureLayout, patch

MISSING_COLOR = (0.75, 0.75, 0.75, 1)
_STRIP_MM, _SMALLEST_POINTS = 2.5, 3.5


def draw_matrix(
    layout: FigureLayout,
    shown: np.ndarray,
    is_missing: np.ndarray,
    nodes: Nodes,
    scale: Scale | None,
) -> None:
    """Draw a nodes × nodes matrix as an image, with a coloured strip for each module."""
    count, side = len(nodes), 0.72 * layout.width
    left, top = (layout.width - side) / 2, layout.height + 2
    picture = scale.paint(shown) if scale else np.zeros((count, count, 4))
    picture[is_missing] = MISSING_COLOR
    axes = layout.axes(left, top, side, side)
    extent = (0.5, count + 0.5, count + 0.5, 0.5)
    axes.imshow(picture, extent=extent, aspect="auto", interpolation="nearest")
    axes.spines[:].set_visible(True)
    size = min(0.85 * side / count / MM_PER_POINT, FONT_POINTS)
    pad = 2.0 if nodes.modules is None else 2 + (_STRIP_MM + 0.6) / MM_PER_POINT
    below = pad * MM_PER_POINT + 2
    if has_names := size >= _SMALLEST_POINTS:
        axes.set_xticks(np.arange(count) + 1, nodes.names, size=size, rotation=90)
        axes.set_yticks(np.arange(count) + 1, nodes.names, size=size)
        below += 0.6 * size * MM_PER_POINT * max(map(len, nodes.names))
    elif nodes.modules is None:
        axes.set(xlabel="Node", ylabel="Node")
        below += 8
    else:
        axes.set(xticks=[], yticks=[])
    axes.tick_params(length=0.0 if has_names else 2.5, pad=pad)
    layout.height = top + side + below

    colors, start, keys = named_colors(nodes.module_names()), 0.5, {}
    blocks = [
        (m, len(list(members)))
        for m, members in groupby([] if nodes.modules is None else nodes.modules)
    ]
    near, far = (mm / side for mm in (-0.6, -0.6 - _STRIP_MM))
    for module, length in blocks:
        strip: dict[str, Any] = {"color": colors[module], "lw": 0, "clip_on": False}
        axes.axhspan(start, start + length, far, near, **strip)
        axes.axvspan(start, start + length, far, near, **strip)
        if start > 1 and len(blocks) == len(colors):
            axes.axhline(start, color=layout.ink, lw=0.4)
            axes.axvline(start, color=layout.ink, lw=0.4)
        keys[module_title(module)] = colors[module]
        start += length
    if is_missing[~np.eye(count, dtype=bool)].any():
        keys["No value"] = MISSING_COLOR
    layout.legend(list(map(patch, keys.values())), list(keys))
