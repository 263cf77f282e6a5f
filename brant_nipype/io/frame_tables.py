"""Reading tables with a row for each frame, such as motion and confounds, and choosing columns."""

import glob
import math
import re
from collections.abc import Mapping, Sequence
from copy import copy
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.errors import InputError, suggest
from brant_nipype.io.files import StrPath
from brant_nipype.io.table_reader.numbers import is_missing, is_number
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.notes import Code, warn_once

# fMRIPrep's column names before version 1.2, and the stems of its numbered columns.
_OLD_NAMES = {
    **dict(zip(("X", "Y", "Z", "RotX", "RotY", "RotZ"), MOTION_COLUMNS, strict=True)),
    "WhiteMatter": "white_matter",
    "CSF": "csf",
    "GlobalSignal": "global_signal",
    "FramewiseDisplacement": "framewise_displacement",
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
}
_OLD_STEMS = {
    "aCompCor": "a_comp_cor_",
    "tCompCor": "t_comp_cor_",
    "Cosine": "cosine",
    "NonSteadyStateOutlier": "non_steady_state_outlier",
    "AROMAAggrComp": "aroma_motion_",
}
_OPTIONAL_COLUMNS = (
    *("motion_outlier00", "non_steady_state_outlier00", "aroma_motion_01", "cosine00"),
)


def _current_name(name: str) -> str:
    if numbered := re.fullmatch(r"(\D+?)(\d+)", name):
        stem, number = numbered.groups()
        return _OLD_STEMS[stem] + number if stem in _OLD_STEMS else name
    return _OLD_NAMES.get(name, name)


def _loose(name: str) -> str:
    return name.lower().replace(" ", "_")


def standard_name(name: str) -> str:
    """Return a column's name as today's fMRIPrep would spell it."""
    return _loose(_current_name(name))


class FrameTable:
    """A table with a row for each frame of a series."""

    def __init__(self, path: StrPath, n_frames: int | None, unnamed: Sequence[str] = ()) -> None:
        """`unnamed` gives the columns of a file that has no header."""
        self.path = path
        rows = read_rows(path)
        self.has_header = not all(is_number(cell) or is_missing(cell) for cell in rows[0])
        if not (self.has_header or unnamed):
            raise InputError(f"{path}: the table has no header. Add a row of column names.")
        names = list(map(_current_name, rows.pop(0)) if self.has_header else unnamed)
        self.names, self.rows = names, rows
        if len(rows) < 2:
            raise InputError(f"{path}: it has under two rows. Give a row for each frame.")
        for number, row in enumerate(rows, start=1):
            if len(row) != len(names):
                raise InputError(
                    f"{path}: row {number} has {len(row)} values. Give {len(names)} in every row."
                )
        if n_frames is not None:
            self.require_rows(n_frames)

    @classmethod
    def of_anyone(cls, path: StrPath) -> "FrameTable":
        """Without a header, its columns are named by number."""
        return cls(path, None, [str(column + 1) for column in range(len(read_rows(path)[0]))])

    def require_rows(self, n_frames: int) -> None:
        if n_frames != len(self.rows):
            raise InputError(
                f"{self.path}: it has {len(self.rows)} rows, but the series has {n_frames} frames. "
                "Give this run's table, with a row for each frame."
            )

    @cached_property
    def _columns(self) -> Mapping[str, Sequence[str]]:
        return dict(zip(self.names, zip(*self.rows, strict=True), strict=True))

    def within(self, frames: slice) -> "FrameTable":
        part = copy(self)
        part.rows = self.rows[frames]
        vars(part).pop("_columns", None)
        return part

    def _key(self, name: str) -> str:
        """Return the table's spelling of a column, in any letter case if only one matches."""
        current = _current_name(name)
        wanted = _loose(current)
        alike = [column for column in self.names if _loose(column) == wanted]
        return alike[0] if len(alike) == 1 else current

    def __contains__(self, name: str) -> bool:
        return self._key(name) in self._columns

    def column(self, name: str, is_whole: bool = False) -> np.ndarray:
        """A column of numbers. Only the first may be missing, as in a derivative; it becomes 0."""
        if (key := self._key(name)) not in self._columns:
            raise InputError(f"{self.path}: no column '{name}'. {suggest(name, self._columns)}")
        if self.names.count(key) > 1:
            raise InputError(f"{self.path}: two columns are called '{name}'. Rename one.")
        cells = list(self._columns[key])
        if is_missing(cells[0]) and not is_whole:
            cells[0] = "0"
        for number, cell in enumerate(cells, start=1):
            if not (is_number(cell) and math.isfinite(float(cell))):
                raise InputError(
                    f"{self.path}: row {number} of column '{name}' is '{cell}'. Give a number."
                )
        return np.array(cells, dtype=float)

    def matching(self, pattern: str) -> list[str]:
        """The column of that name, or those that fit it as a wildcard."""
        if pattern in self:
            return [pattern]
        return [name for name in self.names if name and fnmatchcase(name.lower(), pattern.lower())]

    def motion_columns(self) -> np.ndarray:
        """The six motion columns as they stand, frames × 6."""
        return np.column_stack([self.column(name, is_whole=True) for name in MOTION_COLUMNS])

    def excerpt(self, frames: slice) -> tuple[list[str], list[list[float | str]]]:
        """The header and some rows, to be written again."""
        rows = self.rows[frames]
        return self.names, [[float(c) if is_number(c) else c for c in row] for row in rows]

    def count_non_steady(self) -> int | None:
        """The leading frames that fMRIPrep marked; None if it has no such column."""
        marks = [self.column(name) for name in self.names if name.startswith("non_steady_state")]
        return int(np.argmin(np.any(marks, axis=0))) if marks else None


def read_user_confounds(path: StrPath, frames: range, n_acquired: int | None) -> FrameTable:
    """Read the user's table of confounds, for these frames.

    It may have a row for each volume that was acquired, or only for those that were kept.
    """
    table = FrameTable.of_anyone(path)
    if len(table.rows) == (n_acquired or frames.stop):
        return table.within(slice(frames.start, frames.stop))
    table.require_rows(len(frames))
    return table


def may_be_absent(pattern: str) -> bool:
    """Return whether a wildcard fits columns that fMRIPrep writes only for some runs."""
    return any(fnmatchcase(name.lower(), pattern.lower()) for name in _OPTIONAL_COLUMNS)


def suggest_columns(pattern: str, tables: Sequence[FrameTable]) -> str:
    """Return a sentence that offers the wildcard nearest to one that matches nothing."""
    names = [*_OPTIONAL_COLUMNS, *(name for table in tables for name in table.names)]
    return suggest(pattern, {re.sub(r"\d+$", "*", name) for name in names})


def choose_columns(tables: Sequence[FrameTable], wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the wanted columns, by name or wildcard, from the first table that has them.

    A name must be there. A wildcard may match nothing, as for the outliers of a still person.
    """
    columns: dict[str, np.ndarray] = {}
    for pattern in wanted:
        table = next((table for table in tables if table.matching(pattern)), tables[0])
        names = table.matching(pattern)
        if not names and glob.has_magic(pattern):
            hint = "" if may_be_absent(pattern) else f" {suggest_columns(pattern, tables)}"
            warn_once(
                f"No column of its confounds matches '{pattern}', so none is regressed.{hint}",
                Code.WILDCARD_UNMATCHED,
            )
        else:
            columns |= {name: table.column(name) for name in names or [pattern]}
    return columns
