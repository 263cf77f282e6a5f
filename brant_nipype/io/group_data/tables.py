"""Tables of measures: one for each person, or one that has a column `participant_id`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.errors import InputError
from brant_nipype.io.arrays import read_array
from brant_nipype.io.entities import ID, to_label
from brant_nipype.io.files import StrPath, split_extension
from brant_nipype.io.group_data.base import KEYS, Stack
from brant_nipype.io.matlab import read_brant_network
from brant_nipype.io.participants import SCAN_ENTITIES
from brant_nipype.io.table_reader.numbers import is_missing
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import write_table

_NO_MEASURES = ("file", "module", "n_nodes", "n_swaps", "rich_club_p")


def _read(path: str) -> pd.DataFrame:
    """As text. Without a header, the rows are nodes; or the columns, if there is one row."""
    if split_extension(path)[1].lower() not in (".npy", ".mat"):
        header, *lines = read_rows(path)
        if [name.lower() for name in header[:2]] == ["name", "group"]:  # BRANT's network tables.
            header[0] = ID
        if pd.to_numeric(pd.Series(header), errors="coerce").isna().any():
            header = [n.lower() if n.lower() in (ID, *KEYS, *SCAN_ENTITIES) else n for n in header]
            if len(set(header)) < len(header) or any(len(line) != len(header) for line in lines):
                raise InputError(f"{path}: give each column its own name, and a cell in every row.")
            return pd.DataFrame(lines, columns=header, dtype=object)
        if not lines:
            return pd.DataFrame({"1": header, "node": [str(n + 1) for n in range(len(header))]})
    if path.lower().endswith(".mat") and (rows := read_brant_network(path)):
        return pd.DataFrame(rows, dtype=object).fillna("n/a")
    values = read_array(path)[1]
    frame = pd.DataFrame(values, columns=[str(n + 1) for n in range(values.shape[1])])
    return frame.map(repr).assign(node=[str(n + 1) for n in range(len(frame))])


def _numbers(cells: pd.Series, path: str) -> np.ndarray | None:
    """None for a column of text."""
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    odd = [cell for cell in cells[np.isnan(values)] if not is_missing(cell)]
    if odd and len(odd) < np.isfinite(values).sum():
        raise InputError(f"{path}: the column {cells.name} has '{odd[0]}'. Give a number, or n/a.")
    return None if odd else values


def _scans(path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each scan's name and table, with keys as the index and measures as numbers."""
    cells = _read(path)
    whose = [name for name in (ID, *SCAN_ENTITIES) if name in cells and ID in cells]
    others = (
        n for n in cells if n not in (*whose, *KEYS, *_NO_MEASURES) and not n.endswith("_null")
    )
    found = {name: _numbers(cells[name], path) for name in others}
    keys = [name for name in cells if name in KEYS]
    if not keys and (cells.duplicated(whose).any() if whose else len(cells) > 1):
        keys = [name for name, values in found.items() if values is None]
        keys = keys or ([] if whose else ["node"])
        cells = (
            cells.assign(node=[str(n + 1) for n in range(len(cells))]) if "node" in keys else cells
        )
    if cells.duplicated([*whose, *keys] or None).any():
        twice = cells[cells.duplicated([*whose, *keys])].iloc[0][[*whose, *keys]]
        raise InputError(f"{path}: {' '.join(twice)} is listed twice. Remove one row.")
    measures = pd.DataFrame({n: v for n, v in found.items() if v is not None}, cells.index)
    if keys:
        measures.index = pd.MultiIndex.from_frame(cells[keys])
    if not whose:
        yield path, measures
        return
    for scan, rows in cells.groupby(whose, sort=False).indices.items():
        person, *rest = scan if isinstance(scan, tuple) else (scan,)
        stated = zip(whose[1:], rest, strict=True)
        entities = (
            v if "-" in v else f"{SCAN_ENTITIES[k]}-{v}" for k, v in stated if not is_missing(v)
        )
        yield "_".join([f"sub-{to_label(person)}", *entities]), measures.iloc[rows]


class TableStack(Stack):
    """A group's tables of measures.

    Each column is a family. With one row for each person, the columns together are one.
    """

    is_thresholded = False

    def __init__(self, paths: Sequence[str]) -> None:
        scans = [scan for path in paths for scan in _scans(path)]
        self.names, self._tables = [name for name, _ in scans], [table for _, table in scans]

    def prepare(self, scans: Sequence[int]) -> None:
        first, tables = self._tables[scans[0]], [self._tables[scan] for scan in scans]
        self._columns, self._has_keys = list(first), isinstance(first.index, pd.MultiIndex)
        for scan, table in zip(scans, tables, strict=True):
            is_alike = set(table) == set(first) and table.index.names == first.index.names
            if not (is_alike and self._columns):
                raise InputError(
                    f"{self.names[scan]}: it does not have the columns of numbers that "
                    f"{self.names[scans[0]]} has. Give tables of the same measures."
                )
        self._rows = first.index.append([table.index for table in tables]).unique()
        if not len(self._rows):
            raise InputError(f"{self.names[scans[0]]}: it has no rows, and nor have the others.")
        n_rows = len(self._rows) if self._has_keys else 1
        starts = np.arange(len(self._columns) if self._has_keys else 1) * n_rows
        self.layout = Layout(n_rows * len(self._columns), starts)

    def read(self, scan: int) -> np.ndarray:
        table = self._tables[scan][self._columns]
        return (table.reindex(self._rows) if self._has_keys else table).to_numpy().ravel("F")

    def _row_keys(self) -> dict[str, np.ndarray]:
        names = self._rows.names if self._has_keys else ()
        return {name: self._rows.get_level_values(name).to_numpy() for name in names}

    def write(self, path: StrPath, values: np.ndarray, outside: float = 0, mark: str = "") -> None:
        keys, columns = self._row_keys(), values.reshape(len(self._columns), -1).tolist()
        write_table(path, [*keys, *self._columns], zip(*keys.values(), *columns, strict=True))

    def keys(self) -> dict[str, Any]:
        n_columns = len(self._columns)
        measures = np.repeat(self._columns, self.layout.n_elements // n_columns)
        return {"measure": measures} | {
            k: np.tile(v, n_columns) for k, v in self._row_keys().items()
        }
