"""Drawing a network as a ring of nodes by module, with its edges inside."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection, PathCollection
from matplotlib.patches import Wedge
from matplotlib.path import Path

from brant_nipype.io.network_nodes import Nodes
from brant_nipype.io.region_networks import hemisphere_in
from brant_nipype.plotting.colors import module_title, named_colors
from brant_nipype.plotting.edges import Edges
from brant_nipype.plotting.figure_layout import FONT_POINTS, MM_PER_POINT, FigureLayout, patch
from brant_nipype.settings.view import CircosSettings

_MODULE_GAP, _TOP_GAP, _BAND_MM, _LETTER_WIDTH = 1.5, 8.0, 3.6, 0.6


def hemispheres_of(nodes: Nodes) -> np.ndarray | None:
    """Return −1 for each node on the left, and 1 for the others; None if one side has all.

    The coordinates say so, or else a table, or names such as `A8m_l`.
    """
    stated = list(map(hemisphere_in, nodes.names))
    if nodes.points is not None and np.isfinite(nodes.points).any():
        sides = np.where(nodes.points[:, 0] < 0, -1, 1)
    else:
        stated = stated if nodes.hemispheres is None else list(nodes.hemispheres)
        is_stated = np.isin(stated, ("L", "R")).mean() > 0.8
        sides = np.where(np.equal(stated, "L"), -1, 1) if is_stated else np.ones(1)
    return sides if np.ptp(sides) else None


def _angles(nodes: Nodes, sides: np.ndarray | None) -> tuple[np.ndarray, float, list[np.ndarray]]:
    """Return each node's angle, the width of one node, and the nodes of each arc.

    Angles are in degrees, clockwise from the top.
    """
    order, angles = nodes.by_module(), np.zeros(len(nodes))
    modules = np.full(len(nodes), "") if nodes.modules is None else nodes.modules
    halves = {1: order} if sides is None else {s: order[sides[order] == s] for s in (1, -1)}
    arcs = {
        side: [np.array(list(arc)) for _, arc in groupby(members, modules.__getitem__)]
        for side, members in halves.items()
    }
    span = 360 - _MODULE_GAP if sides is None else 180 - _TOP_GAP
    gap = min(_MODULE_GAP, 0.3 * span / max(map(len, arcs.values())))
    step = min((span - gap * (len(arcs[s]) - 1)) / len(halves[s]) for s in halves)
    for side, side_arcs in arcs.items():
        used = step * len(halves[side]) + gap * (len(side_arcs) - 1)
        start = ((360 if sides is None else 180) - used) / 2
        for arc in side_arcs:
            angles[arc] = side * (start + step * (np.arange(len(arc)) + 0.5))
            start += step * len(arc) + gap
    return angles, step, [arc for side_arcs in arcs.values() for arc in side_arcs]


def _toward(degrees: np.ndarray) -> np.ndarray:
    return np.stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], axis=-1)


def _wedge(first: float, last: float, radius: float, width: float) -> Wedge:
    return Wedge((0, 0), radius, 90 - last, 90 - first, width=width)


def _label(axes: Axes, text: str, angle: float, radius: float, size: float) -> None:
    is_right = angle % 360 < 180
    style: dict[str, Any] = {
        "ha": "left" if is_right else "right",
        "va": "center",
        "rotation_mode": "anchor",
    }
    x, y = radius * _toward(np.array(angle))
    axes.text(x, y, text, size=size, rotation=(90 if is_right else 270) - angle, **style)


def draw_ring(
    layout: FigureLayout, nodes: Nodes, edges: Edges, label: str, options: CircosSettings
) -> None:
    """Draw the nodes on a ring, grouped by module, and the edges as curves inside it."""
    sides = hemispheres_of(nodes) if options.hemispheres else None
    (angles, step, arcs), outer = _angles(nodes, sides), layout.width / 2
    size = min(0.85 * np.radians(step) * 0.8 * outer / MM_PER_POINT, FONT_POINTS)
    n_letters = max(map(len, nodes.names)) if options.labels else 0
    longest = n_letters * _LETTER_WIDTH * size * MM_PER_POINT
    radius = max(outer - longest - 2, 0.5 * outer)
    axes = layout.axes(0, layout.height, layout.width, layout.width)
    axes.set(xlim=(-outer, outer), ylim=(-outer, outer), autoscale_on=False)
    axes.set_axis_off()
    layout.height += layout.width + 1

    colors, unnamed = named_colors(nodes.module_names() or [""]), False
    for arc in arcs:
        module = "" if nodes.modules is None else nodes.modules[arc[0]]
        first, last = angles[arc].min() - step / 2, angles[arc].max() + step / 2
        axes.add_patch(_wedge(first, last, radius, _BAND_MM)).set(fc=colors[module], lw=0)
        ticks = [
            _wedge(a - 0.4 * step, a + 0.4 * step, radius - _BAND_MM - 0.4, 1) for a in angles[arc]
        ]
        axes.add_collection(PatchCollection(ticks, fc=colors[module], lw=0))
        title = module and module_title(module)
        needed = len(title) * _LETTER_WIDTH * (FONT_POINTS - 1) * MM_PER_POINT
        # Straight text has to stay on a curved band.
        if needed > min(np.radians(last - first) * radius, np.sqrt(4 * radius * _BAND_MM)):
            unnamed = True
            continue
        middle = (first + last) / 2
        x, y = (radius - _BAND_MM / 2) * _toward(np.array(middle))
        ink = "black" if np.dot(colors[module], (0.3, 0.6, 0.1)) > 0.5 else "white"
        style: dict[str, Any] = {
            "ha": "center",
            "va": "center_baseline",
            "rotation_mode": "anchor",
            "color": ink,
        }
        rotation = (180 if y < 0 else 0) - middle
        axes.text(x, y, title, size=FONT_POINTS - 1, rotation=rotation, **style)
    if options.labels:
        for name, angle in zip(nodes.names, angles, strict=True):
            _label(axes, name, angle, radius + 0.8, size)
    if sides is not None:
        for x, mark in ((-1, "L"), (1, "R")):
            axes.text(0.9 * x * outer, 0.9 * outer, mark, ha="center", size=12, weight="bold")

    ends = (radius - _BAND_MM - 1.8) * _toward(angles[edges.ends])
    # Neighbours are joined near the rim, and opposites through the middle.
    closeness = np.linalg.norm(ends.sum(axis=1), axis=1) / (2 * radius)
    bends = ends.mean(axis=1) * closeness[:, None] ** 4 * 0.85
    curve = [Path.MOVETO, Path.CURVE3, Path.CURVE3]
    paths = [Path([a, bend, b], curve) for (a, b), bend in zip(ends, bends, strict=True)]
    axes.add_collection(PathCollection(paths, facecolors="none", **edges.style()))
    if unnamed:
        layout.legend(list(map(patch, colors.values())), list(map(module_title, colors)))
    edges.explain(layout, label)
