"""Maps and matrices, at a glance."""

from itertools import groupby

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.statistics.sample import number
from brant_nipype.core.view.cortex import USUAL_VIEWS, Cortex, subcortex_tiles
from brant_nipype.core.view.planes import box_around, survey_planes
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import open_volume, read_volume
from brant_nipype.io.network_nodes import Nodes, nodes_of_matrix, texts
from brant_nipype.io.region_networks import SOURCE_TEXTS
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import read_tsv_numbers, read_tsv_rows
from brant_nipype.plotting.colors import Scale, fit_scale, named_colors
from brant_nipype.plotting.labels import name_of, value_label
from brant_nipype.plotting.reports import pictures
from brant_nipype.plotting.reports.pictures import (
    CORTEX_PIXELS,
    DEFAULT_COLORING,
    NO_VALUE,
    Picture,
    ShadedRow,
    Strip,
    TileRow,
)
from brant_nipype.state.outputs import Entities

_OF_THE_RUN = (
    "sub",
    "ses",
    "task",
    "acq",
    "ce",
    "rec",
    "dir",
    "run",
    "space",
    "cohort",
    "res",
    "den",
)
_LARGEST_SIDE = 600
_NOTHING = "It has no values."
_NO_MESH = "The cortex is not drawn, since its mesh is unknown. Give mesh_files."


def title_of(entities: Entities) -> str:
    """Return a result's title, without the entities that it shares with its whole run."""
    others = {k: v for k, v in entities.items() if k not in (*_OF_THE_RUN, "stat", "norm", "fwhm")}
    parts = [name_of(entities), *(f"{key}-{value}" for key, value in others.items())]
    parts += [f"smoothed {entities['fwhm'].replace('p', '.')} mm"] if "fwhm" in entities else []
    return ", ".join(filter(None, parts)) or "Matrix"


class MapDrawer:
    """Draws the maps of one grid, so that what each pixel shows is found once."""

    @classmethod
    def within(cls, mask_file: StrPath) -> "MapDrawer":
        volume, grid = read_volume(mask_file)
        return cls(volume > 0, grid)

    def __init__(self, mask: np.ndarray, grid: Grid) -> None:
        self._mask, self._rows = mask.ravel("F"), list[TileRow]()
        self.remark = ""  # On what its pictures leave out.
        if isinstance(grid, Grayordinates):
            self.remark = _NO_MESH if grid.cortices and not grid.has_meshes else ""
            if grid.has_meshes:
                views = Cortex.of(grid, inflate=True).tiles(USUAL_VIEWS, CORTEX_PIXELS)
                self._rows.append(ShadedRow(views))
            slices = subcortex_tiles(grid, 8)
        else:
            planes = survey_planes(box_around(mask, grid, 0.02), 6, 1, 1)
            slices = [plane.tile(grid, float(grid.spacing.min())) for plane in planes]
        self._rows += [TileRow(slices)] if slices else []

    def strips(
        self, values: np.ndarray, scale: Scale | None, mask: np.ndarray | None = None
    ) -> list[Strip]:
        """Paint a flat map, within another flat mask if one is given."""
        return [
            row.strip(values, scale, self._mask if mask is None else mask) for row in self._rows
        ]

    def draw(
        self,
        path: StrPath,
        title: str,
        values: np.ndarray | None = None,
        colormap: str | None = None,
    ) -> Picture:
        if values is None:
            (values,) = open_volume(path).frames()
        coloring = DEFAULT_COLORING.model_copy(update={"colormap": colormap})
        inside = values[self._mask]
        has_values = np.nan_to_num(inside).any()
        scale = fit_scale(inside, coloring, value_label(path), "page") if has_values else None
        return Picture(
            title,
            str(read_sidecar(path).get("Description", "")),
            self.strips(values, scale),
            bar=pictures.bar_of(scale),
            empty=self.remark if has_values else _NOTHING,
        )


def draw_matrix(
    path: StrPath, title: str, scale: Scale | None = None, by_likeness: np.ndarray | None = None
) -> Picture:
    """Draw a matrix, ordered by network where that is known.

    Matrices that are compared can share a `scale`, and an order for regions without networks.
    """
    names, matrix = read_tsv_numbers(path)
    nodes = nodes_of_matrix(path, names, len(names))
    order, how = nodes.by_module(), "in order" if nodes.modules is None else "by network"
    if nodes.modules is None and by_likeness is not None:
        order, how = by_likeness, "with those that connect alike side by side"
    order = order[:: 1 + (len(names) - 1) // _LARGEST_SIDE]
    if not read_sidecar(path).get("HasDiagonal"):
        np.fill_diagonal(matrix, np.nan)
    has_values = np.nan_to_num(matrix).any()
    label = value_label(path, otherwise="Weight")
    scale = scale or (fit_scale(matrix, DEFAULT_COLORING, label, "page") if has_values else None)
    caption = f"{len(names)} regions, {how}."
    if len(order) < len(names):
        caption += f" {len(order)} of them are drawn."
    return _matrix_picture(title, caption, matrix[np.ix_(order, order)], nodes.take(order), scale)


def draw_network_pairs(
    path: StrPath, title: str, column: str = "connectivity", label: str = ""
) -> Picture:
    """Draw a table of pairs of networks as a matrix. Several participants' rows are averaged."""
    header, *rows = read_tsv_rows(path)
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    networks = list(dict.fromkeys(columns["network"]))
    ends = tuple([networks.index(n) for n in columns[key]] for key in ("network", "other_network"))
    values = np.array(list(map(number, columns[column])), dtype=float)
    sums, counts = np.zeros((2, len(networks), len(networks)))
    np.add.at(sums, ends, np.nan_to_num(values))
    np.add.at(counts, ends, np.isfinite(values))
    matrix = (sums + sums.T) / np.where(counts + counts.T, counts + counts.T, np.nan)
    scale = fit_scale(matrix, DEFAULT_COLORING, label or value_label(path), "page")
    source = read_sidecar(path).get("NetworkSource", "")
    nodes = Nodes(texts(networks), modules=texts(networks), module_source=source)
    caption = "Within each network on the diagonal, and between networks off it."
    return _matrix_picture(title, caption, matrix, nodes, scale)


def _matrix_picture(
    title: str, caption: str, matrix: np.ndarray, nodes: Nodes, scale: Scale | None
) -> Picture:
    """Make the picture of a matrix that is in order, with its networks along two sides."""
    colors = named_colors(nodes.module_names())
    legend = [(pictures.hex_color(color), name or "No network") for name, color in colors.items()]
    if np.isnan(matrix[~np.eye(len(matrix), dtype=bool)]).any():
        legend.append((NO_VALUE, "No value"))
    sides = [] if nodes.modules is None else [colors[module] for module in nodes.modules]
    return Picture(
        title,
        f"{caption} {SOURCE_TEXTS.get(nodes.module_source, '')}".strip(),
        matrix=pictures.painted(matrix, scale),
        sides=[(pictures.hex_color(color), len(list(run))) for color, run in groupby(sides)],
        bar=pictures.bar_of(scale),
        legend=legend,
        empty="" if scale else _NOTHING,
    )
