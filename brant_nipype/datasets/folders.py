"""Finding scans in BRANT-style subject folders, where a wildcard picks the files in each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from brant_nipype.datasets.listing import matches
from brant_nipype.datasets.scans import Scan, Subject, run_name, t1w_name, unused_note
from brant_nipype.datasets.surfaces import (
    is_surface_series,
    series_in,
    surface_scan,
    with_surface_advice,
)
from brant_nipype.errors import InputError, format_list
from brant_nipype.io.echoes import echo_times
from brant_nipype.io.files import split_extension
from brant_nipype.io.images import open_image
from brant_nipype.io.sidecars import existing_sidecars, read_sidecar
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings

_EXTENSIONS = (".nii", ".nii.gz", ".img", ".img.gz")
_FEWEST_PARTS = 3
_ECHO = re.compile(r"(echo[-_]?|(?<![a-z0-9])e)[0-9]+(?![a-z])", re.IGNORECASE)
_T1W_WORDS = re.compile(r"(?<![a-z])t1|mprage|spgr|bravo|anat|struct|highres", re.IGNORECASE)


def images_in(folder: Path, pattern: str = "**/*") -> list[Path]:
    """An Analyze pair is named by its .img file, whichever of the two matched."""
    paths = (
        p.with_name(re.sub(r"\.hdr(?=(\.gz)?$)", ".img", p.name)) for p in matches(folder, pattern)
    )
    images = (p for p in paths if split_extension(p)[1].lower() in _EXTENSIONS and not p.is_dir())
    return list(dict.fromkeys(images))


def has_images(folder: Path) -> bool:
    return any(
        split_extension(path)[1].lower() in _EXTENSIONS or is_surface_series(path)
        for path in folder.rglob("*.*")
    )


def has_volumes(folder: Path, pattern: str | None) -> bool:
    """Return whether a folder holds a run of volumes, or a damaged file that may be one."""
    try:
        return bool(split_runs(images_in(folder, pattern or "**/*"))[0])
    except InputError:
        return True


def split_runs(paths: Iterable[Path]) -> tuple[list[list[Path]], list[Path]]:
    """The runs, each a 4D file or 3D files that differ only in their numbers; and what is left."""
    families = defaultdict(list)
    for path in paths:
        families[path.parent, re.sub(r"[0-9]+", "#", path.name)].append(path)
    runs, singles = [], []
    for family in families.values():
        if open_image(family[0]).n_frames > 1:
            runs += [[path] for path in family]
        elif len(family) >= _FEWEST_PARTS:
            runs += _by_series(family)
        else:
            singles += family
    return runs, singles


def _by_series(family: Sequence[Path]) -> list[list[Path]]:
    """Split numbered 3D files into series.

    In `f-0004-00012`, a number that many files share is a series, not a volume.
    """
    numbers = [re.findall(r"[0-9]+", path.name) for path in family]
    counts = [len(set(column)) for column in zip(*numbers, strict=True)]
    counter = counts.index(max(counts))
    series = defaultdict(list)
    for path, name_numbers in zip(family, numbers, strict=True):
        series[tuple(name_numbers[:counter])].append(path)
    # A number that changes every few volumes is a clock's minutes.
    return list(series.values()) if _counts_restart(series.values(), counter) else [list(family)]


def _counts_restart(series: Iterable[Sequence[Path]], counter: int) -> bool:
    return len({re.findall(r"[0-9]+", paths[0].name)[counter] for paths in series}) == 1


def missing_volume(parts: Sequence[Path]) -> str | None:
    """The file before a gap, in files that otherwise count up by ones."""
    numbers = [[int(n) for n in re.findall(r"[0-9]+", path.name)] for path in parts]
    for column in zip(*numbers, strict=True):
        steps = [after - before for before, after in pairwise(column)]
        if steps.count(1) > 0.8 * len(steps) and max(steps) > 1:
            return parts[next(i for i, step in enumerate(steps) if step > 1)].name
    return None


def make_scan(root: Path, files: Sequence[Path], name: str) -> Scan:
    """Return the scan of one 4D file, or of numbered 3D files with none missing."""
    sidecars = existing_sidecars(files[0])
    if len(files) > 1 and (before := missing_volume(files)):
        raise InputError(f"{files[0].parent}: a volume is missing after {before}. Put it back.")
    return Scan(root, files[0], sidecars, name, tuple(files) if len(files) > 1 else ())


def _some(paths: Sequence[Path], folder: Path) -> str:
    return format_list(
        (str(p.relative_to(folder)) if p.is_relative_to(folder) else p.name for p in paths), 4
    )


def find_runs(folder: Path, pattern: str | None) -> list[list[Path]]:
    runs, singles = split_runs(images_in(folder, pattern or "**/*"))
    if pattern and not runs:
        found = f"only single volumes ({_some(singles, folder)})" if singles else "no image"
        raise InputError(f"{folder}: '{pattern}' matches {found}. Correct bold under [input].")
    if len(group_echoes(runs)) > 1 and not pattern:
        raise InputError(
            f"{folder}: it holds {len(runs)} series ({_some([run[0] for run in runs], folder)}). "
            "Say which to take with a wildcard: bold under [input]."
        )
    return runs


def group_echoes(series: Sequence[list[Path]]) -> list[list[list[Path]]]:
    """Group the series into runs: 4D files whose names differ only in the echo are one run."""
    families = defaultdict(list)
    for files in series:
        path, is_whole = files[0], len(files) == 1
        families[path.with_name(_ECHO.sub("#", path.name)) if is_whole else path].append(files)
    runs = []
    for family in families.values():
        paths = [files[0] for files in family]
        # A bare `e2` may also be a second exam, so the sidecars have to bear it out.
        is_run = len(paths) == 1 or "echo" in paths[0].name.lower() or _differ_in_echo_time(paths)
        runs += [family] if is_run else [[files] for files in family]
    return runs


def _differ_in_echo_time(paths: Sequence[Path]) -> bool:
    with suppress(InputError):
        return bool(echo_times(paths, list(map(read_sidecar, paths))))
    return False


def make_run(root: Path, echoes: Sequence[Sequence[Path]], name: str) -> list[Scan]:
    """Return the scan of a run, or one for each of its echoes."""
    names = [f"{name}_echo-{n}" for n in range(1, len(echoes) + 1)] if echoes[1:] else [name]
    return [make_scan(root, files, name) for files, name in zip(echoes, names, strict=True)]


def choose_t1w(folder: Path, candidates: Sequence[Path]) -> Path | None:
    """dcm2nii leaves a reoriented and a cropped copy beside the image. The cropped one is taken."""
    stems = {re.sub(r"^c?o|_Crop_\d+$", "", split_extension(path)[0]) for path in candidates}
    cropped = [path for path in candidates if re.search(r"^co|_Crop_", path.name)]
    if len(stems) == 1 and len(cropped) == 1:
        return cropped[0]
    if len(candidates) > 1:
        raise InputError(
            f"{folder}: {len(candidates)} files could be its T1w image "
            f"({_some(candidates, folder)}). Keep one, or say which with t1w under [input]."
        )
    return candidates[0] if candidates else None


def _find_t1w(folder: Path, pattern: str | None) -> Path | None:
    if pattern:
        return choose_t1w(folder, images_in(folder, pattern))
    named = [p for p in images_in(folder) if _T1W_WORDS.search(str(p.relative_to(folder)))]
    return choose_t1w(folder, split_runs(named)[1])


def motion_file(run: Scan, pattern: str) -> Path | None:
    """SPM names it after the run as it was before realignment, which later prefixes lengthen."""
    found = matches(run.path.parent, pattern)
    stem = split_extension(run.path)[0]
    named = [path for path in found if stem.endswith(path.stem.removeprefix("rp_"))]
    if len(named or found) > 1:
        raise InputError(
            f"{run.path}: {len(found)} files could hold its motion "
            f"({_some(found, run.path.parent)}). Say which with motion under [input]."
        )
    return next(iter(named or found), None)


def find_subject(root: Path, label: str, folders: Sequence[Path], settings: Settings) -> Subject:
    """Find a subject's BOLD runs, T1w image and diffusion series in its folders."""
    options, notes = settings.input, []
    realigned = bool(options.space) or "realign" in settings.skip
    series = [path for folder in folders if options.dwi for path in images_in(folder, options.dwi)]
    dwi = [
        make_scan(root, [p], f"sub-{label}/dwi/sub-{label}_run-{n}")
        for n, p in enumerate(series, 1)
    ]
    files = [
        run for folder in folders if settings.uses_bold for run in find_runs(folder, options.bold)
    ]
    grouped = [make_run(root, e, run_name(label, n)) for n, e in enumerate(group_echoes(files), 1)]
    runs = [scan for echoes in grouped for scan in echoes]
    if len(grouped) > 1:
        names = _some([echoes[0].path for echoes in grouped], root)
        notes.append(Note(f"Its {len(grouped)} runs are, in order: {names}.", Code.RUN_ORDER))
    if options.bold and (others := _other_series(folders, [*files, series])):
        notes.append(unused_note(others, f"bold under [input] is '{options.bold}'"))
    if realigned:
        runs = [replace(r, realigned=True, motion=motion_file(r, options.motion)) for r in runs]
    else:
        texts = [text for run in runs for text in _realigned_note(run, options.motion)]
        notes += [Note(text, Code.ALREADY_PROCESSED) for text in texts]
    t1w = None
    if not options.space and "anatomy" not in settings.skip:
        t1w = next(filter(None, (_find_t1w(folder, options.t1w) for folder in folders)), None)
    anatomy = (Scan(root, t1w, name=t1w_name(label)),) if t1w else ()
    subject = Subject(label, anatomy, tuple(runs), notes=tuple(notes), dwi=tuple(dwi))
    if options.bold or not settings.uses_bold:
        return subject
    return with_surface_advice(subject, (p for folder in folders for p in matches(folder, "**/*")))


def find_surface_subject(
    root: Path, label: str, folders: Sequence[Path], settings: Settings
) -> Subject:
    """Find a subject's CIFTI runs, or pairs of GIFTI files, in its folders."""
    options, runs = settings.input, list[list[Path]]()
    for folder in folders:
        runs += (found := series_in(folder, options.bold))
        if options.bold and not found:
            raise InputError(
                f"{folder}: '{options.bold}' matches no series on a surface. Correct bold under "
                "[input]."
            )
        if len(found) > 1 and not options.bold:
            raise InputError(
                f"{folder}: it holds {len(found)} series ({_some([f[0] for f in found], folder)}). "
                "Say which to take with a wildcard: bold under [input]."
            )
    scans = [surface_scan(root, files, run_name(label, n)) for n, files in enumerate(runs, 1)]
    scans = [replace(scan, motion=motion_file(scan, options.motion)) for scan in scans]
    order = f"Its {len(runs)} runs are, in order: {_some([files[0] for files in runs], root)}."
    notes = (Note(order, Code.RUN_ORDER),) if len(runs) > 1 else ()
    return Subject(label, runs=tuple(scans), notes=notes)


def _other_series(folders: Sequence[Path], used: Sequence[Sequence[Path]]) -> list[Path]:
    """List the first file of each series in these folders that is not among those used."""
    taken = {path for files in used for path in files}
    with suppress(InputError):  # A damaged file that nobody asked for is no fault.
        others = (path for folder in folders for path in images_in(folder) if path not in taken)
        return [files[0] for files in split_runs(others)[0]]
    return []


def _realigned_note(run: Scan, pattern: str) -> list[str]:
    """Realigning twice would find no motion, and regress none."""
    with suppress(InputError):
        if path := motion_file(run, pattern):
            before = path.stem.removeprefix("rp_")
            if split_extension(run.path)[0].endswith(before) and not run.path.name.startswith(
                before
            ):
                return [
                    f"{run.path.name}: It seems to be realigned already, so its motion will be "
                    f'understated. To use {path.name}, set space under [input], or skip "realign".'
                ]
    return []
