"""Reading and writing node tables for figures: BRANT's, BrainNet Viewer's and our own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.statistics.sample import level, number
from brant_nipype.errors import InputError, suggest
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.files import StrPath, write_text
from brant_nipype.io.masked import with_meshes
from brant_nipype.io.region_names import describe_columns, name_columns
from brant_nipype.io.region_networks import RegionInfo, in_order
from brant_nipype.io.spaces import lies_in_mni
from brant_nipype.io.table_reader.numbers import is_missing
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import MISSING, as_text
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.regions import is_image_name

_BRAINNET = ("x", "y", "z", "module", "size", "label")
_SYNONYMS = {"name": "label", "node": "label", "network": "module", "lobe": "module"}
Columns = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Nodes:
    """Arrays with a row for each node; None for what is not known."""

    names: np.ndarray
    points: np.ndarray | None = None
    modules: np.ndarray | None = None
    sizes: np.ndarray | None = None
    colors: np.ndarray | None = None
    order: np.ndarray | None = None  # Its module's place, and its own place in that.
    numbers: np.ndarray | None = None  # In the atlas, as text.
    hemispheres: np.ndarray | None = None
    module_source: str = ""  # As `RegionInfo.source`.

    @classmethod
    def of_regions(cls, names: Sequence[str], info: RegionInfo) -> "Nodes":
        """Make the nodes of regions, ordered by network and within each from left to right."""
        points = info.centers if np.isfinite(info.centers).any() else None
        nodes = cls(texts(names), points, hemispheres=texts(info.hemispheres))
        if not info.source:
            return nodes
        places = {name: place for place, name in enumerate([*in_order(info.networks), ""])}
        sides = [
            len(names) * "LMR".find(side or "M") + row for row, side in enumerate(info.hemispheres)
        ]
        order = np.column_stack([[places[name] for name in info.networks], sides])
        return replace(nodes, modules=texts(info.networks), order=order, module_source=info.source)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: np.ndarray) -> "Nodes":
        arrays: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def module_names(self) -> list[str]:
        """In the table's order or, if they are numbers, by size of number."""
        if self.modules is None:
            return []
        if self.order is not None:
            return list(dict.fromkeys(self.modules[np.argsort(self.order[:, 0], kind="stable")]))
        names = list(dict.fromkeys(self.modules))
        return sorted(names, key=lambda name: (not name, number(name) or 0))

    def by_module(self) -> np.ndarray:
        places = {name: place for place, name in enumerate(self.module_names())}
        modules = [""] * len(self) if self.modules is None else self.modules
        first = np.array([places.get(module, 0) for module in modules])
        return np.lexsort((np.arange(len(self)) if self.order is None else self.order[:, 1], first))


def texts(cells: Sequence[str]) -> np.ndarray:
    return np.array(["" if cell == MISSING else cell for cell in cells], dtype=object)


def _numbers(columns: Columns, names: Sequence[str], path: StrPath) -> np.ndarray | None:
    if not set(names) <= columns.keys():
        return None
    values = np.full((len(columns[names[0]]), len(names)), np.nan)
    for place, name in enumerate(names):
        for row, cell in enumerate(columns[name]):
            if (value := number(cell)) is not None:
                values[row, place] = value
            elif not is_missing(cell):
                raise InputError(f"{path}: row {row + 1} of {name} is '{cell}'. Give a number.")
    return values


def _columns(path: StrPath) -> Columns:
    rows = read_rows(path)
    is_number = [number(cell) is not None for cell in rows[0]]
    if not any(is_number):
        header = [cell.lower() for cell in rows.pop(0)]
        header = [n if _SYNONYMS.get(n, n) in header else _SYNONYMS[n] for n in header]
    elif len(is_number) > 4 and all(is_number[:5]) and Path(path).suffix.lower() == ".node":
        rows = [[*row[:5], " ".join(row[5:]).strip("-")] for row in rows]
        header = list(_BRAINNET)
    elif is_number in ([True] * 3, [True, True, True, False]):
        header = ["x", "y", "z", "label"][: len(is_number)]
    elif is_number[:2] == [True, False] and len(is_number) <= 3:
        has_modules = len(is_number) == 3 and len({row[-1] for row in rows}) < len(rows)
        header = ["index", "label", "module" if has_modules else ""][: len(is_number)]
    else:
        raise InputError(f"{path}: it has no header. Name its columns, as in x,y,z,module,label.")
    for row, cells in enumerate(rows or [[]], start=1):
        if len(cells) != len(header):
            raise InputError(f"{path}: row {row} has {len(cells)} cells. Give {len(header)}.")
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def _colors(columns: Columns, path: StrPath) -> np.ndarray | None:
    """From 0 to 1, though the table may count to 255."""
    colors = _numbers(columns, "rgb", path)
    if colors is not None and not ((colors >= 0) & (colors <= 255)).all():
        raise InputError(f"{path}: give every r, g and b, from 0 to 1 or from 0 to 255.")
    return colors if colors is None or colors.max() <= 1 else colors / 255


def read_region_colors(path: StrPath, numbers: Sequence[int]) -> np.ndarray:
    """Return the RGB colour of each region.

    The file has BRANT's rows of number, r, g and b, or is a table that names those columns.
    """
    rows = read_rows(path)
    is_named = set("rgb") <= {cell.lower() for cell in rows[0]}
    header = [cell.lower() for cell in rows.pop(0)] if is_named else ["index", *"rgb"]
    if not rows or any(len(row) < len(header) for row in rows):
        raise InputError(f"{path}: give each region's number, then its r, g and b.")
    columns = dict(zip(header, zip(*rows, strict=False), strict=False))
    listed = [number(cell) for cell in columns["index" if "index" in header else header[0]]]
    colors = _colors(columns, path)
    assert colors is not None
    for region in numbers:
        if region not in listed:
            raise InputError(f"{path}: it has no colour for region {region}. Add a row.")
    return colors[[listed.index(region) for region in numbers]]


def read_nodes(
    path: StrPath, labels_file: StrPath | None = None, mesh_files: Sequence[StrPath] = ()
) -> Nodes:
    if is_image_name(str(path)):
        atlas = read_atlas(path, labels_file, uses_maps=True)
        grid = with_meshes(atlas.image.grid, mesh_files, None)
        atlas = replace(atlas, image=replace(atlas.image, grid=grid))
        is_mni = grid.is_in_mni if isinstance(grid, Grayordinates) else lies_in_mni(path)
        nodes = Nodes.of_regions(list(atlas.names.values()), atlas.describe(is_mni))
        return replace(nodes, numbers=texts(list(map(str, atlas.names))))
    columns = _columns(path)
    count = len(next(iter(columns.values())))
    labels = columns.get("label", [""] * count)
    sizes, first = _numbers(columns, ["size"], path), _numbers(columns, ["index_module"], path)
    second = _numbers(columns, ["index_node"], path)
    second = np.arange(count)[:, None] if second is None else second
    return Nodes(
        texts([label or str(row) for row, label in enumerate(labels, start=1)]),
        _numbers(columns, "xyz", path),
        texts(list(map(level, columns["module"]))) if "module" in columns else None,
        None if sizes is None else sizes[:, 0],
        _colors(columns, path),
        None if first is None else np.hstack([first, second]),
        texts(columns["index"]) if "index" in columns else None,
        module_source=columns.get("network_source", [""])[0],
    )


def nodes_of_matrix(
    path: StrPath, header: list[str] | None, count: int, labels_file: StrPath | None = None
) -> Nodes:
    """Return what a matrix's label table, sidecar and header say of its nodes."""
    names = name_columns(header, count, path, labels_file)
    return Nodes.of_regions(list(names.values()), describe_columns(names, path, labels_file))


def match_nodes(nodes: Nodes, header: Sequence[str] | None, count: int, note: Notify) -> Nodes:
    """Return the nodes in the order of a matrix.

    They are matched by name if both have the same names, and otherwise row for row.
    """
    is_counted = list(nodes.names) == [str(row + 1) for row in range(len(nodes))]
    if header:
        for keys in (None if is_counted else nodes.names, nodes.numbers):
            rows = {} if keys is None else {key: row for row, key in enumerate(keys)}
            if len(rows) == len(nodes) and set(header) <= rows.keys():
                return nodes.take(np.array([rows[name] for name in header]))
    if len(nodes) != count:
        raise InputError(
            f"it lists {len(nodes)} nodes, but the matrix has {count}. Give a row for each."
        )
    if header and is_counted:
        return replace(nodes, names=texts(header))
    if header and not all(map(str.isdecimal, header)) and list(header) != list(nodes.names):
        note(
            "The matrix and the table name their nodes differently, so they are paired in order.",
            Code.NODE_NAMES_DIFFER,
        )
    return nodes


def read_nodal(
    path: StrPath, threshold: float | None, names: Sequence[str] | None, nodes: Nodes
) -> tuple[dict[str, list[str]], str]:
    """Return a nodal table's columns at one threshold, in the matrix's order; and the threshold."""
    header, *rows = read_rows(path)
    cells = [dict(zip(header, row, strict=False)) for row in rows]
    if "node" not in header or "participant_id" in header or not rows:
        raise InputError(f"{path}: it is not one network's nodal table. Give NetworkMetrics's.")
    at = [(row.get("threshold_type", ""), row.get("threshold", "")) for row in cells]
    known = list(dict.fromkeys(at))
    fitting = [k for k in known if threshold is None or level(k[1]) == level(str(threshold))]
    if not fitting:
        hint = suggest("", (value for _, value in known))
        raise InputError(f"{path}: it has no rows for the threshold {threshold:g}. {hint}")
    chosen = fitting[(len(fitting) - 1) // 2]
    by_node = {
        row["node"]: row
        for row, row_threshold in zip(cells, at, strict=True)
        if row_threshold == chosen
    }
    counted = [str(row + 1) for row in range(len(nodes))]
    keys = next((k for k in (names, list(nodes.names), counted) if k and {*k} == {*by_node}), None)
    if not keys:
        raise InputError(
            f"{path}: its nodes are not those of this network. Give the network's own."
        )
    columns = {name: [by_node[key].get(name, "") for key in keys] for name in header}
    return columns, " ".join(chosen) if chosen[1] else ""


def write_brainnet(
    node_path: StrPath, edge_path: StrPath, nodes: Nodes, sizes: np.ndarray, edges: np.ndarray
) -> None:
    """Its labels cannot hold spaces, and its modules are numbers."""
    assert nodes.points is not None
    places = {name: place for place, name in enumerate(nodes.module_names(), start=1)}
    modules = [1] * len(nodes) if nodes.modules is None else [places[m] for m in nodes.modules]
    rows = zip(nodes.points, modules, sizes, nodes.names, strict=True)
    lines = (
        f"{x:g}\t{y:g}\t{z:g}\t{module}\t{np.nan_to_num(size):g}\t"
        f"{as_text(name).replace(' ', '_') or '-'}\n"
        for (x, y, z), module, size, name in rows
    )
    write_text(node_path, "".join(lines))
    weights = np.nan_to_num(edges).tolist()
    write_text(edge_path, "".join("\t".join(f"{w:.10g}" for w in row) + "\n" for row in weights))
