"""A look at whatever files a step has written."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.images import open_image
from brant_nipype.io.masked import with_meshes
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.plotting.reports.page import drawing, render_page
from brant_nipype.plotting.reports.pictures import Picture, data_uri, kind_of
from brant_nipype.plotting.reports.results import MapDrawer, draw_matrix
from brant_nipype.plotting.reports.tables import Table, typed
from brant_nipype.settings.regions import is_image_name

_MOST_FILES, _MOST_BYTES, _MOST_ROWS, _MOST_COLUMNS = 30, 7_000_000, 12, 20


@dataclass
class Previews:
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # Their names.


def _with_source_meshes(grid: Grid, sources: Sequence[str]) -> Grid:
    """Give a surface map the meshes of the files that it was made from, since it carries none."""
    if not isinstance(grid, Grayordinates):
        return grid
    there = [path for path in sources if Path(path).is_file()]
    meshes = [path for path in there if path.endswith(".gii") and not is_surface_data(path)]
    grids = (with_meshes(grid, meshes, path) for path in (None, *filter(is_surface_data, there)))
    return next((g for g in grids if isinstance(g, Grayordinates) and g.has_own_meshes), grid)


def _volume(path: Path) -> Picture:
    image, facts = open_image(path), read_sidecar(path)
    (values,) = image.frames(0, 1)
    has_value = (np.nan_to_num(values) != 0).reshape(image.grid.shape, order="F")
    is_measure = bool({"Entities", "Statistic", "ValuesAre", "MeanTSNR"} & facts.keys())
    grid = _with_source_meshes(image.grid, facts.get("Sources", ()))
    picture = MapDrawer(has_value, grid).draw(
        path, path.name, values, None if is_measure else "gray"
    )
    first = f" The first of {image.n_frames} volumes." if image.n_frames > 1 else ""
    return replace(picture, caption=picture.caption + first)


def _table(path: Path) -> Table | Picture:
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = islice(csv.reader(file, delimiter="\t"), _MOST_ROWS + 1)
        count = len(rows) + sum(1 for _ in file)
    if count == len(header) > 2 and not any(
        isinstance(c, str) and c != "Inf" for c in typed(header, rows[0])
    ):
        return draw_matrix(path, path.name)
    cells = [typed(header, row)[:_MOST_COLUMNS] for row in rows]
    caption = (
        f"{read_sidecar(path).get('Description', '')} {count:,} rows, {len(header):,} columns."
    )
    return Table(path.name, header[:_MOST_COLUMNS], cells, caption)


def _preview(path: Path) -> Table | Picture | None:
    if path.suffix in (".png", ".jpg"):
        return Picture(path.name, figure=data_uri(path.read_bytes(), kind_of(path.name)))
    try:
        return (
            _volume(path)
            if is_image_name(path.name)
            else _table(path)
            if path.suffix == ".tsv"
            else None
        )
    except (InputError, ValueError):  # Another package's file may be of any layout.
        return None


def preview(paths: Sequence[Path], tell: Callable[[str], None]) -> Previews:
    found, room = Previews(), _MOST_BYTES
    for count, path in enumerate(sorted(paths, key=lambda path: path.suffix != ".png")):
        with drawing(path.name, tell):
            made = _preview(path) if count < _MOST_FILES and room > 0 else None
            if isinstance(made, Table):
                found.tables.append(made)
            elif made and (room := room - made.size) > 0:
                found.pictures.append(made)
            else:
                found.others.append(path.name)
    return found


def preview_page(title: str, paths: Sequence[Path], notes: Sequence[str]) -> str:
    faults: list[str] = []
    previews = preview(paths, faults.append)
    return render_page(
        "previews.html", [], title=title, previews=previews, warnings=faults, notes=notes
    )
