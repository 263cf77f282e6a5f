"""Volumes and surfaces, packed for the viewer of the study's page."""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import downsample, resample_labels
from brant_nipype.core.view.cortex import USUAL_VIEWS, Cortex, subcortex, vertex_elements
from brant_nipype.core.view.planes import box_around, cluster_peaks, gray_levels
from brant_nipype.io.atlases import AtlasImage
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import read_volume
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.plotting.colors import fit_scale
from brant_nipype.plotting.reports.pictures import (
    CORTEX_PIXELS,
    DEFAULT_COLORING,
    ShadedRow,
    as_bytes,
)

Packed = dict[str, Any]
_ANATOMY_VOXELS = 125
_OTHER_VIEWS = ("superior", "inferior", "anterior", "posterior")


def _pack_numbers(numbers: np.ndarray) -> Packed:
    """Flat whole numbers of up to two bytes. The low bytes come first, which compresses better."""
    content = zlib.compress(numbers.astype("<i2").view(np.uint8).reshape(-1, 2).T.tobytes(), 4)
    return {"data": base64.b64encode(content).decode()}


def _pack(volume: np.ndarray, grid: Grid) -> Packed:
    low, high = (
        c.astype(int) for c in np.add(box_around(volume != 0, Grid(grid.shape, np.eye(4))), 0.5)
    )
    part = volume[tuple(map(slice, low, high))].ravel("F")
    to_index = np.linalg.inv(grid.affine)[:3] - np.column_stack([np.zeros((3, 3)), low])
    return {"shape": (high - low).tolist(), "toIndex": to_index.tolist()} | _pack_numbers(part)


def pack_anatomy(template: TemplateFiles) -> Packed:
    volume, brain, source = template.read()
    low, high = box_around(brain, source, 0.02)
    grid = Grid.spanning(low, high, float(np.max(high - low)) / _ANATOMY_VOXELS)
    levels = np.rint(gray_levels(downsample(volume, source, grid)) * 63)
    return _pack(levels, grid) | {"box": [low.tolist(), high.tolist()]}


def pack_atlas(atlas: AtlasImage) -> Packed:
    places, grid = np.searchsorted([0, *atlas.names], atlas.labels), atlas.image.grid
    if isinstance(grid, Grayordinates):
        places, grid = subcortex(places, grid, 0)
    return _pack(places, grid) | {"names": list(atlas.names.values())}


def pack_structures(grid: Grayordinates) -> Packed:
    """For want of an atlas of the subcortex: the structures that CIFTI divides it into."""
    sizes = [len(structure.indices) for structure in grid.structures]
    numbers = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    names = [structure.title.capitalize() for structure in grid.structures]
    return _pack(*subcortex(numbers, grid, 0)) | {"names": names}


def _on_cortex(values: np.ndarray, grid: Grayordinates) -> np.ndarray:
    """Return the value of every vertex, hemisphere after hemisphere; 0 on the medial wall."""
    return np.append(values, 0)[vertex_elements(grid)]


def pack_cortex(grid: Grayordinates, atlas: AtlasImage | None) -> Packed:
    """Pack views of the cortex as the vertex, the light and the grey of each pixel."""
    cortex = Cortex.of(grid, inflate=True)
    numbered = replace(cortex, elements=np.arange(len(cortex.elements)))
    rows = []
    for views in (USUAL_VIEWS, _OTHER_VIEWS):
        row = ShadedRow(numbered.tiles(views, CORTEX_PIXELS))
        high, low = np.divmod(row.elements, 2**15)
        layers = {"high": high, "low": low, "light": 63 * row.light, "gray": 63 * row.gray}
        packed = {name: _pack_numbers(layer.round().ravel()) for name, layer in layers.items()}
        rows.append({"size": row.elements.shape[::-1], "tiles": row.headings} | packed)
    found = {"rows": rows, "parts": [[part.title, part.n_vertices] for part in grid.cortices]}
    if atlas:
        labels = resample_labels(atlas.labels, atlas.image.grid, grid)
        places = _on_cortex(np.searchsorted([0, *atlas.names], labels), grid)
        return found | {"atlas": _pack_numbers(places) | {"names": list(atlas.names.values())}}
    return found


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
    limits = (-largest if stat.min() < 0 else 0, largest or 1)
    scale = fit_scale(
        np.array(limits), DEFAULT_COLORING.model_copy(update={"limits": limits}), label, "anatomy"
    )
    assert scale
    packed: Packed = {
        "label": label,
        "limits": limits,
        "colors": as_bytes(scale.table[::4, :3]).tolist(),
    }
    if not isinstance(grid, Grayordinates):
        return packed | _pack_slices(stat, passes, grid, step)
    if grid.cortices:
        packed["vertices"] = {
            "stat": _pack_numbers(_on_cortex(np.rint(stat / step), grid)) | {"step": step},
            "passes": _pack_numbers(_on_cortex(passes, grid)),
        }
    if grid.has_voxels:
        stat, volume = subcortex(stat, grid, 0)
        packed |= _pack_slices(stat, subcortex(passes, grid, 0)[0], volume, step)
    return packed


def _pack_slices(stat: np.ndarray, passes: np.ndarray, grid: Grid, step: float) -> Packed:
    peaks = grid.to_world(cluster_peaks(np.where(passes & 1, stat, np.nan), 1)[1])
    low, high = box_around(stat != 0, grid, 0.02)
    return {
        "stat": _pack(np.rint(stat / step), grid) | {"step": step},
        "passes": _pack(passes, grid),
        "box": [low.tolist(), high.tolist()],
        "point": [*peaks.tolist(), ((low + high) / 2).round().tolist()][0],
        "spacing": float(grid.spacing.min()),
    }


def peak_of(cluster: Mapping[str, Any]) -> list[float] | dict[str, Any]:
    """Return where the viewer finds a cluster's peak: in mm, or by its structure and vertex."""
    if cluster.get("peak_vertex") is None:
        return [cluster[axis] for axis in "xyz"]
    return {"part": cluster["structure"], "vertex": int(cluster["peak_vertex"])}
