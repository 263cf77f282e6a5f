"""One subject of a study: the three stages for each run, and where their outputs are saved."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from nipype import Merge, Node, Workflow

from brant_nipype.interfaces.derivatives import SaveDerivatives
from brant_nipype.io.bids import Scan, Subject
from brant_nipype.io.templates import SPACE
from brant_nipype.settings import Settings
from brant_nipype.workflows.denoising import FOR_POSTPROCESSING, init_denoising_wf
from brant_nipype.workflows.postprocessing import init_postprocessing_wf, map_lists
from brant_nipype.workflows.preprocessing import (
    ANATOMY_FOR_BOLD,
    FOR_DENOISING,
    init_anatomy_wf,
    init_bold_wf,
)
from brant_nipype.workflows.wiring import link

_ANATOMY_NAMES = {
    "t1w_file": "desc-preproc_T1w",
    "t1w_mask_file": "desc-brain_mask",
    "gm_file": "label-GM_probseg",
    "wm_file": "label-WM_probseg",
    "csf_file": "label-CSF_probseg",
    "standard_t1w_file": f"space-{SPACE}_desc-preproc_T1w",
    "warp_file": f"from-T1w_to-{SPACE}_mode-image_xfm",
    "inverse_warp_file": f"from-{SPACE}_to-T1w_mode-image_xfm",
}
_BOLD_NAMES = {
    "bold_file": f"space-{SPACE}_desc-preproc_bold",
    "mean_file": f"space-{SPACE}_boldref",
    "mask_file": f"space-{SPACE}_desc-brain_mask",
    "wm_mask": f"space-{SPACE}_label-WM_mask",
    "csf_mask": f"space-{SPACE}_label-CSF_mask",
    "coregistration_file": "from-boldref_to-T1w_mode-image_xfm",
}
_DENOISING_NAMES = {
    "denoised_file": f"space-{SPACE}_desc-denoised_bold",
    "regressors_file": "desc-confounds_timeseries",
}


def _region_names(settings: Settings) -> dict[str, str]:
    start, kind = (
        f"space-{SPACE}_seg-{settings.draw_rois.coordinates}",
        settings.roi_connectivity.kind,
    )
    return {
        "timeseries_file": f"{start}_stat-mean_timeseries",
        "matrix_file": f"{start}_stat-{kind}_relmat",
        "fisher_z_file": f"{start}_stat-{kind}z_relmat",
    }


def workflow_name(text: str) -> str:
    """A name that Nipype accepts, and that differs for different texts."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"_{ord(match[0]):x}_", text)


def _save(
    wf: Workflow, stage: Workflow, names: Mapping[str, str], out_dir: Path, scans: Sequence[Scan]
) -> None:
    """Save fields of a stage's outputnode, named after the first scan."""
    label = next(iter(names))
    interface = SaveDerivatives(
        names=list(names.values()),
        prefix=str(out_dir / scans[0].prefix),
        sources=[scan.uri for scan in scans],
    )
    save = Node(interface, f"save_{label}")
    if len(names) == 1:
        link(wf, stage, save, in_files=label)
        return
    gather = Node(Merge(len(names)), f"gather_{label}", run_without_submitting=True)
    link(wf, stage, gather, **{f"in{number}": field for number, field in enumerate(names, 1)})
    link(wf, gather, save, in_files="out")


def _init_run_wf(
    bold: Scan, t1w: Scan, settings: Settings, out_dir: Path, n_procs: int
) -> Workflow:
    wf = Workflow(workflow_name(Path(bold.prefix).name))
    preprocessing = init_bold_wf(settings, n_procs=n_procs)
    preprocessing.inputs.inputnode.bold_file = str(bold.path)
    preprocessing.inputs.inputnode.metadata = bold.read_metadata()
    denoising = init_denoising_wf(settings, n_procs=n_procs)
    postprocessing = init_postprocessing_wf(settings, n_procs=n_procs)
    link(wf, preprocessing, denoising, *FOR_DENOISING)
    link(wf, denoising, postprocessing, *FOR_POSTPROCESSING)

    saved = [(preprocessing, _BOLD_NAMES), (denoising, _DENOISING_NAMES)]
    saved += [
        (postprocessing, {f: f"space-{SPACE}_{{entities}}_boldmap"}) for f in map_lists(settings)
    ]
    if "roi_connectivity" in settings.measures:
        saved.append((postprocessing, _region_names(settings)))
    for stage, names in saved:
        _save(wf, stage, names, out_dir, [bold, t1w])
    return wf


def init_subject_wf(subject: Subject, settings: Settings, out_dir: Path, n_procs: int) -> Workflow:
    """All runs share the subject's first T1w image."""
    wf = Workflow(workflow_name(f"sub-{subject.label}"))
    t1w = subject.t1w[0]
    anatomy = init_anatomy_wf(n_procs=n_procs)
    anatomy.inputs.inputnode.t1w_file = str(t1w.path)
    _save(wf, anatomy, _ANATOMY_NAMES, out_dir, [t1w])
    for bold in subject.bold:
        run = _init_run_wf(bold, t1w, settings, out_dir, n_procs)
        fields = [(f"outputnode.{field}", f"bold.inputnode.{field}") for field in ANATOMY_FOR_BOLD]
        wf.connect([(anatomy, run, fields)])
    return wf
