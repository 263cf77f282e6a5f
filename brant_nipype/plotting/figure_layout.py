"""The layout of a figure, which is filled from the top down, in millimetres."""

import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

from brant_nipype.core.view.cameras import Extent
from brant_nipype.io.files import replacing
from brant_nipype.plotting.colors import Categories, Scale, as_colormap
from brant_nipype.settings.view import FigureSettings

MM_PER_INCH, MM_PER_POINT, FONT_POINTS = 25.4, 25.4 / 72, 7
_LINE_MM, _MARK_MM, _LETTER_MM, TALLEST_PANEL_MM = 4.0, 3.2, 1.4, 130
_LATIN = ("Arial", "Helvetica", "Liberation Sans", "DejaVu Sans")
_CHINESE = re.compile("CJK|WenQuanYi|PingFang|Hiragino Sans|YaHei|SimHei|Source Han|Fallback")
_EAST_ASIAN = re.compile("[\u2e80-\ud7af\uff00-\uffef]")
_NO_GLYPH = re.compile("Glyph .* missing|does not support .* natively")
_UNDATED = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    # Most Chinese labels are in the simplified script.
    chinese = sorted(filter(_CHINESE.search, installed), key=lambda n: ("SC" not in n, n))[:2]
    return [*(name for name in _LATIN if name in installed), *chinese, "sans-serif"]


def _style(ink: str) -> dict[Any, Any]:
    inked = ("text.color", "axes.edgecolor", "axes.labelcolor", "xtick.color", "ytick.color")
    return dict.fromkeys(inked, ink) | {
        "font.family": _fonts(),
        "font.size": FONT_POINTS,
        "text.parse_math": False,  # A label with a $ in it stays text.
        "axes.facecolor": "none",
        "axes.linewidth": 0.6,
        "axes.titlesize": FONT_POINTS + 1,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "xtick.major.width": 0.6,
        "ytick.major.width": 0.6,
        "xtick.major.size": 2.5,
        "ytick.major.size": 2.5,
        "pdf.fonttype": 42,  # Journals want text that can be edited.
        "svg.fonttype": "none",
        "svg.hashsalt": "brant",
    }


@contextmanager
def new_layout(options: FigureSettings) -> Iterator["FigureLayout"]:
    """Yield an empty figure layout.

    In the block, matplotlib has our style, whatever the user's own is.
    """
    ink = "white" if options.background == "black" else "black"
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_style(ink))
        yield FigureLayout(options, ink)


class FigureLayout:
    def __init__(self, options: FigureSettings, ink: str) -> None:
        self.options, self.ink, self.width, self.height = options, ink, options.width, 0.0
        self.paper = "black" if ink == "white" else "white"
        self.figure = Figure(figsize=(self.width / MM_PER_INCH, 1))
        self._places: list[tuple[Axes, float, float, float, float]] = []
        self._flip = Affine2D().scale(1 / self.width, -1 / MM_PER_INCH)  # Until it has a height.
        self._from_top = self._flip + self.figure.transFigure
        if options.title:
            self.line(options.title, size=FONT_POINTS + 3, weight="bold")

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        axes = self.figure.add_axes((0, 0, 1, 1), label=str(len(self._places)))
        self._places.append((axes, left, top, width, height))
        return axes

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        style = {"ha": "center", "va": "center"} | style
        self.figure.text(x, y, text, transform=self._from_top, **style)

    def line(self, text: str, size: float = FONT_POINTS, **style: Any) -> None:
        scale = size / FONT_POINTS
        for part in textwrap.wrap(text, int(self.width / (_LETTER_MM * scale))):
            self.text(self.width / 2, self.height + _LINE_MM * scale / 2, part, size=size, **style)
            self.height += _LINE_MM * scale

    def panels(
        self,
        frames: Sequence[tuple[Extent, str, tuple[str, str]]],
        columns: int,
        most_mm: float = TALLEST_PANEL_MM,
    ) -> list[tuple[Axes, float]]:
        """Views of the world at one scale, each with its title and the directions of its sides.

        None is over `most_mm` tall. Returns each one's axes, and its width in mm.
        """
        rows = [frames[start : start + columns] for start in range(0, len(frames), columns)]
        spans = [sum(e[1] - e[0] for e, *_ in row) for row in rows]
        gutter = min(2 * _MARK_MM + 2, 0.5 * self.width / len(rows[0]))
        scale = min(
            *((self.width - gutter * len(row)) / s for row, s in zip(rows, spans, strict=True)),
            *(most_mm / (e[3] - e[2]) for e, *_ in frames),
        )
        made = []
        for row, span in zip(rows, spans, strict=True):
            left = (self.width - span * scale - gutter * (len(row) - 1)) / 2
            tallest = max(e[3] - e[2] for e, *_ in row) * scale
            middle = self.height + _LINE_MM + tallest / 2
            for extent, title, marks in row:
                width, height = (extent[1] - extent[0]) * scale, (extent[3] - extent[2]) * scale
                axes = self.axes(left, middle - height / 2, width, height)
                axes.set(xlim=extent[:2], ylim=extent[2:], autoscale_on=False)
                axes.set_axis_off()
                self.text(left + width / 2, self.height + _LINE_MM / 2, title)
                for x, mark in zip((-1, 1), marks, strict=True):
                    at = left + width / 2 + x * (width + 0.7 * _MARK_MM) / 2
                    self.text(at, middle, mark, weight="bold")
                made.append((axes, width))
                left += width + gutter
            self.height += _LINE_MM + tallest + 1.5
        return made

    def pixels(self, millimetres: float, oversampling: float = 1.0) -> int:
        return int(np.clip(millimetres / MM_PER_INCH * self.options.dpi * oversampling, 16, 3000))

    def key(self, scale: Scale | Categories) -> None:
        if isinstance(scale, Categories):
            self.legend(list(map(patch, scale.table)), list(scale.names.values()), scale.label)
            return
        length = min(70, 0.7 * self.width)
        axes = self.axes((self.width - length) / 2, self.height + 2, length, 2.8)
        ends: Any = ("neither", "min", "max", "both")[scale.beyond[0] + 2 * scale.beyond[1]]
        colors = ScalarMappable(Normalize(scale.low, scale.high), as_colormap(scale))
        bar = self.figure.colorbar(colors, axes, orientation="horizontal", extend=ends)
        bar.set_ticks(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
        bar.set_label(textwrap.fill(scale.label, int(self.width / _LETTER_MM)))
        self.height += 14

    def legend(self, handles: Sequence[Any], labels: Sequence[str], title: str = "") -> None:
        if not labels:
            return
        widest = _LETTER_MM * max(map(len, labels)) + 8
        n_rows = math.ceil(len(labels) / max(int(self.width / widest), 1))
        legend = self.figure.legend(
            handles,
            labels,
            title=title or None,
            loc="upper center",
            bbox_to_anchor=(self.width / 2, self.height),
            bbox_transform=self._from_top,
            ncols=math.ceil(len(labels) / n_rows),
            columnspacing=1.2,
            handlelength=1.3,
            handletextpad=0.5,
        )
        self.height += legend.get_window_extent().height / self.figure.dpi * MM_PER_INCH + 1

    def save(self, paths: Mapping[Any, Path]) -> bool:
        """By format. Returns whether the fonts had every letter."""
        self.figure.set_size_inches(self.width / MM_PER_INCH, self.height / MM_PER_INCH)
        self._flip.clear().scale(1 / self.width, -1 / self.height).translate(0, 1)
        for axes, left, top, width, height in self._places:
            box = np.array([left, self.height - top - height, width, height])
            axes.set_position(tuple(box / ([self.width, self.height] * 2)))
        for text in self.figure.findobj(Text):  # XML allows no control characters.
            text.set_text(re.sub(r"[\x00-\x09\x0b-\x1f]", " ", text.get_text()))
            if _EAST_ASIAN.search(text.get_text()):
                # Those fonts are seldom TrueType, which type 42 would falsely declare them to be.
                mpl.rcParams["pdf.fonttype"] = 3
        is_clear = self.options.background == "transparent"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for kind, path in paths.items():
                with replacing(path) as partial:
                    self.figure.savefig(
                        partial,
                        format=kind,
                        dpi=self.options.dpi,
                        bbox_inches="tight",
                        pad_inches=0.06,
                        facecolor="none" if is_clear else self.paper,
                        metadata=_UNDATED[kind],
                    )
        return not any(_NO_GLYPH.search(str(warning.message)) for warning in caught)


def patch(color: Any) -> Patch:
    return Patch(facecolor=color, linewidth=0)


def grid_columns(count: int, most: int) -> int:
    """As few rows as can be, and those about equally full."""
    return math.ceil(count / math.ceil(count / most))
