"""Checking a run that lies on a surface: what it cannot be given, and the files that it needs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.statistics.results import check_surface_corrections
from brant_nipype.datasets.scans import Scan, ScanKind
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.interfaces.denoise.sources import check_for_surface
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.frame_tables import FrameTable
from brant_nipype.io.images import Image, SurfaceImage, open_image, read_mask
from brant_nipype.io.medial_wall import read_cortex_mask
from brant_nipype.io.meshes import check_meshes
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.workflows.group.enrolment import contrast_inputs
from brant_nipype.workflows.pipeline import RunPipeline

_OF_VOLUMES = {
    "vmhc": "a vertex has no mirror image",
    "voxel_correlation": "it takes its gradients and distances on a grid of voxels",
    "morphometry": "it needs the raw T1w images",
    "diffusion": "it needs the raw diffusion series",
}
_WITHOUT_MESHES = {"roi_connectivity", "network_metrics"}


def check_surface_settings(settings: Settings) -> None:
    """Refuse the settings that only volumes can have."""
    for measure in (name for name in settings.measures if name in _OF_VOLUMES):
        raise InputError(
            f"the runs lie on a surface, and so cannot have {measure}: {_OF_VOLUMES[measure]}. "
            "Take it out of measures, or give volumes."
        )
    if settings.species.is_animal:
        raise InputError("surface data are taken only of humans. Give an animal's volumes.")
    if settings.run_files.wm_mask_file or settings.run_files.csf_mask_file:
        raise InputError(
            "surface data have no white matter or CSF, so wm_mask_file and csf_mask_file cannot "
            "be used. Give those signals as own_confounds_file under [run_files]."
        )
    for options in settings.denoisings.values() if "denoise" not in settings.skip else ():
        check_for_surface(resolved := options.resolved())
        if resolved.tissue_terms and (resolved.wm_erosion or resolved.csf_erosion):
            raise InputError("surface data have no tissue masks to erode. Unset the erosions.")
    for contrast in settings.contrasts:
        with prefix_errors(f"In the contrast {contrast.name}"):
            check_surface_corrections(contrast_inputs(settings, contrast).get("corrections", ()))


def check_surface_run(scan: Scan, image: SurfaceImage, pipeline: RunPipeline) -> None:
    """Check a run's meshes, masks and tissue signals against its header."""
    surface, grid = scan.surface, image.grid
    assert surface
    if not (surface.has_meshes or set(pipeline.settings.measures) <= _WITHOUT_MESHES):
        raise InputError(
            f"{scan.path}: no mesh of {scan.space} was found, in the dataset or in a cache. Give "
            "the midthickness surfaces as mesh_files under [input]; or, for fsaverage and fsLR "
            "32k, set download = true under [space]."
        )
    for paths in (surface.native_meshes, surface.mni_meshes, surface.fsaverage_meshes):
        if paths:
            check_meshes(paths, grid.structures)
    read_cortex_mask(grid, surface.cortex_masks)
    for path in surface.signals:
        FrameTable(path, image.n_frames, ["signal"]).column("signal", is_whole=True)
    for name, path in scan.user_files:
        if name in ("limit_file", "global_mask"):
            _check_mask(path, grid, pipeline)


def check_surface_atlases(image: Image, pipeline: RunPipeline) -> None:
    """Require that each CIFTI or GIFTI atlas of a run's measures is on that run's mesh."""
    atlases = [atlas for measure in pipeline.measures for atlas in pipeline.regions_of(measure)]
    paths = {path for atlas in atlases for path in (atlas.atlas_file, *atlas.merge_files) if path}
    for path in sorted(filter(is_surface_data, paths)):
        if not isinstance(image.grid, Grayordinates):
            raise InputError(
                f"{path}: this atlas lies on a surface, and {image.path.name} is a volume. Give a "
                "NIfTI atlas, or choose the surface data with space under [input]."
            )
        if isinstance(grid := open_image(path).grid, Grayordinates):
            with prefix_errors(path):
                image.grid.places_in(grid)


def surface_notes(scan: Scan, settings: Settings) -> Iterator[Note]:
    """Say what was taken for granted about a run's mesh."""
    assert scan.surface
    if scan.surface.is_guessed:
        text = f"By its number of vertices it is on {scan.space}. If not, set space under [input]."
        yield Note(text, Code.SPACE_CHOSEN)
    if scan.surface.carried and settings.input.mesh_files:
        text = "The file carries its meshes, so mesh_files under [input] does not apply."
        yield Note(text, Code.SETTING_UNUSED)


def mixed_meshes(scans: Mapping[str, Sequence[Scan]]) -> list[str]:
    """Return the fault of a group whose runs lie on different meshes, or not all on one."""
    owners: dict[str, dict[str, None]] = defaultdict(dict)
    for subject_id, runs in scans.items():
        for run in (run for run in runs if run.kind is ScanKind.BOLD):
            owners[run.space if run.surface else "volumes"][subject_id] = None
    if len(owners) < 2:
        return []
    listed = "; ".join(f"{space}: {format_list(names, 4)}" for space, names in owners.items())
    return [
        f"The runs are not on one mesh, so they make no group ({listed}). Resample them to one, "
        "or leave some out with --participant-label, or with ignore under [input]."
    ]


def _check_mask(path: Path, grid: Grayordinates, pipeline: RunPipeline) -> None:
    if is_surface_data(path):
        read_mask(path, grid, 0)
    elif not pipeline.is_mni:
        raise InputError(
            f"{path}: it is a volume, and the run's vertices have no known place in MNI space. "
            "Give a CIFTI mask, or meshes in MNI space."
        )
