"""A study's atlases: checked, and fetched once, before any job starts."""

import tempfile
from pathlib import Path

from brant_nipype.core.regions.selection import select_regions
from brant_nipype.engine.ledger import Launch
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces import FetchAtlas
from brant_nipype.io.atlases import name_centers, read_atlas, read_labels
from brant_nipype.io.derivatives import copy_with_sidecar
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.settings.regions import Atlas, DrawROIsSettings, FetchAtlasSettings
from brant_nipype.workflows.regions import ATLAS_FILES, deriving_step, stocked


def stock_atlas(atlas: Atlas, folder: Path) -> None:
    targets = [Path(getattr(stocked(atlas, folder), field)) for field in ATLAS_FILES]
    if all(map(Path.is_file, targets)):
        return
    with tempfile.TemporaryDirectory() as scratch:
        made = FetchAtlas(**atlas.part(FetchAtlasSettings)).run(cwd=scratch).outputs
        for field, target in zip(ATLAS_FILES, targets, strict=True):
            copy_with_sidecar(getattr(made, field), target, read_sidecar(made.atlas_file))


def _region_names(atlas: Atlas) -> dict[int, str]:
    if step := deriving_step(atlas):
        with tempfile.TemporaryDirectory() as scratch:
            names = read_labels(step.run(cwd=scratch).outputs.labels_file)
    elif atlas.atlas_file:
        names = read_atlas(atlas.atlas_file, atlas.labels_file).names
    else:
        names = name_centers(DrawROIsSettings(**atlas.part(DrawROIsSettings))).names
    return {n: names[n] for n in select_regions(names, atlas.regions)}


def prepare_atlases(launch: Launch) -> dict[tuple[str, str], int]:
    """Returns how many sources each has, by measure and name."""
    counts: dict[tuple[str, str], int] = {}
    for measure in launch.settings.measures:
        for atlas in launch.settings.regions_of(measure):
            if atlas.is_fetched:
                stock_atlas(atlas, launch.atlas_folder)
            sources = getattr(getattr(launch.settings, measure, None), "sources", None)
            with prefix_errors(f"In the regions {atlas.name}"):
                names = _region_names(stocked(atlas, launch.atlas_folder))
                counts[measure, atlas.name] = len(select_regions(names, sources))
    return counts
