"""Finding ready-made regional time series or connectivity matrices, one file for each run."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from brant_nipype.datasets import listing
from brant_nipype.datasets.scans import Scan, ScanKind, Subject, unused_note
from brant_nipype.errors import InputError
from brant_nipype.io.arrays import EXTENSIONS, read_array
from brant_nipype.io.entities import guess_names, to_label
from brant_nipype.io.files import split_extension
from brant_nipype.io.matrices import read_square
from brant_nipype.io.sidecars import existing_sidecars
from brant_nipype.io.table_reader.workbooks import is_workbook
from brant_nipype.notes import Note

SERIES, MATRICES = "series", "matrices"
_NOT_DATA = re.compile(
    r"participants|subjects|readme|licen[cs]e|phenotyp|labels|(sub-.*_)?(sessions|scans)\.tsv$",
    re.IGNORECASE,
)
_BIDS_NAME = re.compile(r"sub-(?P<label>[^_]+)(?P<entities>(_[a-z]+-[^_]+)+)(_[a-z]+)?")
# As ABIDE, BRANT and DPABI name them.
_SERIES_NAME = re.compile(r"(ROISignals_)?(?P<label>.+?)(_rois_(?P<atlas>\w+)|_ts|_timeseries)?")
_MATRIX_NAME = re.compile(
    r"(ROICorrelation_(?P<fisher>FisherZ_)?)?(?P<label>.+?)(_corr_(?P<stat>[rz])|_relmat)?"
)


def _files(source: Path, wildcard: str | None, layout: str) -> list[Path]:
    if source.is_file():
        found = [source]
    elif listing.is_pattern(source):
        top = listing.top_folder(source)
        found = listing.matches(top, str(source.relative_to(top)))
    else:
        found = listing.matches(source, wildcard or "*")
    found = [p for p in found if p.suffix.lower() in EXTENSIONS and not _NOT_DATA.match(p.name)]
    # Beside other tables, a workbook is likelier to be about the people.
    found = [p for p in found if not is_workbook(p)] or [p for p in found if p.name[0] != "~"]
    dpabis = "ROISignals_" if layout == SERIES else "ROICorrelation_"
    found = [path for path in found if path.name.startswith(dpabis)] or found
    found.sort(key=lambda path: EXTENSIONS.index(path.suffix.lower()), reverse=True)
    return sorted({path.with_suffix(""): path for path in found}.values())  # One format of each.


def _is_matrix(path: Path) -> bool:
    """Series can be square too, but do not have one value all along the diagonal."""
    with suppress(InputError):
        matrix = np.nan_to_num(read_square(path)[1], posinf=0, neginf=0)
        diagonal = np.diag(matrix)
        return (
            np.allclose(matrix, matrix.T) or np.isclose(diagonal, np.median(diagonal)).mean() > 0.5
        )
    return False


def guess_layout(source: Path, wildcard: str | None) -> str | None:
    for path in _files(source, wildcard, SERIES)[:3]:
        if _is_matrix(path):
            return MATRICES
        with suppress(InputError):
            return SERIES if read_array(path)[1].shape[1] > 1 else None
    return None


def _series_names(stem: str) -> tuple[str, str]:
    if bids := _BIDS_NAME.fullmatch(stem):
        return to_label(bids["label"]), re.sub("_stat-[^_]+", "", bids["entities"])
    other = _SERIES_NAME.fullmatch(stem)
    assert other
    return to_label(other["label"]), f"_task-rest_seg-{to_label(other['atlas'] or 'regions')}"


def _matrix_names(stem: str) -> tuple[str, str]:
    """Return the subject's label and the BIDS entities that a matrix's file name gives."""
    if bids := _BIDS_NAME.fullmatch(stem):
        ending = "" if "_stat-" in stem else "_stat-given"
        return to_label(bids["label"]), bids["entities"] + ending
    other = _MATRIX_NAME.fullmatch(stem)
    assert other
    stat = "z" if other["fisher"] else other["stat"] or "given"
    return to_label(other["label"]), f"_seg-regions_stat-{stat}"


def find_tables(source: Path, wildcard: str | None, layout: str) -> dict[str, list[Scan]]:
    """By subject."""
    runs, root, owners = defaultdict(list), listing.top_folder(source), dict[str, Path]()
    paths, is_matrix = _files(source, wildcard, layout), layout == MATRICES
    # Each subject's folder may hold a file of the same name, such as connectome.csv.
    by_folder = len(paths) > 1 and len({path.name for path in paths}) == 1
    folders = dict(zip(paths, guess_names(paths), strict=True)) if by_folder else {}
    for path in paths:
        label, entities = (_matrix_names if is_matrix else _series_names)(split_extension(path)[0])
        label = to_label(folders[path][0]) if by_folder else label
        name = f"sub-{label}/func/sub-{label}{entities}"
        if not label or owners.setdefault(name, path) != path:
            raise InputError(
                f"{path}: its name does not tell it from {owners.get(name, 'other subjects')}. "
                "Name each file after its subject."
            )
        sidecars = existing_sidecars(path)
        runs[label].append(
            Scan(
                root,
                path,
                sidecars,
                name=name,
                kind=ScanKind.MATRIX if is_matrix else ScanKind.SERIES,
            )
        )
    if not runs:
        kind = MATRICES if is_matrix else "region series"
        raise InputError(f"{source}: it holds no {kind} ({', '.join(EXTENSIONS)}). Check it.")
    return dict(runs)


def unused_tables(source: Path, runs: dict[str, list[Scan]], wildcard: str | None) -> list[Note]:
    """Name the tables beside those that are used."""
    used = {scan.path for scans in runs.values() for scan in scans}
    beside = (
        path
        for folder in {path.parent for path in used}
        for path in listing.matches(folder, "*")
        if path.suffix.lower() in EXTENSIONS and not _NOT_DATA.match(path.name)
    )
    if source.is_file() or not (others := sorted(set(beside) - used)):
        return []
    if wildcard or listing.is_pattern(source):
        return [unused_note(others, f"only '{wildcard or source.name}' is read")]
    return [unused_note(others, "they are another format or kind of the same data")]


def as_subjects(runs: dict[str, list[Scan]], labels: Sequence[str]) -> list[Subject]:
    return [Subject(n, runs=tuple(runs[n]), source=str(runs[n][0].path)) for n in labels]
