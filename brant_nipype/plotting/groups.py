"""Drawing measures by group: against the threshold, or as bars, dots and violins."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from brant_nipype.core.view.comparison import Comparison, stars
from brant_nipype.plotting.colors import distinct_colors
from brant_nipype.plotting.figure_layout import FONT_POINTS, FigureLayout, grid_columns

_LEFT_MM, _TOP_MM, _BELOW_MM = 14, 5, 10
_MARKERS = "osD^vP"


def _panels(layout: FigureLayout, count: int, columns: int, aspect: float) -> Iterator[Axes]:
    """Yield `count` axes in a grid."""
    cell = min(layout.width / columns, 90)
    height, left = min(aspect * cell, 55), (layout.width - cell * columns) / 2
    for row, column in (divmod(index, columns) for index in range(count)):
        top = layout.height + row * (height + _TOP_MM + _BELOW_MM) + _TOP_MM
        axes = layout.axes(
            left + column * cell + _LEFT_MM, top, max(cell - _LEFT_MM - 3, 5), height
        )
        axes.locator_params(axis="y", nbins=5)
        axes.ticklabel_format(axis="y", useOffset=False)
        yield axes
    layout.height += math.ceil(count / columns) * (height + _TOP_MM + _BELOW_MM)


def _name(axes: Axes, measure: str, title: str, has_values: bool) -> None:
    axes.set(ylabel=textwrap.fill(measure, 30), title=title)
    if not has_values:
        axes.set(yticks=[])
        axes.text(0.5, 0.5, "No values", ha="center", transform=axes.transAxes)


def draw_curves(
    layout: FigureLayout,
    found: Comparison,
    panels: Mapping[tuple[str, str, str], Sequence[tuple[float, int]]],
    columns: int | None,
) -> None:
    """Draw each group's mean and error against the threshold.

    By measure, title and kind of threshold, each panel has thresholds and their elements.
    """
    colors, summaries = distinct_colors(len(found.values)), list(map(found.summary, found.values))
    places = _panels(layout, len(panels), columns or grid_columns(len(panels), 3), 0.62)
    looks: list[dict[str, Any]] = [
        {"color": color, "marker": _MARKERS[index % len(_MARKERS)], "ms": 2.5, "lw": 1}
        for index, color in enumerate(colors)
    ]
    for axes, ((measure, title, kind), points) in zip(places, panels.items(), strict=True):
        x, elements = (np.array(column) for column in zip(*sorted(points), strict=True))
        for look, (_, mean, error) in zip(looks, summaries, strict=True):
            y, half = mean[elements], error[elements]
            if len(x) == 1:
                axes.errorbar(x, y, half, color=look["color"], lw=1)
            axes.fill_between(x, y - half, y + half, color=look["color"], alpha=0.2, lw=0)
            axes.plot(x, y, **look)
        axes.margins(y=0.12)
        for at, p in zip(x, found.p[elements], strict=True):
            style: dict[str, Any] = {
                "ha": "center",
                "va": "top",
                "linespacing": 0.45,
                "size": FONT_POINTS + 1,
            }
            axes.text(at, 1, "\n".join(stars(p)), transform=axes.get_xaxis_transform(), **style)
        axes.set_xlabel(kind)
        _name(axes, measure, title, any(n[elements].any() for n, *_ in summaries))
    names = [f"{group} (n = {len(values)})" for group, values in found.values.items()]
    layout.legend([Line2D([], [], **look) for look in looks], names)


def _spread(values: np.ndarray, span: float) -> np.ndarray:
    """Return horizontal offsets, so that dots of like value do not hide each other."""
    bins = np.floor((values - values.min()) / (span or 1) * 30).astype(int)
    offsets = np.zeros(len(values))
    for in_bin in (np.flatnonzero(bins == number) for number in set(bins)):
        offsets[in_bin] = np.arange(len(in_bin)) - (len(in_bin) - 1) / 2
    return offsets * min(0.07, 0.34 / max(np.abs(offsets).max(), 1))


def _brackets(axes: Axes, found: Comparison, element: int, ink: str) -> None:
    groups, (low, high) = list(found.values), axes.get_ylim()
    level, step = high, 0.09 * (high - low)
    for pair, p in found.pairs.items():
        if marks := stars(p[element]):
            a, b = sorted(map(groups.index, pair))
            axes.plot([a, a, b, b], level + step * np.array([0, 0.25, 0.25, 0]), color=ink, lw=0.6)
            axes.text((a + b) / 2, level + step * 0.2, marks, ha="center", size=FONT_POINTS + 1)
            level += step
    axes.set_ylim(low, level + 0.2 * step)


def draw_distributions(
    layout: FigureLayout,
    found: Comparison,
    panels: Sequence[tuple[str, str, int]],
    kind: str,
    columns: int | None,
) -> None:
    """Draw each group's values as bars, dots or violins.

    Each panel has a measure, a title and an element.
    """
    colors, summaries = distinct_colors(len(found.values)), list(map(found.summary, found.values))
    columns = columns or grid_columns(len(panels), 4 if len(colors) < 4 else 3)
    for axes, (measure, title, element) in zip(
        _panels(layout, len(panels), columns, 0.9), panels, strict=True
    ):
        samples = [v[np.isfinite(v[:, element]), element] for v in found.values.values()]
        span = np.ptp(everyone) if (everyone := np.concatenate(samples)).size else 0
        for x, (values, color, (_, mean, error)) in enumerate(
            zip(samples, colors, summaries, strict=True)
        ):
            if not values.size:
                continue
            if kind == "bar":
                axes.bar(x, mean[element], 0.62, color=color)
            elif kind == "violin" and np.ptp(values) > 1e-9 * np.abs(values).max():
                violin: Any = axes.violinplot(values, [x], widths=0.78, showextrema=False)
                violin["bodies"][0].set(facecolor=color, alpha=0.55, linewidth=0)
            else:
                size = 9 if len(values) < 40 else 4
                axes.scatter(x + _spread(values, span), values, size, [color], alpha=0.8, lw=0)
            mark: dict[str, Any] = {
                "marker": "" if kind == "bar" else "_",
                "ms": 13,
                "mew": 1,
                "lw": 0.9,
            }
            axes.errorbar(x, mean[element], error[element], color=layout.ink, capsize=2, **mark)
        names = [f"{g}\nn = {len(v)}" for g, v in zip(found.values, samples, strict=True)]
        is_crowded = len(names) * max(map(len, found.values)) > 100 / columns
        name_size = FONT_POINTS - 2 if is_crowded else FONT_POINTS
        axes.set_xticks(range(len(names)), names, size=name_size)
        axes.set_xlim(-0.6, len(names) - 0.4)
        _brackets(axes, found, element, layout.ink)
        _name(axes, measure, title, bool(everyone.size))
