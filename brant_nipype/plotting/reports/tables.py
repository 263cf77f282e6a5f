"""Tables of our own making, for a page."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.core.statistics.sample import number
from brant_nipype.io.tables import MISSING, read_tsv_rows

_TEXT = ("participant_id", "node", "region", "measure", "run", "filter", "pair", "meta", "strategy")


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    marked: Collection[int] = ()  # Rows that stand out.

    def records(self) -> list[dict[str, Any]]:
        return [dict(zip(self.header, row, strict=True)) for row in self.rows]


def typed(header: Sequence[str], row: Sequence[str]) -> list[Any]:
    """Numbers as numbers, except in columns that name something."""
    return [
        None if cell == MISSING else cell if name in _TEXT or number(cell) is None else float(cell)
        for name, cell in zip(header, row, strict=True)
    ]


def read_table(path: Path, title: str = "", caption: str = "") -> Table:
    header, *rows = read_tsv_rows(path)
    return Table(title, header, [typed(header, row) for row in rows], caption)


def from_records(title: str, records: Sequence[dict[str, Any]], caption: str = "") -> Table:
    """Without the columns that are empty throughout."""
    every_name = dict.fromkeys(name for record in records for name in record)
    names = [name for name in every_name if any(r.get(name) is not None for r in records)]
    return Table(title, names, [[r.get(name) for name in names] for r in records], caption)
