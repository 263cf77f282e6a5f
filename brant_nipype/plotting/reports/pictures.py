"""Arrays as images inside a page, with what is written around them."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image, ImageColor

from brant_nipype.core.view.cortex import ShadedTile
from brant_nipype.core.view.planes import Plane, Tile
from brant_nipype.plotting.colors import Scale
from brant_nipype.settings.view import Coloring

DEFAULT_COLORING = Coloring()
NO_VALUE = "#9e9e9e"
CORTEX_PIXELS = 310  # Along a hemisphere, of which four fill a page.
_N_LEVELS = 254  # A palette also needs the background, and a colour for no value.


@dataclass(frozen=True)
class Strip:
    """Slices side by side in one image."""

    uri: str
    tiles: Sequence[tuple[str, tuple[str, str], int]]  # Each one's title, sides and width.


@dataclass(frozen=True)
class Bar:
    label: str
    colors: Sequence[str]
    ticks: Sequence[float]
    beyond: tuple[bool, bool]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str = ""
    strips: Sequence[Strip] = ()
    matrix: str = ""  # A URI.
    sides: Sequence[tuple[str, int]] = ()  # Along the matrix: each network's colour and rows.
    figure: str = ""  # The URI of a finished figure.
    bar: Bar | None = None
    legend: Sequence[tuple[str, str]] = ()  # Colours and their meanings.
    scores: dict[str, Any] = field(default_factory=dict)
    empty: str = ""  # Why it shows nothing.

    @property
    def size(self) -> int:
        return len(self.matrix + self.figure) + sum(len(strip.uri) for strip in self.strips) + 2000


def kind_of(name: str) -> str:
    return "png" if name.endswith(".png") else "jpeg"


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def encode(image: Image.Image, kind: str) -> bytes:
    options = {"compress_level": 3} if kind == "png" else {"quality": 85, "subsampling": 0}
    image.save(content := io.BytesIO(), kind, **options)
    return content.getvalue()


def as_bytes(levels: np.ndarray) -> np.ndarray:
    return (levels.clip(0, 1) * 255 + 0.5).astype(np.uint8)


def hex_color(color: Any) -> str:
    return "#" + as_bytes(np.array(color[:3])).tobytes().hex()


def side_by_side(tiles: Sequence[np.ndarray], fill: Any = 0) -> np.ndarray:
    height = max(map(len, tiles))
    padded = []
    for tile in tiles:
        above = (height - len(tile)) // 2
        margins = [(above, height - len(tile) - above), *[(0, 0)] * (tile.ndim - 1)]
        padded.append(np.pad(tile, margins, constant_values=fill))
    return np.hstack(padded)


def strip_of(uri: str, planes: Sequence[Plane | Tile], widths: Sequence[int]) -> Strip:
    return Strip(uri, [(p.title, p.marks, w) for p, w in zip(planes, widths, strict=True)])


class TileRow:
    """Views side by side, in which any map of their grid can be looked up."""

    def __init__(self, tiles: Sequence[Tile]) -> None:
        self.elements = side_by_side([tile.elements for tile in tiles], -1)
        self.headings = [(tile.title, tile.marks, tile.elements.shape[1]) for tile in tiles]

    def strip(self, values: np.ndarray, scale: Scale | None, mask: np.ndarray) -> Strip:
        """Paint a flat map within a flat mask."""
        outside = (self.elements < 0) | ~mask[self.elements]
        return Strip(painted(values[self.elements], scale, outside), self.headings)


class ShadedRow(TileRow):
    """Views of the cortex side by side."""

    def __init__(self, tiles: Sequence[ShadedTile]) -> None:
        super().__init__(tiles)
        self.light = side_by_side([tile.light for tile in tiles])
        self.gray = side_by_side([tile.gray for tile in tiles])

    def strip(self, values: np.ndarray, scale: Scale | None, mask: np.ndarray) -> Strip:
        colors = np.full((len(values) + 1, 3), ImageColor.getrgb(NO_VALUE), np.uint8)
        if scale:
            is_known = mask & ~np.isnan(values)
            colors[:-1][is_known] = as_bytes(scale.paint(values[is_known])[:, :3])
        lit = colors.take(self.elements, axis=0) * self.light[..., None]
        content = encode(Image.fromarray(lit.astype(np.uint8)), "jpeg")
        return Strip(data_uri(content, "jpeg"), self.headings)


def painted(values: np.ndarray, scale: Scale | None, outside: Any = False) -> str:
    """A PNG's URI: black outside, and grey for NaN."""
    levels, colors = np.full(values.shape, _N_LEVELS + 1, np.uint8), np.zeros((_N_LEVELS, 4))
    if scale:
        places = (values.clip(scale.low, scale.high) - scale.low) / (scale.high - scale.low)
        np.copyto(levels, np.rint(places * (_N_LEVELS - 1)), "unsafe", ~np.isnan(values))
        colors = scale.paint(np.linspace(scale.low, scale.high, _N_LEVELS))
    levels[outside] = _N_LEVELS
    image = Image.fromarray(levels)
    image.putpalette(as_bytes(colors[:, :3]).tobytes() + bytes(3) + bytes.fromhex(NO_VALUE[1:]))
    return data_uri(encode(image, "png"), "png")


def bar_of(scale: Scale | None) -> Bar | None:
    if not scale:
        return None
    ticks = [scale.low, (scale.low + scale.high) / 2, scale.high]
    return Bar(scale.label, list(map(hex_color, scale.table[::17])), ticks, scale.beyond)
