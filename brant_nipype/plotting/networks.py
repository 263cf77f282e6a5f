"""Drawing a network's nodes and edges in a glass brain."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from brant_nipype.core.view.meshes import Surface
from brant_nipype.io.network_nodes import Nodes
from brant_nipype.plotting.colors import module_title, named_colors
from brant_nipype.plotting.edges import Edges
from brant_nipype.plotting.figure_layout import FONT_POINTS, MM_PER_POINT, FigureLayout, patch
from brant_nipype.plotting.scenes import Panel, arrange, glass, on_side
from brant_nipype.settings.view import NetworkViewSettings

_PLAIN = "#e6ab02"
_LARGEST_SHARE = 0.055  # A node's diameter, of the brain's length.


def _colors(nodes: Nodes, choice: str) -> tuple[np.ndarray, dict[str, Any]]:
    """Each node's, and the legend."""
    has_several = len(nodes.module_names()) > 1
    if nodes.modules is not None and (choice == "module" or (choice == "auto" and has_several)):
        legend = named_colors(nodes.module_names())
        return np.array([legend[module] for module in nodes.modules]).reshape(-1, 3), legend
    if choice in ("auto", "table") and nodes.colors is not None:
        return nodes.colors, {}
    return np.tile(to_rgb(_PLAIN if choice == "auto" else choice), (len(nodes), 1)), {}


def _relative(sizes: np.ndarray) -> np.ndarray:
    """Diameters, from 0.35 to 1. A node without a value is smaller still."""
    known = sizes[np.isfinite(sizes)]
    if not (known.size and np.ptp(known)):
        return np.full(len(sizes), 0.65)
    return np.nan_to_num(0.35 + 0.65 * (sizes - known.min()) / np.ptp(known), nan=0.2)


def _name_nodes(
    layout: FigureLayout, panel: Panel, at: np.ndarray, names: Any, sizes: np.ndarray
) -> None:
    """Write each node's name above it."""
    halo = [withStroke(linewidth=1.4, foreground=layout.paper)]
    for (x, y, _), name, size in zip(at, names, sizes, strict=True):
        place = {"xytext": (0, size / 2 + 0.5), "textcoords": "offset points", "ha": "center"}
        style: dict[str, Any] = {"size": FONT_POINTS - 2, "va": "bottom", **place}
        # Text with an outline is saved as shapes, so the text itself goes on top.
        panel.axes.annotate(name, (x, y), path_effects=halo, zorder=4, **style)
        panel.axes.annotate(name, (x, y), zorder=5, **style)


def draw_network(
    layout: FigureLayout,
    surface: Surface,
    nodes: Nodes,
    is_shown: np.ndarray,
    sizes: np.ndarray,
    edges: Edges,
    labels: tuple[str, str],
    options: NetworkViewSettings,
) -> None:
    """Draw nodes and edges in a glass brain, with a panel for each view.

    `labels` say what the nodes' sizes and the edges' weights are.
    """
    assert nodes.points is not None
    (colors, legend), sizes = _colors(nodes, options.node_color), np.where(is_shown, sizes, np.nan)
    largest = _LARGEST_SHARE * np.ptp(surface.mesh.points, axis=0).max() * options.node_scale
    largest *= min((90 / max(is_shown.sum(), 1)) ** 0.3, 1)
    for panel in arrange(layout, surface, options.views, options.columns, nodes.points[is_shown]):
        if options.opacity:
            panel.show(glass(panel, surface, options)[0])
        at = panel.camera.project(nodes.points)
        is_seen = is_shown & on_side(nodes.points[:, 0], panel.camera.side)
        is_drawn = is_seen[edges.ends].all(axis=1)
        lines = LineCollection(
            list(at[edges.ends[is_drawn], :2]), zorder=2, **edges.style(is_drawn)
        )
        panel.axes.add_collection(lines, autolim=False)
        order = np.flatnonzero(is_seen)[np.argsort(at[is_seen, 2], kind="stable")]
        points_per_mm = panel.width / MM_PER_POINT / (panel.extent[1] - panel.extent[0])
        diameters = largest * points_per_mm * _relative(sizes)
        rim: dict[str, Any] = {
            "edgecolors": layout.ink,
            "linewidths": 0.3,
            "clip_on": False,
            "zorder": 3,
        }
        panel.axes.scatter(at[order, 0], at[order, 1], diameters[order] ** 2, colors[order], **rim)
        if options.labels:
            _name_nodes(layout, panel, at[order], nodes.names[order], diameters[order])
    if not options.legend:
        return
    present = set() if nodes.modules is None else set(nodes.modules[is_shown])
    keys = {module_title(name): patch(c) for name, c in legend.items() if name in present}
    layout.legend(list(keys.values()), list(keys))
    if np.isfinite(sizes).any() and np.nanmin(sizes) < np.nanmax(sizes):
        ends = [np.nanargmin(sizes), np.nanargmax(sizes)]
        dot: dict[str, Any] = {
            "marker": "o",
            "ls": "",
            "mfc": "none",
            "mec": layout.ink,
            "mew": 0.5,
        }
        dots = [Line2D([], [], ms=diameters[end], **dot) for end in ends]
        layout.legend(dots, [f"{labels[0]} = {sizes[end]:.3g}" for end in ends])
    edges.explain(layout, labels[1])
