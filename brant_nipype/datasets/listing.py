"""Listing each subject's folder and label, from a folder, a list file or a glob."""

import glob
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path, PureWindowsPath

from brant_nipype.datasets.scans import natural_order
from brant_nipype.errors import InputError, NameClashError
from brant_nipype.home import expand_user
from brant_nipype.io.archives import is_archive, strip_archive_extension
from brant_nipype.io.entities import to_label
from brant_nipype.io.files import absolute
from brant_nipype.io.table_reader.rows import is_comment
from brant_nipype.io.table_reader.workbooks import is_workbook, read_sheet
from brant_nipype.text import read_text

_NOT_SUBJECTS = ("derivatives", "__MACOSX")


def is_pattern(source: Path) -> bool:
    return not source.exists() and glob.has_magic(str(source))


def top_folder(source: Path) -> Path:
    """The folder that the input is, or lies in."""
    return next(folder for folder in (source, *source.parents) if folder.is_dir())


def matches(folder: Path, pattern: str) -> list[Path]:
    """The folder's own name is never taken as a pattern. Hidden files are left out."""
    found = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted((absolute(folder / name) for name in found), key=natural_order)


def children(folder: Path, ours: Collection[Path] = ()) -> list[Path]:
    """The folders and archives in it that could be subjects."""
    return _places((p for p in matches(folder, "*") if p.name not in _NOT_SUBJECTS), ours)


def _places(paths: Iterable[Path], ours: Collection[Path]) -> list[Path]:
    return [path for path in paths if (path.is_dir() or is_archive(path)) and path not in ours]


def expand(pattern: Path, ours: Collection[Path]) -> list[Path]:
    top = top_folder(pattern)
    if not (found := _places(matches(top, str(pattern.relative_to(top))), ours)):
        raise InputError(f"{pattern}: no folder matches this. Check the pattern.")
    return found


def read_list(path: Path) -> list[Path]:
    """A folder on each line, absolute or relative to the list."""
    folders = []
    lines = map("".join, read_sheet(path)) if is_workbook(path) else read_text(path).splitlines()
    for line in (line.strip().strip("\"'") for line in lines):
        if not line or is_comment(line):
            continue
        folder = absolute(path.parent / expand_user(line))
        if (
            any(len(part.encode()) > 255 for part in folder.parts)
            or len(line) > 1000
            or not _places([folder], ())
        ):
            fix = "It is a Windows path; rewrite" if PureWindowsPath(line).drive else "Correct"
            raise InputError(
                f"{path}: it lists '{line[:200]}', which is no folder. {fix} that line."
            )
        folders.append(folder)
    if not folders:
        raise InputError(f"{path}: the list is empty. Give a subject's folder on each line.")
    return folders


def label_folders(folders: Iterable[Path], id_index: int) -> dict[str, list[Path]]:
    """Several folders are one subject's only if they lie in the same folder that names it."""
    by_label: dict[str, list[Path]] = defaultdict(list)
    namers: dict[str, Path] = {}
    for folder in dict.fromkeys(folders):
        namer = (folder, *folder.parents)[min(id_index - 1, len(folder.parents))]
        label = to_label(strip_archive_extension(namer.name) if namer.is_file() else namer.name)
        if not label:
            raise InputError(f"{folder}: id_index {id_index} gives it no name. Lower id_index.")
        if namers.setdefault(label, namer) != namer:
            raise NameClashError(
                f"{namers[label]} and {namer} would both be sub-{label}. Rename one, or set "
                "id_index under [input] to the folder that names the subject."
            )
        by_label[label].append(folder)
    if len(by_label) == 1 and len(by_label[label]) > 1:
        raise InputError(
            f"{namer}: with id_index {id_index}, all {len(by_label[label])} folders would be one "
            "subject. Lower it; or if they are one, give this folder and a wildcard for bold."
        )
    return by_label
