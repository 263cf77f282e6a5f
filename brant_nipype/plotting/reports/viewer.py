"""Volumes, packed for the slice viewer of the study's page."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import downsample
from brant_nipype.core.view.planes import box_around, cluster_peaks, gray_levels
from brant_nipype.io.atlases import AtlasImage
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import read_volume
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.plotting.colors import fit_scale
from brant_nipype.plotting.reports.pictures import DEFAULT_COLORING, as_bytes

Packed = dict[str, Any]
_ANATOMY_VOXELS = 125


def _pack(volume: np.ndarray, grid: Grid) -> Packed:
    """Whole numbers of up to two bytes. The low bytes come first, which compresses better."""
    low, high = (
        c.astype(int) for c in np.add(box_around(volume != 0, Grid(grid.shape, np.eye(4))), 0.5)
    )
    part = volume[tuple(map(slice, low, high))].astype("<i2").ravel("F")
    to_index = np.linalg.inv(grid.affine)[:3] - np.column_stack([np.zeros((3, 3)), low])
    content = zlib.compress(part.view(np.uint8).reshape(-1, 2).T.tobytes(), 4)
    return {
        "shape": (high - low).tolist(),
        "toIndex": to_index.tolist(),
        "data": base64.b64encode(content).decode(),
    }


def pack_anatomy(template: TemplateFiles) -> Packed:
    volume, brain, source = template.read()
    low, high = box_around(brain, source, 0.02)
    grid = Grid.spanning(low, high, float(np.max(high - low)) / _ANATOMY_VOXELS)
    levels = np.rint(gray_levels(downsample(volume, source, grid)) * 63)
    return _pack(levels, grid) | {"box": [low.tolist(), high.tolist()]}


def pack_atlas(atlas: AtlasImage) -> Packed:
    places = np.searchsorted([0, *atlas.names], atlas.labels)
    return _pack(places, atlas.image.grid) | {"names": list(atlas.names.values())}


def pack_result(stat_file: StrPath, survivors: Mapping[str, StrPath | None], label: str) -> Packed:
    """Pack a statistic for the viewer. `survivors` has each correction's map, unless empty."""
    stat, grid = read_volume(stat_file)
    largest = float(np.abs(stat).max())
    step = 10.0 ** (math.ceil(math.log10(largest / 30_000)) if largest > 300 else -2)
    step = step if largest > 1 or not largest else 1e-4
    passes = np.zeros(grid.shape, np.int16)
    for bit, path in enumerate(survivors.values()):
        if path:
            passes[read_volume(path)[0] != 0] |= 1 << bit
    first = (passes & 1).astype(bool)
    peaks = grid.to_world(cluster_peaks(np.where(first, stat, np.nan), 1)[1])
    limits = (-largest if stat.min() < 0 else 0, largest or 1)
    scale = fit_scale(
        np.array(limits), DEFAULT_COLORING.model_copy(update={"limits": limits}), label, "anatomy"
    )
    assert scale
    low, high = box_around(stat != 0, grid, 0.02)
    return {
        "stat": _pack(np.rint(stat / step), grid) | {"step": step},
        "passes": _pack(passes, grid),
        "box": [low.tolist(), high.tolist()],
        "point": [*peaks.tolist(), ((low + high) / 2).round().tolist()][0],
        "spacing": float(grid.spacing.min()),
        "label": label,
        "limits": limits,
        "colors": as_bytes(scale.table[::4, :3]).tolist(),
    }
