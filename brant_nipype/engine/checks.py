"""Faults that can be found from headers and sidecars, before any long work."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from brant_nipype.core.networks.analysis import prepare
from brant_nipype.core.networks.weights import make_connectome
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.core.timing import kept_frames
from brant_nipype.datasets.scans import Scan, Subject
from brant_nipype.engine.analysis_checks import (
    SourceCounts,
    check_connectivity,
    check_denoising,
    check_measures,
    check_networks,
    check_run_files,
)
from brant_nipype.engine.ledger import Launch, Plan
from brant_nipype.errors import InputError, NothingLeftError, prefix_errors
from brant_nipype.io.acquisition import choose_slice_times, header_tr, require_tr, table_tr
from brant_nipype.io.diffusion import read_scheme, require_dipy
from brant_nipype.io.images import Image, open_volume
from brant_nipype.io.matrices import read_named_square
from brant_nipype.io.motion_files import read_motion
from brant_nipype.io.region_series import read_region_series
from brant_nipype.io.stored_settings import analysis_digest
from brant_nipype.workflows.routes import Route

_FEWEST_SLICES = 8
_MNI_CODE = 4
_WIDEST_VIEW_MM = 900


def draft_plan(subject: Subject, launch: Launch, counts: SourceCounts) -> Plan:
    """A plan with the subject's usable runs, its faults and remarks, and no jobs yet."""
    settings = launch.settings
    plan = Plan(f"sub-{subject.label}", launch.name, launch.scheduler, analysis_digest(settings))
    runs, problems, notes = [], list(subject.problems), list(map(str, subject.notes))
    if not (subject.runs or problems):
        wanted = "BOLD run" if subject.source else "func/*_bold.nii[.gz] file"
        return replace(plan, skipped_because=f"It has no {wanted}.", notes=tuple(notes))
    skipped: list[str] = []
    copies = Counter(Path(scan.prefix).name for scan in subject.runs)
    for scan in subject.runs:
        try:
            if copies[Path(scan.prefix).name] > 1:
                raise InputError(f"{scan.path}: another .nii or .nii.gz has its name. Remove one.")
            route = Route.of(scan, bool(subject.t1w), settings, launch.template)
            if scan.kind.is_table:
                n_regions = (_check_matrix if scan.kind == "matrix" else _check_series)(scan, route)
                notes += [f"{scan.path.name}: {remark}" for remark in route.remarks()]
            elif scan.kind != "bold":
                notes += _check_diffusion(scan, route) if scan.kind == "dwi" else []
                n_regions = max(counts.values(), default=0)
            else:
                notes += _check_run(scan, route, counts)
                n_regions = max(counts.values(), default=0)
        except NothingLeftError as error:
            skipped.append(str(error))
        except InputError as error:
            problems.append(str(error))
        else:
            runs.append(replace(scan, n_regions=n_regions))
    try:
        notes += _check_t1w(subject) if subject.t1w else []
    except InputError as error:
        problems.append(str(error))
        runs = []
    if not (runs or problems):
        return replace(plan, skipped_because=" ".join(skipped), notes=tuple(notes))
    notes += [f"Skipped {reason}" for reason in skipped]
    usable = replace(subject, runs=tuple(runs)) if runs else None
    return replace(plan, subject=usable, problems=tuple(problems), notes=tuple(notes))


def _check_t1w(subject: Subject) -> list[str]:
    path = subject.t1w[0].path
    notes = _check_geometry(open_volume(path))
    if len(subject.t1w) > 1:
        notes.append(
            f"{path.name}: The first of {len(subject.t1w)} T1w images is used for every run."
        )
    return notes


def _check_geometry(image: Image) -> list[str]:
    header = image.header
    if min(image.grid.shape) < _FEWEST_SLICES:
        raise InputError(
            f"{image.path}: with shape {image.grid.shape} it is too thin to register. "
            f"Give at least {_FEWEST_SLICES} slices."
        )
    if not isinstance(header, nib.Nifti1Header):
        if image.path.with_suffix(".mat").is_file():
            return []
        return [
            f"{image.path.name}: Analyze files do not say which side is left. As in SPM, the "
            "first voxel is taken to be on the right."
        ]
    if not image.grid.space_code:
        raise InputError(
            f"{image.path}: its header has neither a qform nor an sform, so left and right are "
            "unknown. Convert it again from the scanner's files."
        )
    if header["qform_code"] and header["sform_code"]:
        try:
            agree = np.allclose(header.get_qform(), header.get_sform(), atol=0.05)
        except (ValueError, nib.spatialimages.HeaderDataError):
            agree = False
        if not agree:
            return [f"{image.path.name}: Its qform and sform disagree; the sform is used."]
    return []


def _check_run(scan: Scan, route: Route, counts: SourceCounts) -> list[str]:
    metadata = scan.read_metadata()
    if "echo" in scan.entities or "VolumeTiming" in metadata:
        kind = "multi-echo" if "echo" in scan.entities else "unevenly timed"
        raise InputError(f"{scan.path}: {kind} runs are not supported. Leave this one out.")
    image, remarks = scan.open_run(), route.remarks()
    _check_size(image, route)
    tr, in_header = require_tr(image, metadata), header_tr(image)
    if metadata.get("RepetitionTime") is None:
        remarks.append(f"No sidecar gives a TR; the header's {tr:g} s is used.")
    elif in_header and abs(in_header - tr) > 1e-3:
        whose = "settings'" if scan.tr else "sidecar's"
        remarks.append(f"The {whose} TR of {tr:g} s is used, not the header's {in_header:g} s.")
    if image.grid.space_code == _MNI_CODE and not scan.space:
        remarks.append("Its header says that it is in MNI space. If so, set space under [input].")
    if route.does("slice_timing") and not scan.space:
        choose_slice_times(image, metadata, tr, route.settings.slice_timing)
    if table := scan.motion or scan.confounds:
        read_motion(table, image.n_frames)
    if scan.mask:
        open_volume(scan.mask)
    check_run_files(scan, route, image.n_frames, tr)
    with prefix_errors(scan.path):
        n_frames = image.n_frames
        if route.does("drop_volumes"):
            n_frames = len(kept_frames(n_frames, route.settings.drop_volumes))
        check_denoising(n_frames, tr, route)
        check_measures(n_frames, tr, route, counts)
    return _check_geometry(image) + [f"{scan.path.name}: {remark}" for remark in remarks]


def _check_diffusion(scan: Scan, route: Route) -> list[str]:
    require_dipy()
    image, options = scan.open_run(), route.settings.diffusion
    scheme = read_scheme(image, *(path for _, path in scan.user_files))
    with prefix_errors(scan.path):
        scheme.for_tensor()
        if options.tracking in ("odf", "fod"):
            scheme.for_odf(options.order)
    return _check_geometry(image) + [f"{scan.path.name}: {remark}" for remark in route.remarks()]


def _check_size(image: Image, route: Route) -> None:
    """A wrong species, or voxels that were enlarged for another tool, would be fitted wrongly."""
    species = route.settings.species
    longest = float(np.max(image.grid.spacing * image.grid.shape))
    if longest * species.magnification > _WIDEST_VIEW_MM and species.is_animal:
        raise InputError(
            f"{image.path}: it is {longest:.0f} mm wide, which is no {species.name}'s scan. If "
            "its voxels were enlarged, as for DPABI, undo that with ScaleVoxels."
        )


def _check_matrix(scan: Scan, route: Route) -> int:
    options = route.settings.network_metrics
    matrix = read_named_square(scan.path, dict(scan.user_files).get("labels_file"))[1]
    with prefix_errors(scan.path):
        prepare(make_connectome(matrix, options), options, None)
    return len(matrix)


def _check_series(scan: Scan, route: Route) -> int:
    options = route.settings_for("roi_connectivity").roi_connectivity
    names, _, timeline = read_region_series(scan.path, dict(scan.user_files).get("labels_file"))
    n_frames = len(timeline.keep)
    if options.conditions:
        check_run_files(scan, route, n_frames, table_tr(scan.path, scan.read_metadata()))
    with prefix_errors(scan.path):
        check_connectivity(options, n_frames, len(select_regions(names, options.sources)))
        check_networks(route, len(names))
    return len(names)
