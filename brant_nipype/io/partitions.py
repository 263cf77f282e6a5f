"""Which network or module each node of a matrix is in: the atlas's own, or a file of the user's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.statistics.sample import level, number
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.io.arrays import read_array
from brant_nipype.io.files import StrPath, split_extension
from brant_nipype.io.label_tables import find_columns, loose_name
from brant_nipype.io.network_nodes import read_nodes
from brant_nipype.io.region_names import counting_stem
from brant_nipype.io.region_networks import (
    NEAREST,
    SUPPLIED,
    RegionInfo,
    in_order,
    network_name,
)
from brant_nipype.io.table_reader.rows import is_comment, read_rows
from brant_nipype.io.table_reader.sizes import require_room
from brant_nipype.io.table_reader.workbooks import is_workbook
from brant_nipype.notes import Code, warn_once
from brant_nipype.settings.regions import is_image_name
from brant_nipype.text import read_text

Column = list[str]


@dataclass(frozen=True, eq=False)
class Partition:
    """The networks, and each node's place among them: from 1, with 0 for none."""

    networks: list[str]
    labels: np.ndarray
    source: str  # As `RegionInfo.source`.

    @property
    def of_nodes(self) -> list[str]:
        return [["", *self.networks][label] for label in self.labels]


def _listed(path: StrPath) -> list[str]:
    """Read a plain list of networks, one for each node. It is empty if the file is a table."""
    if split_extension(path)[1].lower() in (".npy", ".mat"):
        if 1 not in (values := read_array(path)[1]).shape:
            raise InputError(f"{path}: it is no vector. Give one number for each node.")
        return [f"{value:g}" for value in values.ravel()]
    if is_workbook(path):
        lines = [" ".join(row) for row in read_rows(path)]
    else:
        require_room(path)
        lines = [line.strip() for line in read_text(path).splitlines() if not is_comment(line)]
        lines = [line.strip('",;') for line in lines if line]
    if len(lines) == 1:
        return read_rows(path)[0]
    if len(set(lines)) == len(lines):  # A table's rows all differ, and a partition's cannot.
        return []
    return lines[1:] if "network" in find_columns(lines[:1]) else lines


def _read(path: StrPath) -> tuple[Column, list[Column], str]:
    """Return a file's networks, its columns that may say whose they are, and their source."""
    is_nodes = is_image_name(str(path)) or split_extension(path)[1].lower() == ".node"
    if not is_nodes:
        if listed := _listed(path):
            return listed, [], SUPPLIED
        rows = read_rows(path)
        found = find_columns(rows[0])
        if "network" in found or len(rows[0]) == 2:
            width, place = len(rows[0]), found.get("network", 1)
            rows = rows[1:] if "network" in found else rows
            columns = [[row[c] if c < len(row) else "" for row in rows] for c in range(width)]
            is_nearest = "network_source" in found and NEAREST in columns[found["network_source"]]
            keys = [cells for c, cells in enumerate(columns) if c not in (place, *found.values())]
            return columns[place], keys, NEAREST if is_nearest else SUPPLIED
        raise InputError(f"{path}: it has no column 'network' or 'module'. Add one.")
    nodes = read_nodes(path)
    if nodes.modules is None:
        raise InputError(
            f"{path}: it is not known to be in MNI space. If it is, make its table with "
            "ROICoordinates and mni = true, and give that."
        )
    keys = [list(key) for key in (nodes.names, nodes.numbers) if key is not None]
    return list(nodes.modules), keys, nodes.module_source or SUPPLIED


def _rows_of(names: Sequence[str], keys: Sequence[Column], count: int) -> list[int]:
    """Return each node's row of a table: by its name if the table has all names, else in order."""
    only_counts = list(names) == [str(row + 1) for row in range(len(names))]
    for spell in (level, loose_name) if count == len(names) or not only_counts else ():
        for column in keys:
            rows = {spell(key): row for row, key in enumerate(column)}
            found = [rows.get(spell(name), -1) for name in names]
            if len(rows) == count and min(found) >= 0 and len(set(found)) == len(found):
                return found
    if count != len(names):
        raise InputError(
            f"it lists {count} regions, but the matrix has {len(names)}, and their names do not "
            "say which are which. Give a row for each."
        )
    order = list(range(count))
    for column in keys:
        if len(set(column)) < count:
            continue
        numbers = np.array(list(map(number, column)), dtype=float)
        if np.isfinite(numbers).all() and column is keys[0]:  # Their numbers in the atlas.
            order = np.argsort(numbers).tolist()
        elif np.isnan(numbers).any() and counting_stem(names) is None:
            listed = [loose_name(column[row]) for row in order]
            for name, own in zip(names, listed, strict=True):
                if loose_name(name) != own and loose_name(name) in listed:
                    raise InputError(
                        f"it has '{name}' in another place than the matrix does, and some other "
                        "names differ. Give both the same names."
                    )
            warn_once(
                "The matrix and the table of networks name their regions differently, so they "
                "are paired in order.",
                Code.NODE_NAMES_DIFFER,
            )
    return order


def choose_partition(
    names: Sequence[str], info: RegionInfo, path: StrPath | None, setting: str
) -> Partition:
    """Return the nodes' networks: those of a file if one is given, and otherwise their own.

    `setting` is the name under which that file is given, for messages.
    """
    cells, source = info.networks, info.source
    if path:
        listed, keys, source = _read(path)
        with prefix_errors(path):
            cells = [network_name(listed[row]) for row in _rows_of(names, keys, len(listed))]
        if "0" in cells:
            warn_once(
                f"{path}: 0 is taken as a network like the others. Write n/a for none.",
                Code.NETWORK_ZERO_USED,
            )
    if not path and not any(cells):
        raise InputError(
            "the networks of its regions are not known, since they have none of their own and no "
            f"centres in MNI space. Set {setting}, or add a column 'network' to labels_file."
        )
    networks = in_order(cells)
    if not 1 < len(networks) < sum(map(bool, cells)):
        raise InputError(
            f"{f'{path}: ' if path else ''}its {len(names)} regions are in {len(networks)} "
            f"networks. Two or more are needed, and one with two regions. Check {setting}."
        )
    if source == NEAREST:
        warn_once(
            "The regions have no networks of their own, so each takes that of the nearest of "
            "Seitzman's labelled centres.",
            Code.NETWORKS_FROM_NEAREST,
        )
    if left_out := [name for name, cell in zip(names, cells, strict=True) if not cell]:
        warn_once(
            f"{len(left_out)} regions have no network, and count in none: "
            f"{format_list(left_out, 5)}.",
            Code.REGIONS_WITHOUT_NETWORK,
        )
    places = {network: place for place, network in enumerate(["", *networks])}
    return Partition(networks, np.array([places[cell] for cell in cells]), source)
