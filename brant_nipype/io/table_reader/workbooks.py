"""Reading an Excel workbook's sheet as rows of text cells."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from brant_nipype import limits
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.machine import require_memory
from brant_nipype.notes import Code, warn_once

_BYTES_PER_XML_BYTE = 5


def is_workbook(path: StrPath) -> bool:
    """Return whether a path names an Excel workbook, by its extension."""
    return Path(path).suffix.lower() in (".xlsx", ".xlsm")


def _text(cell: Any) -> str:
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # An identifier, shown as 007.
    return str(cell.value)


def _rows(sheet: Any, path: StrPath) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs claim far more, or less, than there is.
    rows, count = [], 0
    for row in sheet.iter_rows():
        if (count := count + len(row)) > limits.WORKBOOK_CELLS:
            raise InputError(
                f"{path}: it has over {limits.WORKBOOK_CELLS:,} cells. Save it as CSV."
            )
        rows.append(list(map(_text, row)))
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    if width * len(rows) > limits.WORKBOOK_CELLS:
        raise InputError(f"{path}: a cell lies far outside its table. Delete that.")
    return [row + [""] * (width - len(row)) for row in rows]


def _sheets(path: StrPath) -> dict[str, list[list[str]]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if (size := sum(part.file_size for part in archive.infolist())) > limits.TEXT_BYTES:
            raise InputError(f"{path}: unpacked, it is over {limits.TEXT_BYTES:,} bytes. Cut it.")
    require_memory(_BYTES_PER_XML_BYTE * size, f"{path}: reading it")
    with Path(path).open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
        return {sheet.title: rows for sheet in shown if (rows := _rows(sheet, path))}


def read_sheet(path: StrPath) -> list[list[str]]:
    """Read the first sheet that holds a table. Formulas give the values that Excel saved."""
    try:
        sheets = _sheets(path)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except Exception:  # The archive, the XML and openpyxl each have their own errors.
        raise InputError(f"{path}: this is no workbook that can be read. Save it again.") from None
    tables = [n for n, rows in sheets.items() if sum(sum(map(bool, r)) > 1 for r in rows) > 1]
    first, *others = tables or list(sheets) or [""]
    if others:
        warn_once(
            f"{path}: of its sheets, only '{first}' is read, and not '{others[0]}'.",
            Code.SHEETS_UNREAD,
        )
    return sheets.get(first, [])
