"""Finding ready-made regional time series or connectivity matrices, one file for each run."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from brant_nipype.datasets import listing
from brant_nipype.datasets.folders import has_images
from brant_nipype.datasets.scans import Scan, ScanKind, Subject, unused_note
from brant_nipype.errors import InputError, TooLargeError
from brant_nipype.io.arrays import EXTENSIONS
from brant_nipype.io.entities import guess_names, to_label
from brant_nipype.io.files import split_extension
from brant_nipype.io.matrices import read_square
from brant_nipype.io.region_series import find_outliers, locate_regions
from brant_nipype.io.sidecars import existing_sidecars
from brant_nipype.io.table_reader.workbooks import is_workbook
from brant_nipype.notes import Code, Note, unnoted
from brant_nipype.settings.inputs import RegionsIn

SERIES, MATRICES = "series", "matrices"
_NOT_DATA = re.compile(
    r"participants|subjects|readme|licen[cs]e|phenotyp|labels|(sub-.*_)?(sessions|scans)\.tsv$",
    re.IGNORECASE,
)
# In a subject's folder, these lie beside the series and matrices.
_COMPANIONS = re.compile(
    r"confounds|^rp_|(^|_)(events|motion|outliers|design|qc|bold|morph|coverage|alff|reho|dseg"
    r"|physio|beh|xfm|mixing|metrics)\.\w+$"
)
_OTHER_FOLDERS = {"anat", "beh", "fmap", "eeg", "ieeg", "meg", "perf", "figures", "log"}
_SUFFIXES = {SERIES: ("_timeseries",), MATRICES: ("_relmat", "_conmat", "_connectivity")}
_FILES_ASKED = 12
_BIDS_NAME = re.compile(r"sub-(?P<label>[^_]+)(?P<entities>(_[a-z]+-[^_]+)+)(_[a-z]+)?")
# As ABIDE, BRANT and DPABI name them.
_SERIES_NAME = re.compile(r"(ROISignals_)?(?P<label>.+?)(_rois_(?P<atlas>\w+)|_ts|_timeseries)?")
_MATRIX_NAME = re.compile(
    r"(ROICorrelation_(?P<fisher>FisherZ_)?)?(?P<label>.+?)(_corr_(?P<stat>[rz])|_relmat)?"
)


def _in_subject_folders(source: Path, wildcard: str | None, layout: str) -> list[Path]:
    """List the tables in a folder's `sub-*` folders, such as XCP-D's."""
    inside = f"sub-*/**/{wildcard or '*'}"
    found = [
        path
        for path in _tables(listing.matches(source, inside))
        if path.parent.name not in _OTHER_FOLDERS and not _COMPANIONS.search(path.name)
    ]
    if named := [path for path in found if path.stem.endswith(_SUFFIXES[layout])]:
        # XCP-D can also save a task's runs joined, which would count each frame twice.
        joined = {re.sub("_(run|dir)-[^_]+", "", p.name) for p in named if "_run-" in p.name}
        joined |= {re.sub("_run-[^_]+", "", p.name) for p in named if "_run-" in p.name}
        return [path for path in named if path.name not in joined]
    # Beside images, a table that does not say what it is holds something else.
    return [] if not wildcard and any(map(has_images, source.glob("sub-*/"))) else found


def _tables(paths: list[Path]) -> list[Path]:
    return [p for p in paths if p.suffix.lower() in EXTENSIONS and not _NOT_DATA.match(p.name)]


def _files(source: Path, wildcard: str | None, layout: str) -> list[Path]:
    if source.is_file():
        found = [source]
    elif listing.is_pattern(source):
        top = listing.top_folder(source)
        found = listing.matches(top, str(source.relative_to(top)))
    else:
        found = _tables(listing.matches(source, wildcard or "*"))
        if not (wildcard and found):
            found = _in_subject_folders(source, wildcard, layout) or found
    found = _tables(found)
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
    """Tell series from matrices by the first table that can be read; None if there is none."""
    for path in _files(source, wildcard, SERIES)[:3]:
        try:
            with unnoted():
                if _is_matrix(path):
                    return MATRICES
                return SERIES if locate_regions(path)[1][1] > 1 else None
        except TooLargeError:
            raise
        except InputError:
            continue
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


def _with_place(entities: str, folders: Sequence[str], stem: str) -> str:
    """Add the session that a file's folders give, and the run number in its name."""
    sessions = [f"_ses-{to_label(name[4:])}" for name in folders if name.startswith("ses-")]
    if run := re.search(r"(?<![a-z])run[-_]?(\d+)", stem, re.IGNORECASE):
        entities = entities.replace("_seg-", f"_run-{int(run[1])}_seg-")
    return "".join(sessions[:1]) + entities


def find_tables(source: Path, wildcard: str | None, layout: str) -> dict[str, list[Scan]]:
    """By subject."""
    runs, root, owners = defaultdict(list), listing.top_folder(source), dict[str, Path]()
    paths, is_matrix = _files(source, wildcard, layout), layout == MATRICES
    # Each subject's folder may hold a file of the same name, such as connectome.csv.
    by_folder = len(paths) > 1 and len({path.name for path in paths}) == 1
    folders = dict(zip(paths, guess_names(paths), strict=True)) if by_folder else {}
    for path in paths:
        stem = split_extension(path)[0]
        label, entities = (_matrix_names if is_matrix else _series_names)(stem)
        label = to_label(folders[path][0]) if by_folder else label
        above = path.relative_to(root).parts[:-1] if path.is_relative_to(root) else ()
        if above and above[0].startswith("sub-") and not _BIDS_NAME.fullmatch(stem):
            label, entities = to_label(above[0]), _with_place(entities, above, stem)
        name = f"sub-{label}/func/sub-{label}{entities}"
        if not label or owners.setdefault(name, path) != path:
            raise InputError(
                f"{path}: its name does not tell it from {owners.get(name, 'other subjects')}. "
                "Name each file after its subject, or choose among them with bold under [input]."
            )
        sidecars, outliers = existing_sidecars(path), None if is_matrix else find_outliers(path)
        runs[label].append(
            Scan(
                root,
                path,
                sidecars,
                name=name,
                user_files=(("outliers_file", outliers),) if outliers else (),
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
        if path.suffix.lower() in EXTENSIONS
        and not _NOT_DATA.match(path.name)
        and not (folder != source and _COMPANIONS.search(path.name))
    )
    if source.is_file() or not (others := sorted(set(beside) - used)):
        return []
    if wildcard or listing.is_pattern(source):
        return [unused_note(others, f"only '{wildcard or source.name}' is read")]
    return [unused_note(others, "they are another format or kind of the same data")]


def _regions_by_sizes(runs: dict[str, list[Scan]]) -> RegionsIn:
    """Return where a study's files have their regions, if only their sizes tell.

    Runs differ in length, but not in their number of regions. A few files are read, whoever is
    asked for. If any of them can tell by itself, each file is left to do so.
    """
    scans = [scan for label in sorted(runs) for scan in runs[label]]
    scans = [scan for scan in scans if _atlas_of(scan) == _atlas_of(scans[0])]
    shapes = []
    for scan in scans[:: math.ceil(len(scans) / _FILES_ASKED)]:
        with suppress(InputError), unnoted():
            found, shape = locate_regions(scan.path)
            if found != "auto":
                return "auto"
            shapes.append(shape)
    rows_differ, columns_differ = (len({shape[axis] for shape in shapes}) > 1 for axis in (0, 1))
    if rows_differ == columns_differ:
        return "auto"
    # One file that lacks a region must not turn a whole study on its side.
    is_plausible = all(n_rows < n_columns for n_rows, n_columns in shapes)
    return "columns" if rows_differ else "rows" if is_plausible else "auto"


def _atlas_of(scan: Scan) -> str:
    return scan.output_entities.get("seg") or scan.output_entities.get("atlas", "")


def as_subjects(
    runs: dict[str, list[Scan]], labels: Sequence[str], asks_others: bool = False
) -> list[Subject]:
    """Return these subjects. With `asks_others`, the files' sizes may say which axis is time."""
    regions_in = _regions_by_sizes(runs) if asks_others else "auto"
    text = (
        "The study's tables differ in their numbers of columns but not of rows, so each row is "
        'read as a region. Set regions_in under [input] to "columns" or "rows".'
    )
    return [
        Subject(
            label,
            runs=tuple(replace(scan, regions_in=regions_in) for scan in runs[label]),
            source=str(runs[label][0].path),
            notes=(Note(text, Code.REGIONS_IN_ROWS),) if regions_in == "rows" else (),
        )
        for label in labels
    ]
