"""Tables of numbers as other programs save them: region series, matrices and regressors."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from brant_nipype import limits
from brant_nipype.core.regions.time_axis import is_counter
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, replacing
from brant_nipype.io.machine import require_memory
from brant_nipype.io.table_reader.delimiters import Rows
from brant_nipype.io.table_reader.numbers import is_missing, is_number, is_text
from brant_nipype.io.table_reader.rows import read_cells
from brant_nipype.io.table_reader.sizes import require_shape

EXTENSIONS = (".tsv", ".csv", ".1d", ".txt", ".npy", ".mat", ".xlsx")
_BYTES_PER_NUMBER = 32  # Four copies in double precision.


@dataclass(frozen=True, eq=False)
class NumberTable:
    """A table's values, NaN where missing, and any names of its columns and rows."""

    header: list[str] | None
    values: np.ndarray
    row_names: list[str] | None = None
    skipped: tuple[str, ...] = ()  # The headings of the columns of text that were left out.


def _require_size(path: StrPath, shape: tuple[int, ...]) -> None:
    require_shape(path, shape)
    require_memory(_BYTES_PER_NUMBER * math.prod(shape), f"{path}: reading it")


def _binary(path: Path, is_matrix: bool) -> np.ndarray:
    try:
        if path.suffix.lower() == ".npy":
            found = [np.load(path, mmap_mode="r", allow_pickle=False)]  # Which checks its length.
            _require_size(path, found[0].shape)
        else:
            from scipy.io import loadmat, whosmat

            for _, shape, _ in whosmat(path):
                _require_size(path, shape if min(shape) > 1 else (math.prod(shape),))
            found = [value for name, value in loadmat(path).items() if not name.startswith("_")]
            found = [value.toarray() if hasattr(value, "nnz") else value for value in found]
    except InputError:
        raise
    except Exception:  # Each format has its own errors for a damaged file.
        found = []
    tables = [a for a in map(np.asarray, found) if a.dtype.kind in "biuf" and a.ndim in (1, 2)]
    tables = [a for a in tables if a.size > 1]
    if is_matrix and len(tables) > 1:  # Beside it may be the nodes' names or places.
        tables = [a for a in tables if a.shape == (len(a), len(a))]
    if len(tables) != 1:
        raise InputError(
            f"{path}: it does not hold exactly one array of numbers that can be read. "
            "Save it as text, or from MATLAB with -v7."
        )
    return np.array(tables[0], float).reshape(len(tables[0]), -1)


def _numbers(cells: list[str]) -> list[float] | None:
    if "_" in "".join(cells):  # Python reads 1_2 as 12.
        return None
    try:
        return [np.nan if is_missing(cell) else float(cell) for cell in cells]
    except ValueError:
        return None


def _is_data(cells: list[str]) -> bool:
    """Then it is no header, even if a cell of it is damaged."""
    numbers = list(filter(is_number, cells))
    return any("." in cell for cell in numbers) and len(numbers) >= sum(map(is_text, cells))


def _counts_up(cells: list[str]) -> bool:
    return bool((np.diff(list(map(int, cells))) > 0).all())


def _are_ids(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _is_numbering(first: list[str], second: list[str]) -> bool:
    """Regions that are named by number: rising whole numbers, above a row that is not."""
    if not all(map(str.isdecimal, first)) or len(first) < 2:
        return False
    return _counts_up(first) and not all(map(str.isdecimal, second))


def _row_names(rows: list[list[str]]) -> list[str] | None:
    """Those that start the rows of a matrix. Its header, if it has one, repeats them."""
    first, is_square = [row[0] for row in rows], len(rows[-1]) == len(rows)
    if is_square and rows[0][-len(rows) + 1 :] == first[1:]:
        # A symmetric matrix repeats its first row too, and its diagonal may be blank.
        has_corner = first[0] == "" and all(map(str.isdecimal, first[1:])) and _counts_up(first[1:])
        is_header = has_corner or len(rows[0]) < len(rows) or _numbers(rows[0]) is None
        is_header &= _numbers(first[1:]) is None or _are_ids(first[1:])  # Not one damaged cell.
        return first[1:] if is_header and not _is_data(rows[0]) else None
    are_names = all(map(is_text, first))
    return first if are_names and len(rows[-1]) == len(rows) + 1 else None


def _is_header(first: list[str], second: list[str]) -> bool:
    return (_numbers(first) is None and not _is_data(first)) or _is_numbering(first, second)


def _are_times(cells: list[str]) -> bool:
    numbers = _numbers(cells)
    return numbers is not None and is_counter(np.array(numbers))


def _split_names(
    rows: Rows, remark: list[str], is_matrix: bool
) -> tuple[list[str] | None, list[str] | None, Rows]:
    """Return the names of the columns and of the rows, and the cells that are left."""
    if is_matrix and all(_numbers(row[:1]) is None for row in rows[1:] if any(row)):
        rows = list(filter(any, rows)) if any(map(any, rows[1:])) else rows
    if is_matrix and (names := _row_names(rows)):
        return names, None, [row[1:] for row in rows[-len(names) :]]
    firsts, rest = [row[0] for row in rows], [row[1:] for row in rows]
    has_corner, is_data = firsts[0] == "" and any(rows[0]) and all(firsts[1:]), _is_data(rows[0])
    if has_corner and not is_data and not (is_matrix and _numbers(rows[0])):
        return rest[0], firsts[1:], rest[1:]  # The row names that pandas and R write.
    # A table of people may be square by chance, but it has other names down the side.
    is_unlike = is_matrix and any(map(is_text, rest[0])) and not set(firsts[1:]) <= set(rows[0])
    if len(rows) > 2 and all(rest) and all(map(is_text, firsts[1:])) and not is_unlike:
        if len(rows[0]) == len(rows[1]) - 1 and not is_data:
            return rows[0], firsts[1:], rest[1:]
        if _is_header(*rest[:2]) or _are_times(rest[0]):
            return rest[0], firsts[1:], rest[1:]
        if is_text(firsts[0]):
            return None, firsts, rest
    if _is_header(*rows[:2]):
        return rows[0], None, rows[1:]
    return remark if len(remark) == len(rows[0]) else None, None, rows


def _without_text_columns(rows: Rows, is_unwanted: Callable[[str], bool]) -> tuple[Rows, list[str]]:
    """Leave out the columns of text that have an unwanted heading, and return those headings."""
    header = rows[0]
    if any(len(row) != len(header) for row in rows):
        return rows, []
    unwanted = [
        is_unwanted(name) and any(is_text(row[place]) for row in rows[1:])
        for place, name in enumerate(header)
    ]
    if len({row[0] for row in rows}) == len(rows) and not any(unwanted[1:]):
        return rows, []  # The first column names the rows, which may be regions.
    if all(unwanted) or not any(unwanted) or _is_data(header):
        return rows, []
    wanted = [not flag for flag in unwanted]
    return [list(compress(row, wanted)) for row in rows], list(compress(header, unwanted))


def read_array(path: StrPath, is_matrix: bool = False) -> tuple[list[str] | None, np.ndarray]:
    """Read a table of numbers: its column names or None, and its values, NaN if missing.

    The rows of a matrix are put in the order of its columns, if both have the same names.
    """
    table = read_number_table(path, is_matrix)
    header, row_names = table.header, table.row_names
    if is_matrix and header and row_names and sorted(header) == sorted(set(row_names)):
        places = {name: place for place, name in enumerate(row_names)}
        return header, table.values[[places[name] for name in header]]
    return header, table.values


def read_number_table(
    path: StrPath, is_matrix: bool = False, is_text_column: Callable[[str], bool] | None = None
) -> NumberTable:
    """Read a table of numbers. `is_text_column` tells the headings under which text is left out."""
    if Path(path).suffix.lower() in (".npy", ".mat"):
        return NumberTable(None, _binary(Path(path), is_matrix))
    rows, remark = read_cells(path, limits.NODES)
    if len(rows) < 2:
        raise InputError(f"{path}: it has under two rows. Give a table of numbers.")
    require_shape(path, (len(rows), len(rows[-1])))
    rows, skipped = _without_text_columns(rows, is_text_column) if is_text_column else (rows, [])
    names, row_names, rows = _split_names(rows, remark, is_matrix)
    width, values = len(names or rows[0]), []
    for number, row in enumerate(rows, start=1):
        if len(row) != width or (numbers := _numbers(row)) is None:
            unreadable = [cell for cell in row if _numbers([cell]) is None]
            text = f": it holds '{unreadable[0][:40]}'" if unreadable else ""
            raise InputError(f"{path}: row {number} is not {width} numbers{text}. Correct it.")
        values.append(numbers)
    return NumberTable(names, np.array(values), row_names, tuple(skipped))


def write_stack(path: StrPath, arrays: Iterable[np.ndarray], shape: tuple[int, ...]) -> None:
    """Write a float32 .npy file, one part of its first axis at a time."""
    with replacing(path) as partial, partial.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for array in arrays:
            file.write(array.astype("<f4").tobytes())
