"""Tables of numbers as other programs save them: region series, matrices and regressors."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, read_text, replacing
from brant_nipype.io.tables import MISSING, is_comment, with_decimal_points

EXTENSIONS = (".tsv", ".csv", ".1d", ".txt", ".npy", ".mat")


def _binary(path: Path, is_matrix: bool) -> np.ndarray:
    try:
        if path.suffix.lower() == ".npy":
            found = [np.load(path, allow_pickle=False)]
        else:
            from scipy.io import loadmat

            found = [value for name, value in loadmat(path).items() if not name.startswith("_")]
            found = [value.toarray() if hasattr(value, "nnz") else value for value in found]
    except Exception:  # Each format has its own errors for a damaged file.
        found = []
    tables = [a for a in map(np.asarray, found) if a.dtype.kind in "biuf" and a.ndim in (1, 2)]
    tables = [a for a in tables if a.size > 1]
    if is_matrix and tables[1:]:  # Beside it may be the nodes' names or places.
        tables = [a for a in tables if a.shape == (len(a), len(a))]
    if len(tables) != 1:
        raise InputError(
            f"{path}: it does not hold exactly one array of numbers that can be read. "
            "Save it as text, or from MATLAB with -v7."
        )
    return tables[0].astype(float).reshape(len(tables[0]), -1)


def _numbers(cells: list[str]) -> list[float] | None:
    try:
        return [np.nan if cell.lower() in (MISSING, "na", "") else float(cell) for cell in cells]
    except ValueError:
        return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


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
        return first[1:] if is_header else None
    is_text = all(_numbers([name]) is None for name in first)
    return first if is_text and len(rows[-1]) == len(rows) + 1 else None


def read_array(path: StrPath, is_matrix: bool = False) -> tuple[list[str] | None, np.ndarray]:
    """The columns' names, if it has a header, and the values, with NaN for those missing."""
    if Path(path).suffix.lower() in (".npy", ".mat"):
        return None, _binary(Path(path), is_matrix)
    lines = [line for line in read_text(path).splitlines() if line.strip(" ")]
    comments = list(filter(is_comment, lines))
    lines = [line for line in lines if not is_comment(line)]
    while lines and not lines[-1].strip("\t ,;"):  # Further up, such a row is a missing frame.
        lines.pop()
    if len(lines) < 2:
        raise InputError(f"{path}: it has under two rows. Give a table of numbers.")
    delimiter = next((mark for mark in "\t;," if mark in lines[-1].strip()), None)
    if delimiter is None and len(lines[-1].split()) == 1:
        delimiter = "\t"  # One column, whose name may have spaces.
    rows = [_split(line, delimiter) for line in lines]
    if delimiter == ";":  # As spreadsheets save it where the decimal mark is a comma.
        rows = list(map(with_decimal_points, rows))
    if all(row[-1] == "" for row in rows):
        rows = [row[:-1] for row in rows]
    has_corner = rows[0][0] == "" and any(rows[0]) and all(row[0] for row in rows[1:])
    if is_matrix and (names := _row_names(rows)):
        rows = [row[1:] for row in rows[-len(names) :]]
    elif has_corner and not (is_matrix and _numbers(rows[0])):
        rows = [row[1:] for row in rows]  # The row names that pandas and R write.
        names = rows.pop(0)
    elif _numbers(rows[0]) is None or _is_numbering(rows[0], rows[1]):
        names = rows.pop(0)
    else:
        names = _split(comments[-1].replace("#", ""), delimiter) if comments else None
        names = names if names and len(names) == len(rows[0]) else None
    width, values = len(names or rows[0]), []
    for number, row in enumerate(rows, start=1):
        if len(row) != width or (numbers := _numbers(row)) is None:
            text = "".join([f": it holds '{c[:40]}'" for c in row if _numbers([c]) is None][:1])
            raise InputError(f"{path}: row {number} is not {width} numbers{text}. Correct it.")
        values.append(numbers)
    return names, np.array(values)


def write_stack(path: StrPath, arrays: Iterable[np.ndarray], shape: tuple[int, ...]) -> None:
    """A float32 .npy file, one part of its first axis at a time."""
    with replacing(path) as partial, partial.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for array in arrays:
            file.write(array.astype("<f4").tobytes())
