"""Classifying cells as numbers, missing values or text, and normalising how numbers are written."""

import re
import unicodedata

from brant_nipype.errors import InputError

_NARROWED = {code + 0xFEE0: code for code in range(128) if chr(code).isalnum()}
_POWER = r"(?:[eE][-+]?\d+)?"
_COMMA = re.compile(rf"[-+]?\d*,\d+{_POWER}")
_POINT = re.compile(rf"[-+]?\d*\.\d+{_POWER}")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ",."}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[\xa0\u202f]\d{3})+(?:[,.]\d+)?")
NO_VALUE = ("", "n/a", "na", "nan", "#n/a")


def is_number(cell: str) -> bool:
    """Return whether a cell reads as a float, NaN and infinity included."""
    try:
        float(cell)
    except ValueError:
        return False
    return "_" not in cell  # Python reads 1_2 as 12.


def is_comma_number(cell: str) -> bool:
    """Return whether a cell is a number with a decimal comma."""
    return bool(_COMMA.fullmatch(cell))


def plain(cell: str) -> str:
    """Normalise a cell: no typographic or full-width forms, and each accent one character."""
    cell = cell.replace("\u200b", "").strip()
    number = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if _SPACED.fullmatch(cell.replace("−", "-")):
        return number.replace(" ", "")
    if (is_number(number) or is_comma_number(number)) and not re.search("[²³¹⁰-₉①-⑳]", cell):
        return number
    return unicodedata.normalize("NFC", cell).translate(_NARROWED).replace("\xa0", " ")


def _has_groups(cell: str, thousands: str, decimal: str) -> bool:
    whole, _, fraction = cell.rpartition(decimal)
    return fraction.isdecimal() and bool(_GROUPED[thousands].fullmatch(whole))


def with_decimal_points(rows: list[list[str]], has_semicolons: bool) -> list[list[str]]:
    """Rewrite numbers with decimal points and no thousands separators.

    The whole table says what a comma means. If it does not, 1,234 stays text.
    """
    cells = {cell for row in rows for cell in row}
    changes: dict[str, str] = {}
    for thousands, decimal in (",.", ".,"):
        if grouped := {cell for cell in cells if _has_groups(cell, thousands, decimal)}:
            grouped |= {cell for cell in cells if _GROUPED[thousands].fullmatch(cell)}
            changes |= {c: c.replace(thousands, "").replace(decimal, ".") for c in grouped}
    others = sorted(cells - changes.keys())
    commas = [cell for cell in others if is_comma_number(cell)]
    if commas and (has_semicolons or not all(_GROUPED[","].fullmatch(c) for c in commas)):
        points = [cell for cell in others if _POINT.fullmatch(cell)]
        if points and all(_GROUPED["."].fullmatch(cell) for cell in points):
            raise InputError(
                f"it has decimal commas, so {points[0]} may be in thousands. Save it without a "
                "thousands separator, and with one decimal mark."
            )
        changes |= {cell: cell.replace(",", ".") for cell in commas}
    return [[changes.get(cell, cell) for cell in row] for row in rows] if changes else rows


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or a marker such as n/a."""
    return cell.lower() in NO_VALUE


def is_text(cell: str) -> bool:
    """Return whether a cell is neither a number nor missing."""
    return not (is_number(cell) or is_missing(cell))
