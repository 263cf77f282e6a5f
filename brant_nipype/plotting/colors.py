"""Colour maps and scales, for continuous values and for categories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, hsv_to_rgb, to_rgba_array

from brant_nipype.settings.view import Coloring

UNEVEN = ("jet", "hsv", "rainbow", "gist_rainbow", "nipy_spectral", "gist_ncar", "hot", "turbo")
NO_CATEGORY = (0.62, 0.62, 0.62)
_GAP = (0.6, 0.6, 0.6, 1)
# Okabe and Ito's, which people with a colour blindness can tell apart.
_FEW = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#f0e442")
# For both signs, and for positive values alone. A matrix has no anatomy to stand out from.
_DEFAULTS = {"anatomy": ("managua_r", "plasma"), "page": ("RdBu_r", "viridis")}
_OUTLYING = 1.5


@dataclass(frozen=True, eq=False)
class Scale:
    table: np.ndarray  # 256 RGBA colours.
    low: float
    high: float
    label: str
    beyond: tuple[bool, bool] = (False, False)  # Whether values lie past each end.
    gap: tuple[float, float] | None = None  # About 0, where nothing is shown.

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA; clear for NaN."""
        places = (values.clip(self.low, self.high) - self.low) / (self.high - self.low) * 255
        return np.vstack([self.table, np.zeros(4, np.float32)])[
            np.nan_to_num(places, nan=256).round().astype(int)
        ]

    def bar(self) -> np.ndarray:
        """The table, with the gap in grey."""
        values = np.linspace(self.low, self.high, 256)[:, None]
        low, high = self.gap or (0, 0)
        return np.where((values > low) & (values < high), _GAP, self.table)


@dataclass(frozen=True, eq=False)
class Categories:
    names: Mapping[int, str]  # In ascending order.
    table: np.ndarray
    label: str = ""

    def paint(self, values: np.ndarray) -> np.ndarray:
        places = np.searchsorted(list(self.names), values)  # NaN sorts last.
        return np.vstack([self.table, np.zeros(4)]).astype(np.float32)[places]


def distinct_colors(count: int) -> np.ndarray:
    """RGBA. Neighbours in the list are far apart."""
    if count <= len(_FEW):
        return to_rgba_array(_FEW)[:count]
    paired, darker = (colormaps[name](range(20))[:, :3] for name in ("tab20", "tab20b"))
    listed = [c for c in (*paired[::2], *paired[1::2], *darker[::4], *darker[2::4]) if np.ptp(c)]
    steps = np.arange(count)
    spiral = [steps * 0.381966 % 1, 0.85 - 0.2 * (steps % 3), 0.95 - 0.22 * (steps // 3 % 2)]
    return to_rgba_array(listed[:count] if count <= len(listed) else hsv_to_rgb(np.array(spiral).T))


def named_colors(names: list[str]) -> dict[str, Any]:
    """Grey for what has no name."""
    known = [name for name in names if name.lower() not in ("", "unassigned")]
    colors = dict(zip(known, distinct_colors(len(known))[:, :3], strict=True))
    return {name: tuple(colors.get(name, NO_CATEGORY)) for name in names}


def module_title(name: str) -> str:
    return f"Module {name}" if name.isdecimal() else name or "No module"


def _reach(sizes: np.ndarray) -> float:
    """The largest, unless a few outliers would wash out the rest."""
    bulk = float(np.quantile(sizes, 0.995))
    return bulk if bulk > sizes.min() and sizes.max() > _OUTLYING * bulk else float(sizes.max())


def fit_scale(
    shown: np.ndarray, options: Coloring, label: str, ground: Literal["anatomy", "page"]
) -> Scale | None:
    """None if nothing is shown. With negative values, the middle of the colour map stays at 0."""
    values = shown[~np.isnan(shown)]
    if not values.size:
        return None
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.sign(values)
    reach, least, most = _reach(np.abs(finite)), float(finite.min()), float(finite.max())
    nearest = float(np.abs(finite).min())
    start = nearest if 0.1 * reach < nearest < reach * (1 - 1e-6) else 0.0
    low, high = (start, reach) if least >= 0 else (-reach, -start if most <= 0 else reach)
    low, high = options.limits or (low, high if high > low else low + 1)
    name = options.colormap or _DEFAULTS[ground][low >= 0]
    places = np.linspace(0, 1, 256)
    if low < 0 and not options.colormap:
        places = 0.5 + np.linspace(low, high, 256) / (2 * max(-low, high))
        places = places if high > 0 else np.linspace(0, 0.42, 256)
    is_cut = options.threshold and least < 0 < most
    return Scale(
        colormaps[name](places).astype(np.float32),
        low,
        high,
        label,
        (bool(values.min() < low), bool(values.max() > high)),
        (float(finite[finite < 0].max()), float(finite[finite > 0].min())) if is_cut else None,
    )


def as_colormap(scale: Scale) -> Colormap:
    return ListedColormap(scale.bar()).with_extremes(under=scale.table[0], over=scale.table[-1])
