"""Checking each of a subject's runs, from its header and sidecars."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import nibabel as nib
import numpy as np

from brant_nipype.core.networks.analysis import prepare
from brant_nipype.core.networks.weights import make_connectome, symmetric
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.core.timing import kept_frames
from brant_nipype.cost_models import Extent
from brant_nipype.datasets.scans import Scan, ScanKind, Subject
from brant_nipype.errors import InputError, NothingLeftError, as_failure, prefix_errors
from brant_nipype.io.acquisition import choose_slice_times, require_tr, table_tr
from brant_nipype.io.diffusion import read_scheme, require_dipy
from brant_nipype.io.echoes import check_echoes
from brant_nipype.io.entities import join_entities, plain_entities
from brant_nipype.io.images import Image, SurfaceImage, note_orientation, open_volume, why_too_thin
from brant_nipype.io.matrices import read_described_square
from brant_nipype.io.motion_files import read_motion
from brant_nipype.io.region_names import describe_columns
from brant_nipype.io.region_series import read_region_series
from brant_nipype.notes import Code, Failure, Note, noting, unnoted
from brant_nipype.state.jobs import Launch, Plan
from brant_nipype.workflows.connectivity import mni_inputs
from brant_nipype.workflows.pipeline import RunPipeline
from brant_nipype.workflows.validation.analyses import (
    SourceCounts,
    check_connectivity,
    check_denoising,
    check_measures,
    check_networks,
    check_partitions,
    check_run_files,
)
from brant_nipype.workflows.validation.surfaces import (
    check_surface_atlases,
    check_surface_run,
    surface_notes,
)

_MNI_CODE = 4
_WIDEST_VIEW_MM = 900


def validate_subject(subject: Subject, launch: Launch, counts: SourceCounts, analysis: str) -> Plan:
    """Return a plan with the subject's usable runs, its failures and notes, and no jobs yet.

    A deferred run is not checked. The planner keeps it only if it has current results.
    """
    plan = Plan(f"sub-{subject.label}", launch.name, launch.scheduler, analysis)
    failures = [Failure(problem, Code.BAD_INPUT) for problem in subject.problems]
    if not (subject.runs or failures):
        wanted = "BOLD run" if subject.source else "func/*_bold.nii[.gz] file"
        reason = "None of its runs is selected." if subject.unselected else f"It has no {wanted}."
        return replace(plan, skipped_because=reason, notes=subject.notes)
    runs, notes, skipped, unusable = [], list(subject.notes), [], {}
    copies = Counter(map(_plain_name, subject.runs))
    for scan in subject.runs:
        if scan.is_deferred:
            runs.append(scan)
            continue
        try:
            if scan.problem:
                raise InputError(scan.problem)
            if copies[_plain_name(scan)] > 1:
                raise InputError(f"{scan.path}: another .nii or .nii.gz has its name. Remove one.")
            pipeline = RunPipeline.of(scan, bool(subject.t1w), launch.settings, launch.template)
            with _notes_about(scan) as found:
                n_regions, more = _check_scan(scan, pipeline, counts, plan.extents)
            found += [replace(note, about=scan.path.name) for note in more]
            if (t1w := subject.t1w_of(scan)) and str(t1w.path) not in plan.extents:
                with _notes_about(t1w) as of_t1w:
                    _check_geometry(image := open_volume(t1w.path))
                plan.extents[str(t1w.path)] = Extent.of(image)
                notes += of_t1w
        except NothingLeftError as error:
            skipped.append(str(error))
            unusable[scan.run_name] = f"It was skipped: {error}"
        except InputError as error:
            failures.append(as_failure(error))
            unusable[scan.run_name] = f"It failed: {error}"
        else:
            runs.append(replace(scan, n_regions=n_regions))
            notes += found
    plan = replace(plan, failures=tuple(dict.fromkeys(failures)), unusable=unusable)
    if not (runs or failures):
        return replace(plan, skipped_because=" ".join(skipped), notes=tuple(notes))
    notes += [Note(f"Skipped {reason}", Code.RUN_SKIPPED) for reason in skipped]
    usable = replace(subject, runs=tuple(runs)) if runs else None
    return replace(plan, subject=usable, notes=tuple(dict.fromkeys(notes)))


@contextmanager
def _notes_about(scan: Scan) -> Iterator[list[Note]]:
    """Collect what the readers of a scan's files notice. A single step gets the same notes."""
    notes: list[Note] = []
    with noting(lambda text, code: notes.append(Note(text, code, scan.path.name))):
        yield notes


def _plain_name(scan: Scan) -> str:
    return join_entities(plain_entities(scan.output_entities))


def _check_scan(
    scan: Scan, pipeline: RunPipeline, counts: SourceCounts, extents: dict[str, Extent]
) -> tuple[int, list[Note]]:
    """Check one run of any kind. Returns the number of regions in its largest matrix, and notes."""
    n_regions, notes = max(counts.values(), default=0), list(pipeline.notes())
    match scan.kind:
        case ScanKind.MATRIX:
            n_regions = _check_matrix(scan, pipeline)
        case ScanKind.SERIES:
            n_regions = _check_series(scan, pipeline)
        case ScanKind.DWI:
            _check_diffusion(scan, pipeline)
        case ScanKind.BOLD:
            notes += _check_bold(scan, pipeline, counts, extents)
    return n_regions, notes


def _check_geometry(image: Image) -> None:
    if reason := why_too_thin(image):
        raise InputError(reason)
    if isinstance(image.header, nib.Nifti1Header) and not image.grid.space_code:
        raise InputError(
            f"{image.path}: its header has neither a qform nor an sform, so left and right are "
            "unknown. Convert it again from the scanner's files."
        )
    note_orientation(image)


def _check_bold(
    scan: Scan, pipeline: RunPipeline, counts: SourceCounts, extents: dict[str, Extent]
) -> list[Note]:
    metadata = scan.read_metadata()
    image, notes = scan.open_run(), list[Note]()
    check_echoes([image, *(echo.open_run() for echo in scan.echoes[1:])])
    if isinstance(image, SurfaceImage):
        check_surface_run(scan, image, pipeline)
        notes += surface_notes(scan, pipeline.settings)
    else:
        _check_size(image, pipeline)
    check_surface_atlases(image, pipeline)
    extents[str(scan.path)] = Extent.of(image)
    tr = require_tr(image, metadata)
    if not scan.space and image.grid.space_code == _MNI_CODE:
        text = "Its header says that it is in MNI space. If so, set space under [input]."
        notes.append(Note(text, Code.SPACE_UNCERTAIN))
    if pipeline.is_enabled("slice_timing") and not scan.space:
        choose_slice_times(image, metadata, tr, pipeline.settings.slice_timing)
    if table := scan.motion or scan.confounds:
        read_motion(table, image.n_frames)
    if scan.mask:
        open_volume(scan.mask)
    check_run_files(scan, pipeline, image.n_frames, tr)
    with prefix_errors(scan.path):
        n_frames = image.n_frames
        if pipeline.is_enabled("drop_volumes"):
            n_frames = len(kept_frames(n_frames, pipeline.settings.drop_volumes))
        check_denoising(n_frames, tr, pipeline)
        check_measures(n_frames, tr, pipeline, counts)
    if not scan.surface:
        _check_geometry(image)
    return notes


def _check_diffusion(scan: Scan, pipeline: RunPipeline) -> None:
    require_dipy()
    image, options = scan.open_run(), pipeline.settings.diffusion
    scheme = read_scheme(image, *(path for _, path in scan.user_files))
    with prefix_errors(scan.path):
        scheme.for_tensor()
        if options.tracking in ("odf", "fod"):
            scheme.for_odf(options.order)
    _check_geometry(image)


def _check_size(image: Image, pipeline: RunPipeline) -> None:
    """Refuse a scan that is too large for its species, which would be registered wrongly."""
    species = pipeline.settings.species
    longest = float(np.max(image.grid.spacing * image.grid.shape))
    if longest * species.magnification > _WIDEST_VIEW_MM and species.is_animal:
        raise InputError(
            f"{image.path}: it is {longest:.0f} mm wide, which is no {species.name}'s scan. If "
            "its voxels were enlarged, as for DPABI, undo that with ScaleVoxels."
        )


def _check_matrix(scan: Scan, pipeline: RunPipeline) -> int:
    settings, labels_file = pipeline.settings, dict(scan.user_files).get("labels_file")
    is_mni = mni_inputs(settings).get("mni")
    names, matrix, info = read_described_square(scan.path, labels_file, is_mni)
    with prefix_errors(scan.path):
        if pipeline.has_networks:
            options = settings.network_metrics
            prepare(make_connectome(matrix, options), options, None)
        if "network_connectivity" in settings.measures:
            symmetric(matrix, settings.network_connectivity.symmetrize)
        with unnoted():  # The step says it.
            check_partitions(settings, names, info, pipeline.has_networks)
    return len(matrix)


def _check_series(scan: Scan, pipeline: RunPipeline) -> int:
    options = pipeline.settings_for("roi_connectivity").roi_connectivity
    files = dict(scan.user_files)
    names, _, timeline = read_region_series(
        scan.path, files.get("labels_file"), pipeline.regions_in, files.get("outliers_file")
    )
    n_frames = len(timeline.keep)
    if options.conditions:
        check_run_files(scan, pipeline, n_frames, table_tr(scan.path, scan.read_metadata()))
    with prefix_errors(scan.path):
        check_connectivity(options, n_frames, len(select_regions(names, options.sources)))
        check_networks(pipeline, len(names))
        with unnoted():  # The steps say it.
            is_mni = mni_inputs(pipeline.settings).get("mni")
            info = describe_columns(names, scan.path, files.get("labels_file"), is_mni)
            check_partitions(pipeline.settings, list(names.values()), info, pipeline.has_networks)
    return len(names)
