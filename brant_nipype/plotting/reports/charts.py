"""Line charts and carpets, laid out for a template to write as SVG."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from brant_nipype.plotting.colors import distinct_colors
from brant_nipype.plotting.reports.pictures import hex_color

LEFT = 64


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float  # In the SVG's units.
    end: float
    label: str = ""
    is_whole: bool = False  # It counts something, and has no ticks between whole numbers.

    def place(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.round(self.start + share * (self.end - self.start), 1)

    def ticks(self, most: int) -> list[tuple[float, float]]:
        rough = max((self.high - self.low) / most, self.is_whole)
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return list(zip(values.round(10).tolist(), self.place(values).tolist(), strict=True))


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    lines: Sequence[tuple[str, str, str]] = ()  # Names, colours and paths.
    image: str = ""  # A URI. It takes the place of the y axis.
    rows: Sequence[tuple[str, float, float]] = ()  # The image's parts, and their spans.
    bands: Sequence[tuple[float, float]] = ()  # Where they start, and their widths.
    rule: float | None = None

    def with_bands(self, is_marked: np.ndarray, step: float) -> "Chart":
        """Over the marked samples, which lie `step` apart from 0."""
        edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False)).reshape(-1, 2)
        spans = self.x.place((edges - 0.5) * step).tolist()
        return replace(self, bands=[(a, round(max(b - a, 0.5), 1)) for a, b in spans])


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """With a gap for each NaN."""
    starts = np.diff(is_known := np.isfinite(y), prepend=False)
    points = zip(starts[is_known].tolist(), x[is_known].tolist(), y[is_known].tolist(), strict=True)
    return "".join(f"{'M' if is_start else ' '}{a:g},{b:g}" for is_start, a, b in points)


def line_chart(
    title: str,
    axis: Axis,
    x: np.ndarray,
    series: Mapping[str, np.ndarray],
    unit: str,
    height: int = 70,
    rule: float | None = None,
) -> Chart:
    values = np.concatenate([*series.values(), [rule or 0]])
    low, high = min(values[np.isfinite(values)].min(), 0), values[np.isfinite(values)].max()
    y = Axis(low, low + 1.08 * (high - low or 1), height + 20, 20, unit)
    colors = map(hex_color, distinct_colors(len(series)))
    lines = [
        (name, color, _path(axis.place(x), y.place(values)))
        for (name, values), color in zip(series.items(), colors, strict=True)
    ]
    return Chart(title, axis, y, lines, rule=None if rule is None else float(y.place(rule)))


def histogram(title: str, label: str, samples: Mapping[str, np.ndarray]) -> Chart:
    """Of correlations. Each curve's name gets its mean and SD."""
    edges, curves = np.linspace(-1, 1, 81), {}
    for name, values in samples.items():
        if (known := values[np.isfinite(values)].clip(-1, 1)).size:
            about = f"{name}: {known.mean():.2f} ± {known.std():.2f}".replace(": -", ": −")
            curves[about] = np.histogram(known, 80, (-1, 1), density=True)[0]
    axis = Axis(-1, 1, LEFT, 985, label)
    return line_chart(title, axis, (edges[1:] + edges[:-1]) / 2, curves, "Density", 150)
