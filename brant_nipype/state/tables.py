"""The tables of an output folder that have a row for each participant, and that launches share."""

from collections.abc import Sequence
from pathlib import Path

from brant_nipype.io.tables import read_tsv_rows, write_table

STATUS_COLUMNS = ("participant_id", "status", "reason", "notes", "log")


def update_status(out_dir: Path, rows: Sequence[Sequence[str]]) -> None:
    """Replace these participants' rows of `status.tsv`."""
    _update_rows(out_dir / "status.tsv", STATUS_COLUMNS, rows)


def update_sources(out_dir: Path, rows: Sequence[Sequence[str]]) -> None:
    """Record which folder each participant's label was made from."""
    _update_rows(out_dir / "sourcedata" / "subjects.tsv", ("participant_id", "source"), rows)


def read_sources(out_dir: Path) -> dict[str, str]:
    """Read which folder each participant's label was made from."""
    path = out_dir / "sourcedata" / "subjects.tsv"
    return {row[0]: row[-1] for row in read_tsv_rows(path)[1:]} if path.is_file() else {}


def _update_rows(path: Path, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    earlier = read_tsv_rows(path)[1:] if path.is_file() and path.stat().st_size else []
    by_subject = {row[0]: row for row in (*earlier, *rows)}
    write_table(path, columns, [by_subject[subject] for subject in sorted(by_subject)])
