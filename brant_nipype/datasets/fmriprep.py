"""Finding the runs that fMRIPrep, or another BIDS application, has put in a standard space."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from brant_nipype.core.denoising.nuisance import TISSUE_COLUMNS
from brant_nipype.datasets.scans import Scan, Subject, unused_note
from brant_nipype.datasets.surfaces import (
    is_surface_series,
    only_surfaces,
    pair_hemispheres,
    run_and_space,
    surface_scan,
    unused_surfaces,
    with_own_anatomy,
)
from brant_nipype.errors import InputError, suggest
from brant_nipype.io.entities import inherited
from brant_nipype.io.frame_tables import FrameTable
from brant_nipype.io.sidecars import existing_sidecars
from brant_nipype.io.spaces import is_mni
from brant_nipype.io.surface_templates import FSLR, NATIVE, is_surface_space
from brant_nipype.notes import Code, Note, unnoted

# Before version 1.2: RUN_bold_space-X_preproc. Since: RUN_space-X[_res-2]_desc-preproc_bold.
_RUN = re.compile(
    r"(?P<run>sub-.+?)(?P<old>_bold)?_space-(?P<space>[^_]+(_(cohort|res)-[^_]+)*)"
    r"(?(old)_preproc|(_desc-preproc)?_bold)\.nii(\.gz)?"
)
_ECHO = re.compile("_echo-[0-9]+")
_CONFOUNDS = ("desc-confounds_timeseries", "desc-confounds_regressors", "bold_confounds")
_MASKS = ("space-{}_desc-brain_mask", "bold_space-{}_brainmask")
# What XCP-D writes, and no analysis starts from.
_POSTPROCESSED = re.compile(
    r"_desc-(denoised|interpolated|residual)|_boldmap|_stat-|\.p[a-z]+\.nii"
)
_DERIVED = re.compile("_desc-(?!preproc)")  # Such as ABCD's filtered and joined runs.
_NATIVE_SPACES = ("T1w", "T2w", "anat", "func", "run", "boldref", "sbref", "orig", "individual")
_USUAL_SPACE = "MNI152NLin2009cAsym"

Runs = dict[str, list[tuple[Path, str]]]  # By space: each run's file, and its name.


def _functional_files(folder: Path) -> list[Path]:
    return sorted([*folder.glob("func/sub-*"), *folder.glob("ses-*/func/sub-*")])


def is_unprocessed(path: Path) -> bool:
    """Return whether a functional image is anything but a result of XCP-D's postprocessing."""
    return not _POSTPROCESSED.search(path.name)


def is_derivative(root: Path) -> bool:
    marks = re.compile(
        r"_space-|_desc-preproc_|_bold_preproc|_desc-confounds_|_bold_confounds|_xfm\.|_boldref\."
    )
    folders = (folder for folder in root.glob("sub-*") if folder.is_dir())
    names = [path.name for folder in folders for path in _functional_files(folder)]
    raw = (name for name in names if re.search(r"_bold\.nii", name) and not marks.search(name))
    return any(map(marks.search, names)) and not any(raw)


def _fitting(spaces: Iterable[str], wanted: str) -> list[str]:
    return [space for space in spaces if set(wanted.split(":")) <= set(space.split("_"))]


def _choose_space(root: Path, spaces: Iterable[str], wanted: str | None) -> str | None:
    """Return the output space to read: the one asked for, or else a standard one.

    It is one for the whole study, so that it does not depend on who is asked for.
    """
    known = {space.replace("_", ":"): space for space in sorted(spaces)}
    if wanted and known:
        if not (fitting := _fitting(known.values(), wanted)):
            raise InputError(f"{root}: it has no run in space '{wanted}'. {suggest(wanted, known)}")
        return fitting[0]
    standard = [name for name in known if name.split(":")[0] not in _NATIVE_SPACES]
    standard.sort(key=lambda name: (not name.startswith(_USUAL_SPACE), not is_mni(name)))
    return known[standard[0]] if standard else None


def find_subjects(root: Path, labels: Sequence[str], wanted_space: str | None) -> list[Subject]:
    """Take the volumes; or the surfaces, if one is asked for or there is no standard volume."""
    volumes: dict[str, Runs] = defaultdict(lambda: defaultdict(list))
    surfaces: dict[str, Runs] = defaultdict(lambda: defaultdict(list))
    for folder in root.glob("sub-*/"):
        for path in _functional_files(folder):
            if match := _RUN.fullmatch(path.name):
                volumes[folder.name[4:]][match["space"]].append((path, match["run"]))
            elif (
                is_surface_series(path) and is_unprocessed(path) and not _DERIVED.search(path.name)
            ):
                run, space = run_and_space(path)
                surfaces[folder.name[4:]][space].append((path, run))
    of_volumes, of_surfaces = (
        {space for by_space in runs.values() for space in by_space} for runs in (volumes, surfaces)
    )
    if (surface := _choose_surface(root, of_surfaces, of_volumes, wanted_space)) is not None:
        return [_subject(root, label, surfaces[label], surface, True, True) for label in labels]
    chosen, subjects = _choose_space(root, of_volumes, wanted_space), []
    is_resolution_set = "res-" in (wanted_space or "")
    for label in labels:
        subject = _subject(root, label, volumes[label], chosen, is_resolution_set)
        if surfaces[label]:
            best = min(surfaces[label], key=_surface_preference)
            subject = unused_surfaces(subject, best.replace("_", ":") or FSLR)
        subjects.append(subject)
    return subjects


def _choose_surface(
    root: Path, surfaces: Collection[str], volumes: Collection[str], wanted: str | None
) -> str | None:
    """Return the surface to read; "" for files whose names give none; None to read volumes."""
    if not surfaces:
        return None
    if not wanted:
        has_volumes = _choose_space(root, volumes, None)
        return None if has_volumes else min(surfaces, key=_surface_preference)
    if _fitting(volumes, wanted):
        return None
    if fitting := _fitting(surfaces, wanted):
        return min(fitting, key=lambda s: (s.replace("_", ":") != wanted, _surface_preference(s)))
    if "" in surfaces and (is_surface_space(wanted) or not volumes):
        return ""
    return _choose_space(root, {*volumes, *surfaces} - {""}, wanted)  # That lists them all.


def _surface_preference(space: str) -> tuple[bool, bool, bool, str]:
    """CIFTI comes first, for its subcortex; and fsaverage5 before the larger meshes."""
    is_usual = space in ("", f"{FSLR}_den-91k", "fsaverage5", "fsaverage_den-10k")
    return space == NATIVE, not is_usual, not space.startswith(FSLR) and bool(space), space


def _without_resolution(space: str) -> str:
    return re.sub("_res-[^_]+", "", space)


def _subject(
    root: Path,
    label: str,
    runs: Mapping[str, list[tuple[Path, str]]],
    space: str | None,
    is_resolution_set: bool,
    on_surface: bool = False,
) -> Subject:
    """Take each run in the study's space: at its resolution, or else at one that the run has."""
    folder, chosen = root / f"sub-{label}", dict[str, tuple[Path, str]]()
    for name in sorted(runs, key=lambda name: (name != space, name)):
        is_alike = _without_resolution(name) == _without_resolution(space or "")
        if name == space or (is_alike and not is_resolution_set):
            for path, run in runs[name]:
                chosen.setdefault(run, (path, name))
    if not chosen:
        return Subject(label, problems=_why_no_run(folder, space, on_surface))
    notes = []
    combined = {run for run in chosen if not _ECHO.search(run)}
    echoes = {run for found in runs.values() for _, run in found if _ECHO.sub("", run) in combined}
    echoes -= combined
    chosen = {run: found for run, found in chosen.items() if run not in echoes}
    paths = [path for path in _functional_files(folder) if _is_echo_of(path, combined)]
    if paths:
        notes.append(unused_note(paths, "fMRIPrep has combined these echoes"))
    if len(runs) > 1:
        used = ", ".join(dict.fromkeys(name for _, name in chosen.values()))
        text = f"Of its {len(runs)} spaces, {used} is used; see space under [input]."
        notes.append(Note(text, Code.SPACE_CHOSEN))
    if lost := [
        path for found in runs.values() for path, run in found if run not in {*chosen, *echoes}
    ]:
        notes.append(unused_note(lost, f"these runs are not in {space}"))
    scans, counts = [], Counter(_ECHO.sub("", run) for run in chosen)
    for run, (path, name) in chosen.items():
        if on_surface:
            scan = _surface_scan(root, [p for p, of in runs[name] if of == run], run, name)
        else:
            scan = _scan(root, path, run, name)
        if counts[_ECHO.sub("", run)] > 1:
            problem = (
                f"{path}: the echoes of this multi-echo run were preprocessed one by one. Give "
                "their combination, which fMRIPrep writes unless --echo-idx is set; or the raw run."
            )
            scan = replace(scan, problem=problem)
        elif _ECHO.search(run):
            text = "It is the run's only image in this space, and is used as the whole run."
            notes.append(Note(text, Code.MULTI_ECHO, path.name))
            scan = replace(scan, name=_ECHO.sub("", scan.name))
        scans.append(scan)
    return Subject(label, runs=tuple(sorted(scans, key=lambda s: s.path)), notes=tuple(notes))


def _is_echo_of(path: Path, runs: Collection[str]) -> bool:
    """Return whether a file is one echo of these runs, as --me-output-echos writes them."""
    match = re.fullmatch(r"(.+?)(_space-.+?)?(_desc-preproc)?_bold\.nii(\.gz)?", path.name)
    return bool(match and _ECHO.search(match[1]) and _ECHO.sub("", match[1]) in runs)


def _why_no_run(folder: Path, space: str | None, on_surface: bool) -> tuple[str, ...]:
    """Return the error for a subject that has functional files, but no run in the study's space."""
    if not (paths := _functional_files(folder)):
        return ()
    series = [
        path for path in paths if re.search(r"_(bold|preproc)\.(dtseries|nii|func)", path.name)
    ]
    if series and not any(map(is_unprocessed, series)):
        return (
            f"{folder}: its images are already denoised, as XCP-D's are, and it has no region "
            "series. Give fMRIPrep's folder, or run XCP-D with --atlases.",
        )
    if not series and any("_boldref." in path.name for path in paths):
        return (
            f"{folder}: it has reference images but no preprocessed run, as after fMRIPrep's "
            "--level minimal or resampling. Run fMRIPrep with --level full.",
        )
    if on_surface:
        name = (space or "").replace("_", ":") or "CIFTI or GIFTI"
        return (
            f"{folder}: it has no run in {name}, as the others have. Run fMRIPrep for it with "
            "their --cifti-output or --output-spaces.",
        )
    if series and all(map(is_surface_series, series)):
        return (only_surfaces(series[0]),)
    return (
        f"{folder}: it has no preprocessed run in {space or 'a standard space'}. "
        f"Run fMRIPrep with --output-spaces {(space or _USUAL_SPACE).replace('_', ':')}.",
    )


def _beside(path: Path, run: str, endings: Iterable[str], extensions: Sequence[str]) -> Path | None:
    names = (f"{run}_{ending}{extension}" for ending in endings for extension in extensions)
    return next((p for p in map(path.with_name, names) if p.exists() or p.is_symlink()), None)


def _scan(root: Path, path: Path, run: str, space: str) -> Scan:
    scan = Scan(
        root,
        path,
        existing_sidecars(path),
        name=(path.parent.relative_to(root) / run).as_posix(),
        realigned=True,
        space=space.replace("_", ":"),
        mask=_beside(path, run, (name.format(space) for name in _MASKS), (".nii.gz", ".nii")),
    )
    return _with_confounds(scan, run)


def _surface_scan(root: Path, paths: Sequence[Path], run: str, space: str) -> Scan:
    """A run that is there both as CIFTI and as GIFTI is taken as CIFTI."""
    files, *others = sorted(pair_hemispheres(paths), key=lambda files: files[0].suffix == ".gii")
    folder = files[0].parent
    name = (folder.relative_to(root) / run).as_posix()
    scan = surface_scan(root, files, name, space.replace("_", ":"))
    if others and others[0][0].suffix == files[0].suffix:
        problem = f"{files[0]}: {others[0][0].name} is of the same run and space. Move one away."
        return replace(scan, problem=problem)
    above = [place for place in (folder, *folder.parents) if place.is_relative_to(root)][::-1]
    general = (s for at in above for s in inherited(at.glob("[!.]*_bold.json"), f"{run}_bold"))
    scan = replace(scan, sidecars=tuple(dict.fromkeys([*general, *scan.sidecars])))
    return _with_confounds(with_own_anatomy(scan, above[1]), run)


def _with_confounds(scan: Scan, run: str) -> Scan:
    names = (*_CONFOUNDS, *(f"echo-1_{name}" for name in _CONFOUNDS))
    scan = replace(scan, confounds=_beside(scan.path, run, names, (".tsv",)))
    try:
        with unnoted():
            table = FrameTable(scan.confounds, None) if scan.confounds else ()
    except InputError as error:
        return replace(scan, problem=str(error))
    return replace(scan, tissue_columns=tuple(name for name in TISSUE_COLUMNS if name in table))
