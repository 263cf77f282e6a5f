"""The tables that we write: TSV with a header."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from brant_nipype.io.files import StrPath, write_text
from brant_nipype.io.table_reader.numbers import is_number
from brant_nipype.text import read_text

MISSING = "n/a"
_NOT_FINITE = {"nan": MISSING, "inf": "Inf", "-inf": "-Inf"}


def as_text(value: str) -> str:
    """Return text on one line, guarded if a spreadsheet would run it as a formula."""
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(tuple("=+-@")) else text


def as_read(text: str) -> str | float:
    """Prepare a cell to be written again: a negative number left as text would be guarded."""
    return float(text) if text.startswith("-") and is_number(text) else text


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(value) or MISSING
    text = f"{value + 0:.12g}"
    return _NOT_FINITE.get(text, text)


def write_table(path: StrPath, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a TSV file with a header, numbers to 12 digits, and n/a for missing values."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, header))
    if isinstance(rows, np.ndarray):  # The same text, many times sooner.
        line = "\t".join(["%.12g"] * rows.shape[1]) + "\n"
        numbers = "".join(line % tuple(row) for row in (rows + 0).tolist())
        text.write(numbers.replace("nan", MISSING).replace("inf", "Inf"))
    else:
        writer.writerows(map(_cell, row) for row in rows)
    write_text(path, text.getvalue())


def read_tsv_rows(path: StrPath) -> list[list[str]]:
    """Read the rows of a table that we wrote, whose text may be anything."""
    return list(csv.reader(read_text(path).split("\n")[:-1], delimiter="\t"))


def read_tsv_numbers(path: StrPath) -> tuple[list[str], np.ndarray]:
    """Read the header and numbers of a table that we wrote, far faster than `read_array`."""
    header, _, body = read_text(path).partition("\n")
    values = np.loadtxt(body.replace(MISSING, "nan").splitlines(), delimiter="\t", ndmin=2)
    return next(csv.reader([header], delimiter="\t")), values
