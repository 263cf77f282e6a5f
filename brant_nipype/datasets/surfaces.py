"""Finding runs that lie on a surface, in BIDS or plain folders, and the meshes of any such run."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.datasets.listing import matches
from brant_nipype.datasets.run_files import match_run_file
from brant_nipype.datasets.scans import Scan, Subject, SurfaceFiles
from brant_nipype.errors import InputError
from brant_nipype.io.files import split_extension
from brant_nipype.io.hemispheres import count_frames, structures_of
from brant_nipype.io.medial_wall import is_like_fsaverage, whole_cortices
from brant_nipype.io.meshes import is_in_mni, read_meshes, without_hemisphere
from brant_nipype.io.sidecars import existing_sidecars, read_sidecar
from brant_nipype.io.spaces import fetch_surface_template, is_mni
from brant_nipype.io.surface_templates import (
    FSAVERAGE,
    FSLR,
    NATIVE,
    TEMPLATES,
    SurfaceTemplate,
    guess_template,
    is_surface_space,
    template_in,
)
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings

_SERIES = (".dtseries.nii", ".func.gii", ".time.gii")
_FEWEST_FRAMES = 3
_SPACE = re.compile(r"_space-([^_.]+(_(cohort|res|den)-[^_.]+)*)")
_ICA_FIX = re.compile(r"_hp\d+_clean")
_END_OF_RUN = re.compile(r"_(space-|den-|desc-|bold)|\.")


def is_surface_series(path: Path) -> bool:
    return split_extension(path)[1] in _SERIES


def pair_hemispheres(paths: Iterable[Path]) -> list[list[Path]]:
    """Group files into runs: a CIFTI file, or the GIFTI files that differ only in their side."""
    runs = defaultdict(list)
    for path in paths:
        name = without_hemisphere(path.name) if path.suffix == ".gii" else path.name
        runs[path.parent, name].append(path)
    return [sorted(files) for files in runs.values()]


def series_in(folder: Path, pattern: str | None) -> list[list[Path]]:
    """List the runs on a surface that a plain folder holds. Maps have the same extensions."""
    paths = filter(is_surface_series, matches(folder, pattern or "**/*"))
    return pair_hemispheres(path for path in paths if count_frames(path) >= _FEWEST_FRAMES)


def run_and_space(path: Path) -> tuple[str, str]:
    """Split a BIDS name into its run and its space, such as `fsLR_den-91k`; that may be empty."""
    name = re.sub("_hemi-[LR]", "", path.name)
    space = found[1] if (found := _SPACE.search(name)) else ""
    return _END_OF_RUN.split(name)[0], "" if space == "cifti" else space


def surface_scan(root: Path, files: Sequence[Path], name: str, space: str = "") -> Scan:
    """Return the scan of a CIFTI file or a GIFTI pair."""
    path = files[0]
    older = path.with_suffix(".json")  # fMRIPrep once wrote `_bold.dtseries.json`.
    sidecars = (*([older] if older.is_file() else []), *existing_sidecars(path))
    hemispheres = tuple(files) if path.suffix == ".gii" else ()
    surface = SurfaceFiles(hemispheres, is_cleaned=bool(_ICA_FIX.search(path.name)))
    scan = Scan(root, path, sidecars, name, realigned=True, space=space, surface=surface)
    if path.suffix == ".gii" and len(files) == 1:
        problem = f"{path}: the run's other hemisphere is missing. Put its file beside this one."
        return replace(scan, problem=problem)
    return scan


def with_own_anatomy(scan: Scan, folder: Path) -> Scan:
    """Add the meshes and cortex masks that fMRIPrep wrote on the run's mesh, in the T1w's space."""
    assert scan.surface
    spaces = _same_mesh(scan.space)
    meshes = _anatomy(scan, folder, spaces, r"midthickness(\.[LR])?\.surf\.gii")
    masks = _anatomy(scan, folder, spaces, r"desc-cortex_mask\.label\.gii")
    return replace(scan, surface=replace(scan.surface, native_meshes=meshes, cortex_masks=masks))


def _same_mesh(space: str) -> set[str]:
    """Return the names that a space's mesh has in fMRIPrep's anatomical files."""
    if space == NATIVE:
        return {"", NATIVE}
    for template in TEMPLATES:
        names = {template.space, f"{template.family}:den-{template.density}"}
        if space and space in (*names, template.cifti_space):
            return names
    return {space, f"{FSLR}:den-32k"} if space == FSLR else {space} - {""}


def _anatomy(scan: Scan, folder: Path, spaces: set[str], ending: str) -> tuple[Path, ...]:
    """Find a pair of anatomical files: the session's own, or else the participant's first."""
    found = [
        path
        for path in sorted([*folder.glob("anat/sub-*"), *folder.glob("ses-*/anat/sub-*")])
        if re.search(f"_{ending}$", path.name)
        and run_and_space(path)[1].replace("_", ":") in spaces
    ]
    pairs = [pair for pair in pair_hemispheres(found) if len(pair) == 2]
    own = [pair for pair in pairs if pair[0].parents[1] == scan.path.parents[1]]
    return tuple(next(iter(own or pairs), ()))


def _users_meshes(run: Scan, label: str, patterns: Sequence[str]) -> tuple[Path, ...]:
    found: list[Path] = []
    for pattern in patterns:
        name, paths = match_run_file(pattern, run, label)
        if not paths:
            raise InputError(f"{name}: no such file. Correct mesh_files under [input].")
        found += paths
    return tuple(found)


def settle_surface(run: Scan, label: str, settings: Settings) -> Scan:
    """Settle a run's space, meshes and medial wall: the user's, its own, or its template's."""
    surface, grid = run.surface, run.open_surface().grid
    assert surface
    _check_hemispheres(surface.hemispheres)
    meshes = _users_meshes(run, label, settings.input.mesh_files)
    known = grid.with_meshes(partial(read_meshes, meshes, grid.structures)) if meshes else grid
    space, template = _space_of(run, known)
    surface = _with_users(surface, meshes)
    if template:
        surface = _with_template(surface, template, settings, bool(whole_cortices(grid)))
        surface = replace(surface, is_guessed=not run.space and template.family == FSAVERAGE)
    if grid.has_own_meshes:
        surface = replace(surface, carried="mni" if grid.is_in_mni else "native")
    return replace(run, space=space, surface=surface)


def files_for_space(space: str, settings: Settings) -> SurfaceFiles:
    """Return the meshes and medial wall of a named surface, for a run that is not known yet."""
    surface = _with_users(SurfaceFiles(), tuple(map(Path, settings.input.mesh_files)))
    template = next((t for t in TEMPLATES if t.space in _same_mesh(space)), None)
    return _with_template(surface, template, settings, True) if template else surface


def _with_users(surface: SurfaceFiles, meshes: tuple[Path, ...]) -> SurfaceFiles:
    if not meshes:
        return surface
    in_mni = meshes if all(map(is_in_mni, meshes)) else surface.mni_meshes
    return replace(surface, native_meshes=meshes, mni_meshes=in_mni)


def _check_hemispheres(paths: Sequence[Path]) -> None:
    stated = [read_sidecar(path).get("RepetitionTime") for path in paths]
    if stated and None not in stated and stated[0] != stated[1]:
        raise InputError(
            f"{paths[0]}: its RepetitionTime is {stated[0]}, and that of {paths[1].name} is "
            f"{stated[1]}. Give the two hemispheres of one run."
        )


def _space_of(run: Scan, grid: Grayordinates) -> tuple[str, SurfaceTemplate | None]:
    """Return a run's space and template. The vertices settle a missing name or density."""
    if run.space:
        template = template_in(run.space, grid.structures)
    else:
        template = guess_template(grid.structures, run.path)
        is_fsaverage = template and template.family == FSAVERAGE
        if is_fsaverage and grid.has_own_meshes and not is_like_fsaverage(grid):
            template = None
    if template and run.space in ("", template.family):
        return (template.cifti_space if grid.volume else "") or template.space, template
    is_volume = is_mni(run.space) and not is_surface_space(run.space)
    is_known = is_volume or run.space.startswith((FSAVERAGE, FSLR))
    if is_known and not (template and template.space in _same_mesh(run.space)):
        counts = " and ".join(f"{cortex.n_vertices:,}" for cortex in grid.cortices)
        raise InputError(
            f"{run.path}: its hemispheres have {counts or 'no'} vertices, which is no mesh of "
            f"{run.space}. Correct its name, or space under [input]."
        )
    return run.space or NATIVE, template


def _with_template(
    surface: SurfaceFiles, template: SurfaceTemplate, settings: Settings, has_wall: bool
) -> SurfaceFiles:
    """Add those of a template's cached files that the run has none of its own for."""
    if settings.space.download:
        fetch_surface_template(template)
    if has_wall and not surface.cortex_masks:
        surface = replace(surface, cortex_masks=tuple(template.cached_labels()))
    meshes = () if surface.mni_meshes else tuple(template.cached_meshes())
    if template.family != FSAVERAGE:
        return replace(surface, mni_meshes=surface.mni_meshes or meshes)
    is_at_hand = meshes or surface.mni_meshes or template.is_bundled
    return replace(surface, fsaverage_meshes=meshes if is_at_hand else None)


def unused_surfaces(subject: Subject, space: str) -> Subject:
    """Tell a participant whose volumes are used how to have the surface data instead."""
    if not subject.runs:
        return subject
    text = f'Its volumes are used. For its surface data, set space = "{space}" under [input].'
    return replace(subject, notes=(*subject.notes, Note(text, Code.SPACE_CHOSEN)))


def with_surface_advice(subject: Subject, paths: Iterable[Path]) -> Subject:
    """In a study of volumes, point out a participant's series on a surface, if there is one."""
    for path in filter(is_surface_series, paths):
        with suppress(InputError):  # A damaged file that nobody asked for is no fault.
            if count_frames(path) < _FEWEST_FRAMES:
                continue
            if not subject.runs:
                return replace(subject, problems=(*subject.problems, only_surfaces(path)))
            template = guess_template(structures_of(path), path)
            return unused_surfaces(subject, template.family if template else NATIVE)
    return subject


def only_surfaces(path: Path) -> str:
    """Return the error for a participant who has only surface data, in a study of volumes."""
    return (
        f"{path}: it lies on a surface, and the study is of volumes. Give NIfTI volumes, or name "
        "the surface as space under [input]."
    )
