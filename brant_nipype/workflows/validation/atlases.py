"""Fetching and checking a study's atlases once, before any job starts."""

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.datasets.scans import Subject
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces import FetchAtlas
from brant_nipype.io.atlases import AtlasImage, Centers, name_centers, read_atlas
from brant_nipype.io.derivatives import copy_with_sidecar
from brant_nipype.io.named_atlases import in_other_space, is_at_hand, variants_of
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import TemplateFiles, is_mni, named_variant
from brant_nipype.notes import Code, Note, unnoted
from brant_nipype.settings import Settings
from brant_nipype.settings.regions import Atlas, DrawROIsSettings, FetchAtlasSettings
from brant_nipype.state.jobs import Launch
from brant_nipype.workflows.connectivity import ATLAS_FILES, cached_atlas, deriving_step, kept_as
from brant_nipype.workflows.pipeline import RunPipeline
from brant_nipype.workflows.postprocessing import SEEDS
from brant_nipype.workflows.validation.analyses import SourceCounts, check_partitions


def run_spaces(subject: Subject, settings: Settings) -> dict[str, bool]:
    """Return the spaces of a participant's images once preprocessed, and whether each is in MNI.

    "" stands for their own.
    """
    images = (run for run in subject.runs if not run.kind.is_table)
    pipelines = (RunPipeline.of(run, False, settings, TemplateFiles()) for run in images)
    return {pipeline.space.partition(":")[0]: pipeline.is_mni for pipeline in pipelines}


def _own_space(atlas: Atlas, kept: Atlas) -> str:
    """Return the variant of MNI space that an atlas is in, if that is known."""
    if not atlas.is_fetched:
        return named_variant(atlas.atlas_file) if atlas.atlas_file else ""
    usual = next(iter(variants_of(atlas.name)), "")  # Earlier releases had no other.
    return read_sidecar(str(kept.atlas_file)).get("AtlasSpace", usual)


def _is_whole(kept: Atlas) -> bool:
    return all(Path(getattr(kept, field)).is_file() for field in ATLAS_FILES)


def keep_atlas(atlas: Atlas, folder: Path, space: str) -> Atlas:
    """Fetch a named atlas into the folder, unless it is there. Returns it as those files.

    One that is there in another space is fetched again once it can be had in this one.
    """
    kept = cached_atlas(atlas, folder, space)
    if not atlas.is_fetched:
        return kept
    wanted = space if is_mni(space) else None
    options = FetchAtlasSettings(**atlas.part(FetchAtlasSettings), space=wanted)
    if _is_whole(kept) and (_own_space(atlas, kept) == space or not is_at_hand(options)):
        return kept
    with tempfile.TemporaryDirectory() as scratch:
        # Without a space to be taken in, the step has nothing to warn of. The plans say that.
        inputs = dict(options) | {"space": wanted if is_at_hand(options) else None}
        made = FetchAtlas(**inputs).run(cwd=scratch).outputs
        sidecar = read_sidecar(made.atlas_file)
        is_variant = sidecar.get("AtlasSpace") == space and len(variants_of(atlas.name)) > 1
        kept = kept_as(atlas, folder, space if is_variant else "")
        for field in ATLAS_FILES:
            copy_with_sidecar(getattr(made, field), Path(getattr(kept, field)), sidecar)
    return kept


def any_kept(atlas: Atlas, folder: Path) -> Atlas:
    """Return a named atlas as the files that a study keeps, in whichever space."""
    if not atlas.is_fetched:
        return atlas
    copies = [kept_as(atlas, folder, space) for space in ("", *variants_of(atlas.name))]
    return next(filter(_is_whole, copies), copies[0])


def _read_regions(atlas: Atlas) -> AtlasImage | Centers:
    """Read all of an atlas's regions, of which its entry may keep only some."""
    if step := deriving_step(atlas):
        with tempfile.TemporaryDirectory() as scratch:
            made = step.run(cwd=scratch).outputs
            return read_atlas(made.atlas_file, made.labels_file)
    if atlas.atlas_file:
        return read_atlas(atlas.atlas_file, atlas.labels_file, atlas.volume, uses_maps=True)
    return name_centers(DrawROIsSettings(**atlas.part(DrawROIsSettings)))


def region_names(atlas: Atlas) -> dict[int, str]:
    """Return the names of the regions that a study takes of an atlas, by their numbers."""
    names = _read_regions(atlas).names
    return {n: names[n] for n in select_regions(names, atlas.regions)}


def _check_networks(atlas: Atlas, settings: Settings, in_mni: bool) -> None:
    """Require that the regions that a study takes have the networks that its measures need."""
    has_graphs = (
        "network_metrics" in settings.measures and settings.network_metrics.has_fixed_modules
    )
    if not (has_graphs or "network_connectivity" in settings.measures):
        return
    with unnoted():  # The steps say it.
        regions = _read_regions(atlas)
        grid = regions.image.grid if isinstance(regions, AtlasImage) else None
        if in_mni and isinstance(grid, Grayordinates) and not grid.is_in_mni:
            return  # No template is at hand, and each run's meshes will place the regions.
        numbers, info = select_regions(regions.names, atlas.regions), regions.describe(in_mni)
        networks = dict(zip(regions.names, info.networks, strict=True))
        info = replace(info, networks=[networks[number] for number in numbers])
        check_partitions(settings, [regions.names[n] for n in numbers], info, has_graphs)


def _space_notes(atlas: Atlas, kept: Atlas, space: str) -> Iterator[Note]:
    if is_mni(space) and (own := _own_space(atlas, kept)) not in ("", space):
        text = in_other_space(atlas.name, own, space, atlas.is_fetched)
        yield Note(text, Code.ATLAS_IN_OTHER_SPACE)


def prepare_atlases(
    launch: Launch, spaces: Mapping[str, bool]
) -> tuple[SourceCounts, dict[str, list[Note]]]:
    """Fetch and check each atlas. Returns its count of source regions, and each space's notes."""
    settings, counts = launch.settings, dict[tuple[str, str], int]()
    notes: dict[str, list[Note]] = {space: [] for space in spaces}
    for measure in settings.measures:
        for atlas in settings.regions_of(measure):
            for space in sorted(spaces) or [""]:
                kept = keep_atlas(atlas, launch.atlas_folder, space)
                if spaces:
                    found = _space_notes(atlas, kept, space)
                    notes[space] += [note for note in found if note not in notes[space]]
            sources = getattr(getattr(settings, measure, None), "sources", None)
            with prefix_errors(f"In the regions {atlas.name}"):
                counts[measure, atlas.name] = len(select_regions(region_names(kept), sources))
                for in_mni in set(spaces.values()) if measure != SEEDS else ():
                    if in_mni or not atlas.needs_mni:
                        _check_networks(kept, settings, in_mni)
    return counts, notes
