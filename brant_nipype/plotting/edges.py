"""The colours, widths and legend of a network's edges, in a brain or in a ring."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from brant_nipype.plotting.colors import Scale, fit_scale
from brant_nipype.plotting.figure_layout import FigureLayout
from brant_nipype.settings.view import LinkSettings

_MOST_AS_VECTORS = 5000


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges to draw, from the weakest up, so that the strongest are drawn on top."""

    ends: np.ndarray
    weights: np.ndarray
    colors: np.ndarray
    widths: np.ndarray
    scale: Scale | None
    options: LinkSettings

    @classmethod
    def of(cls, shown: np.ndarray, options: LinkSettings, label: str) -> "Edges":
        """Return the styled edges of a symmetric matrix, in which NaN is no edge."""
        ends = np.argwhere(np.triu(~np.isnan(shown), 1))
        ends = ends[np.argsort(np.abs(shown[*ends.T]), kind="stable")]
        weights = shown[*ends.T]
        is_negative = (weights < 0) & (options.edge_color == "sign")
        colors = to_rgba_array([options.positive_color, options.negative_color])[
            is_negative.astype(int)
        ]
        scale = None
        if options.edge_color == "weight":
            scale = fit_scale(weights, options, label, "page")
            colors = scale.paint(weights) if scale else colors
        crowding = np.sqrt(100 / max(len(ends), 100))
        colors[:, 3] = max(0.9 * np.sqrt(crowding), 0.25)
        sizes = np.abs(weights)
        spread = np.ptp(sizes) if len(sizes) else 0
        relative = (sizes - sizes[0]) / spread if spread else np.full(len(sizes), 0.4)
        widths = options.thickness * max(crowding, 0.2) * (0.5 + 1.7 * relative)
        return cls(ends, weights, colors, widths, scale, options)

    def style(self, which: Any = slice(None)) -> dict[str, Any]:
        """For a collection of lines or paths."""
        return {
            "edgecolors": self.colors[which],
            "linewidths": self.widths[which],
            "capstyle": "round",
            "rasterized": len(self.ends) > _MOST_AS_VECTORS,
        }

    def explain(self, layout: FigureLayout, label: str) -> None:
        """Add the legend of the edges' colours and widths."""
        if not len(self.ends):
            return
        entries = {}
        if self.options.edge_color == "sign":
            for name, has_sign in (("Positive", self.weights > 0), ("Negative", self.weights < 0)):
                if has_sign.any():
                    color = tuple(self.colors[has_sign][0, :3])
                    entries[f"{name} ({has_sign.sum():,})"] = Line2D([], [], color=color, lw=1.5)
        if self.widths[0] < self.widths[-1]:
            name = f"|{label}|" if (self.weights < 0).any() else label
            for index in (0, -1):
                line = Line2D([], [], color=layout.ink, lw=self.widths[index])
                entries[f"{name} = {abs(self.weights[index]):.3g}"] = line
        layout.legend(list(entries.values()), list(entries))
        if self.scale and self.options.colorbar:
            layout.key(self.scale)
