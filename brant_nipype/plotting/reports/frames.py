"""Every frame of a run, as three slices or on the cortex, for the visual check."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from PIL import Image, ImageDraw, ImageFont

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.view.cortex import USUAL_VIEWS, Cortex, subcortex_tiles
from brant_nipype.core.view.planes import Plane, Tile, box_around, gray_levels
from brant_nipype.errors import InputError
from brant_nipype.io.files import replacing
from brant_nipype.plotting.reports import pictures
from brant_nipype.plotting.reports.records import FrameStrip

_LONGEST_SIDE, _JPEG_BLOCK, _SCREENSHOT_WIDTH, _MASK_OPACITY = 128, 8, 780, 0.22
_CORTEX_PIXELS = 96


def _slices(grid: Grid, mask: np.ndarray | None, point: Sequence[float] | None) -> list[Tile]:
    box = box_around(np.ones(grid.shape, dtype=bool), grid)
    low, high = box if mask is None else box_around(mask, grid)
    # Off the midline, where a sagittal slice would hold little brain.
    point = point or (low + (high - low) * [0.47, 0.5, 0.55]).round()
    if ((point < box[0]) | (point > box[1])).any():
        raise InputError(f"the point {list(point)} is outside it. Give one in mm, or none.")
    step = max(float(grid.spacing.min()), float(np.max(box[1] - box[0])) / _LONGEST_SIDE)
    return [Plane(axis, float(point[axis]), box).tile(grid, step) for axis in range(3)]


def _surface_views(grid: Grayordinates, point: Sequence[float] | None) -> list[Tile]:
    if point:
        raise InputError("surface data are shown whole, and not as slices. Leave out point.")
    if grid.has_voxels and not grid.has_meshes:
        return subcortex_tiles(grid, 3)
    views = Cortex.of(grid, inflate=True).tiles(USUAL_VIEWS, _CORTEX_PIXELS)
    return [*views, *subcortex_tiles(grid, 1)]


class Filming:
    def __init__(self, grid: Grid, mask: np.ndarray | None, point: Sequence[float] | None) -> None:
        self._tiles = (
            _surface_views(grid, point)
            if isinstance(grid, Grayordinates)
            else _slices(grid, mask, point)
        )
        self._widths = [tile.elements.shape[1] for tile in self._tiles]
        cell = pictures.side_by_side([tile.elements for tile in self._tiles], -1)
        # JPEG's blocks would otherwise blur one frame into the next.
        self._cell = np.pad(cell, [(0, -n % _JPEG_BLOCK) for n in cell.shape], constant_values=-1)
        self._widths[-1] += self._cell.shape[1] - cell.shape[1]
        self._is_inside = self._cell >= 0
        self._mask = self._is_inside & (False if mask is None else mask.ravel("F")[self._cell])
        self.voxels = self._cell[self._is_inside]

    def save(self, series: np.ndarray, color: str, root: Path, names: Sequence[str]) -> FrameStrip:
        """`series` is frames × `voxels`; `names` are those of the files, within `root`."""
        mean = np.nan_to_num(series.mean(axis=0), posinf=0, neginf=0)
        some = np.nan_to_num(series[:: 1 + len(series) // 10], posinf=0, neginf=0)
        low = min(float(np.quantile(some, 0.005)), 0)  # A denoised series lies about 0.
        top = float(np.quantile(some, 0.997)) - low or 1
        columns = math.ceil(math.sqrt(len(series) / 3))
        n_rows, (height, width) = math.ceil(len(series) / columns), self._cell.shape
        cells = np.zeros((n_rows * columns, height, width), np.uint8)
        for cell, frame in zip(cells, series, strict=False):
            cell[self._is_inside] = pictures.as_bytes(np.nan_to_num((frame - low) / top))
        sheet = cells.reshape(n_rows, columns, height, width).swapaxes(1, 2)
        overlay = Image.fromarray(
            pictures.as_bytes(self._mask[..., None] * np.array([*to_rgb(color), _MASK_OPACITY]))
        )
        film = FrameStrip(
            names[0],
            names[1],
            names[2],
            len(series),
            columns,
            (width, height),
            pictures.strip_of("", self._tiles, self._widths).tiles,
        )
        contents = (
            pictures.encode(Image.fromarray(sheet.reshape(n_rows * height, -1)), "jpeg"),
            pictures.encode(overlay, "png"),
            pictures.encode(self._screenshot(mean, overlay), pictures.kind_of(names[2])),
        )
        for name, content in zip(names, contents, strict=True):
            with replacing(root / name) as partial:
                partial.write_bytes(content)
        return film

    def _screenshot(self, mean: np.ndarray, overlay: Image.Image) -> Image.Image:
        cell = np.zeros(self._cell.shape)
        cell[self._is_inside] = gray_levels(mean)
        image = Image.alpha_composite(
            Image.fromarray(pictures.as_bytes(cell)).convert("RGBA"), overlay
        )
        zoom = _SCREENSHOT_WIDTH / image.width
        size = _SCREENSHOT_WIDTH, round(image.height * zoom)
        shot = image.convert("RGB").resize(size, Image.Resampling.BILINEAR)
        draw, font, left = ImageDraw.Draw(shot), ImageFont.load_default(15), 0.0
        for tile, width in zip(self._tiles, np.multiply(self._widths, zoom), strict=True):
            texts = (tile.marks[0], tile.title.replace("−", "-"), tile.marks[1])
            for text, share in zip(texts, (0.05, 0.5, 0.95), strict=True):
                draw.text((left + share * width, 3), text, "white", font, anchor="ma")
            left += width
        return shot
