"""Finding runs that lie on a surface, in BIDS or plain folders, and the meshes of any such run."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from brant_nipype.datasets.listing import matches
from brant_nipype.datasets.run_files import match_run_file
from brant_nipype.datasets.scans import Scan, SurfaceFiles
from brant_nipype.errors import InputError
from brant_nipype.io.files import split_extension
from brant_nipype.io.hemispheres import count_frames
from brant_nipype.io.meshes import is_in_mni, without_hemisphere
from brant_nipype.io.sidecars import existing_sidecars
from brant_nipype.io.spaces import fetch_surface_template
from brant_nipype.io.surface_templates import (
    FSAVERAGE,
    NATIVE,
    TEMPLATES,
    SurfaceTemplate,
    guess_template,
    template_in,
)
from brant_nipype.settings import Settings

_SERIES = (".dtseries.nii", ".func.gii", ".time.gii")
_FEWEST_FRAMES = 3
_SPACE = re.compile(r"_space-([^_.]+(_(cohort|res|den)-[^_.]+)*)")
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
    surface = SurfaceFiles(hemispheres=tuple(files) if path.suffix == ".gii" else ())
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
    return {space, "fsLR:den-32k"} if space == "fsLR" else {space} - {""}


def _anatomy(scan: Scan, folder: Path, spaces: set[str], ending: str) -> tuple[Path, ...]:
    """Find a pair of anatomical files: the session's own, or else the participant's only one."""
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


def with_meshes(run: Scan, label: str, settings: Settings) -> Scan:
    """Settle a run's space, meshes and medial wall: the user's, its own, or its template's."""
    assert run.surface
    grid = run.open_surface().grid
    if run.space:
        template = template_in(run.space, grid.structures)
    else:
        template = guess_template(grid.structures, run.path)
        space = (template.cifti_space if grid.volume else "") or template.space if template else ""
        run = replace(run, space=space or NATIVE)
    _require_named_mesh(run, template)
    surface = run.surface
    assert surface
    if meshes := _users_meshes(run, label, settings.input.mesh_files):
        in_mni = meshes if all(map(is_in_mni, meshes)) else surface.mni_meshes
        surface = replace(surface, native_meshes=meshes, mni_meshes=in_mni)
    if template:
        if settings.space.download:
            fetch_surface_template(template)
        cached = () if surface.mni_meshes else tuple(template.cached_meshes())
        is_whole = any(len(cortex.indices) == cortex.n_vertices for cortex in grid.cortices)
        labels = tuple(template.cached_labels()) if is_whole else ()
        surface = replace(surface, cortex_masks=surface.cortex_masks or labels)
        if template.family == FSAVERAGE:
            has_template = bool(cached or template.is_bundled)
            surface = replace(surface, fsaverage_meshes=cached if has_template else None)
        else:
            surface = replace(surface, mni_meshes=surface.mni_meshes or cached)
    if grid.has_own_meshes:
        surface = replace(surface, carried="mni" if grid.is_in_mni else "native")
    return replace(run, surface=surface)


def _require_named_mesh(run: Scan, template: SurfaceTemplate | None) -> None:
    """Refuse data whose space is a template's by its name, and not by its vertices."""
    family = next((t.family for t in TEMPLATES if run.space.startswith(t.family)), None)
    is_exact = re.search("[0-9]", run.space)
    if family and not (template and (template.space in _same_mesh(run.space) or not is_exact)):
        counts = " and ".join(f"{c.n_vertices:,}" for c in run.open_surface().grid.cortices)
        raise InputError(
            f"{run.path}: its hemispheres have {counts or 'no'} vertices, which is not the mesh of "
            f"{run.space}. Correct its files, or space under [input]."
        )
