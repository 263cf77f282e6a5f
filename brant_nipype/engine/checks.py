"""Faults that can be found from headers and sidecars, before any long work."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from brant_nipype.cl.edge_counter import EdgeCounter
from brant_nipype.core.alff import band_bins
from brant_nipype.core.filtering import pass_band_bins
from brant_nipype.core.nuisance import NuisanceModel
from brant_nipype.core.voxelwise.edges import EdgeQuery
from brant_nipype.engine.ledger import Launch, Plan
from brant_nipype.errors import InputError
from brant_nipype.io.acquisition import find_slice_times, header_tr, require_tr
from brant_nipype.io.bids import Scan, Subject
from brant_nipype.io.derivatives import analysis_digest
from brant_nipype.io.images import Image, open_series, open_volume
from brant_nipype.settings import Settings
from brant_nipype.settings.steps import VoxelGraph, Window

_FEWEST_SLICES = 8


def check_devices(settings: Settings) -> None:
    """A device that was asked for by name must work."""
    sections = [getattr(settings, measure) for measure in settings.measures]
    for device in {s.device for s in sections if isinstance(s, VoxelGraph)} & {"cpu", "gpu"}:
        with EdgeCounter(EdgeQuery(fisher=True), device):
            pass


def draft_plan(subject: Subject, launch: Launch) -> Plan:
    """A plan with the subject's usable runs, its faults and remarks, and no jobs yet."""
    settings = launch.settings
    plan = Plan(f"sub-{subject.label}", launch.name, launch.scheduler, analysis_digest(settings))
    if not subject.bold:
        return replace(plan, skipped_because="It has no func/*_bold.nii[.gz] file.")
    runs, problems, notes = [], [], []
    copies = Counter(Path(scan.prefix).name for scan in subject.bold)
    for scan in subject.bold:
        try:
            if copies[Path(scan.prefix).name] > 1:
                raise InputError(f"{scan.path}: another .nii or .nii.gz has its name. Remove one.")
            notes += _check_run(scan, settings)
        except InputError as error:
            problems.append(str(error))
        else:
            runs.append(scan)
    try:
        notes += _check_t1w(subject)
    except InputError as error:
        problems.append(str(error))
        runs = []
    usable = replace(subject, bold=tuple(runs)) if runs else None
    return replace(plan, subject=usable, problems=tuple(problems), notes=tuple(notes))


def _check_t1w(subject: Subject) -> list[str]:
    if not subject.t1w:
        raise InputError(
            f"{subject.bold[0].root / f'sub-{subject.label}'}: it has no anat/*_T1w.nii[.gz] file, "
            "which normalisation needs. Add one, or leave this subject out."
        )
    path = subject.t1w[0].path
    notes = _check_geometry(open_volume(path))
    if len(subject.t1w) > 1:
        notes.append(
            f"{path.name}: The first of {len(subject.t1w)} T1w images is used for every run."
        )
    return notes


def _check_geometry(image: Image) -> list[str]:
    if not image.grid.space_code:
        raise InputError(
            f"{image.path}: its header has neither a qform nor an sform, so left and right are "
            "unknown. Convert it again from the scanner's files."
        )
    if min(image.grid.shape) < _FEWEST_SLICES:
        raise InputError(
            f"{image.path}: with shape {image.grid.shape} it is too thin to register. "
            f"Give at least {_FEWEST_SLICES} slices."
        )
    header = image.header
    if isinstance(header, nib.Nifti1Header) and header["qform_code"] and header["sform_code"]:
        try:
            agree = np.allclose(header.get_qform(), header.get_sform(), atol=0.05)
        except (ValueError, nib.spatialimages.HeaderDataError):
            agree = False
        if not agree:
            return [f"{image.path.name}: Its qform and sform disagree; the sform is used."]
    return []


def _check_run(scan: Scan, settings: Settings) -> list[str]:
    metadata = scan.read_metadata()
    if "echo" in scan.entities or "VolumeTiming" in metadata:
        kind = "multi-echo" if "echo" in scan.entities else "unevenly timed"
        raise InputError(f"{scan.path}: {kind} runs are not supported. Leave this one out.")
    image = open_series(scan.path)
    notes = _check_geometry(image)
    tr, in_header = require_tr(image, metadata), header_tr(image)
    if metadata.get("RepetitionTime") is None:
        notes.append(f"{scan.path.name}: No sidecar gives a TR; the header's {tr:g} s is used.")
    elif in_header and abs(in_header - tr) > 1e-3:
        notes.append(
            f"{scan.path.name}: The sidecar's TR of {tr:g} s is used, "
            f"not the header's {in_header:g} s."
        )
    find_slice_times(image, metadata, tr)
    try:
        _check_length(image.n_frames - (settings.drop_volumes.n_volumes or 0), tr, settings)
    except InputError as error:
        raise InputError(f"{scan.path}: {error}") from None
    return notes


def _check_length(n_frames: int, tr: float, settings: Settings) -> None:
    n_regressors = NuisanceModel.from_settings(settings.denoise).n_regressors
    if n_frames < n_regressors + 3:
        raise InputError(
            f"{max(n_frames, 0)} frames are too few for {n_regressors} nuisance regressors. "
            "Choose a smaller model under [denoise], or leave this run out."
        )
    pass_band_bins(n_frames, tr, settings.denoise.high_pass, settings.denoise.low_pass)
    for measure in settings.measures:
        section = getattr(settings, measure)
        if isinstance(section, Window) and section.frames and section.frames[1] > n_frames:
            raise InputError(
                f"it has {n_frames} frames, but {measure}.frames ends at {section.frames[1]}. "
                "Shorten the window."
            )
    if "alff" in settings.measures:
        first, last = settings.alff.frames or (1, n_frames)
        band_bins(last - first + 1, tr, settings.alff.high_pass, settings.alff.low_pass)
