"""Reading output folders of format 1, which release 0.1.0 wrote.

Those records kept sentences and file names, but no codes or entities. This is the one place that
recovers them from text. The patterns describe that release, so they never change. Records are
upgraded as they are read, and the folder itself is left alone.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.entities import entities_in, join_entities, split_name
from brant_nipype.io.files import split_extension
from brant_nipype.notes import Code, Failure, Note
from brant_nipype.settings import Settings
from brant_nipype.state.jobs import GROUP, Job, Plan, workflow_name
from brant_nipype.state.manifests import StageManifest
from brant_nipype.state.outputs import OutputKind, SavedFile, kind_of

Content = dict[str, Any]

_WHOLE_GROUP = "format-1"  # The group had no stages, so all of its files count as one.
_OUTCOME = ".outcome.json"
_CODES = {
    "^POOR FIT": Code.POOR_FIT,
    "^Slice timing was skipped": Code.SLICE_TIMING_SKIPPED,
    "degrees of freedom are left": Code.FEW_DEGREES_OF_FREEDOM,
    "^It is skipped": Code.RUN_SKIPPED,
    "rom an earlier (run|group)": Code.LEFTOVER_FILES,
}
_TITLED_NOTE = re.compile(r"(anatomy|sub-\S+?)(?: \(([\w, ]+)\))?: (.*)", re.DOTALL)
# A stage's name ends in its kind, after any strategy and atlas. A measure's kind gives its step.
_STEPS = {
    "series_connectivity": "SeriesConnectivity",
    "roi_connectivity": "ROIConnectivity",
    "seed_connectivity": "SeedConnectivity",
    "degree_centrality": "DegreeCentrality",
    "eigenvector_centrality": "EigenvectorCentrality",
    "voxel_correlation": "VoxelCorrelation",
    "network_metrics": "RunNetworks",
    "import_matrix": "ImportMatrix",
    "first_level": "FirstLevel",
    "smooth_series": "",
    "morphometry": "Morphometry",
    "structural": "StructuralMatrix",
    "tensor": "FitTensor",
    "alff": "ALFF",
    "reho": "ReHo",
    "amplitude": "Amplitude",
    "peraf": "PerAF",
    "vmhc": "VMHC",
    "fcd": "FCD",
}
_RESULT_FIELD = re.compile(r"(\w+_)?maps|\w+_smoothed|matrices|network_tables|volumes_file")
_TEST_FILE = re.compile(r"((?:[a-z]+-[^_]+_)*)(.+)")
# Which output of its step a file is, by the end of its name, as far as the export asks.
_OUTPUTS = {
    "Denoise": {
        "gsr_regressors.tsv": "gsr_regressors_file",
        "regressors.tsv": "regressors_file",
        "timeseries.tsv": "regressors_file",
        "residuals.nii.gz": "unfiltered_file",
        "denoised.nii.gz": "out_file",
        "_bold.nii.gz": "out_file",
    },
    "Realign": {".tsv": "motion_file"},
    "TSNR": {"mask.nii.gz": "mask_file", ".nii.gz": "tsnr_file"},
    "GroupTSNR": {"mask.nii.gz": "mask_file", ".nii.gz": "tsnr_file"},
    "ROIConnectivity": {"timeseries.tsv": "timeseries_file"},
    "SeriesConnectivity": {"timeseries.tsv": "timeseries_file"},
    "ROICoordinates": {"_labels.tsv": "labels_file"},
    "DrawROIs": {"_labels.tsv": "labels_file", ".nii.gz": "atlas_file"},
}
_TEST_SUFFIX = re.compile(r"(?<![^_])(stat|z|design|(p|thresholded)(_fdr|_fdr_by|_bonferroni)?)$")
_GROUP_FIELDS = {"quality.tsv": "quality_file", "motion_exclusions.txt": "exclusions_file"}


def code_of(text: str) -> Code:
    """Return the code of a sentence that was stored without one."""
    return next((code for sign, code in _CODES.items() if re.search(sign, text)), Code.OTHER)


def _upgrade_note(text: str) -> Note:
    if titled := _TITLED_NOTE.fullmatch(text):
        return Note(titled[3], code_of(titled[3]), titled[1], titled[2] or "")
    return Note(text, code_of(text))


def _with_records(content: Content) -> Content:
    """Replace the sentences of a plan or a job's report by notes and failures."""
    return content | {
        "notes": [_upgrade_note(text) for text in content.get("notes", ())],
        "failures": [Failure(text, Code.OTHER) for text in content.get("problems", ())],
    }


def _upgrade_scan(scan: Content) -> Content:
    kind = {"anat": "t1w", "dwi": "dwi"}.get(scan.get("modality", ""), "bold")
    if scan.get("is_table"):
        kind = "matrix" if scan.get("is_matrix") else "series"
    return scan | {"kind": kind, "user_files": scan.get("own_files", ())}


def upgrade_plan(folder: Path, plan: Content) -> Content:
    """Upgrade `plan.json`, which lies in `folder`."""
    plan = _with_records(plan) | {"subject_id": plan["unit"], "n_cached": plan["n_reused"]}
    if subject := plan["subject"]:
        runs = [_upgrade_scan(scan) for scan in subject["bold"]]
        notes = [_upgrade_note(text) for text in subject.get("notes", ())]
        plan["subject"] = subject | {"runs": runs, "notes": notes}
    if plan.get("task"):
        plan["stages"] = [
            stage
            for stage in batch_stages(folder)
            if _read_outcome(folder, stage).get("fingerprint") == plan["analysis"]
        ]
    return plan


def upgrade_report(plan: Plan, job: Job, report: Content) -> Content:
    """Upgrade the record of how a job ended."""
    stages: Any = [_WHOLE_GROUP] if plan.members else job.stages
    stages = stages if report["complete"] and not job.step else []
    return _with_records(report) | {"stages": stages}


def upgrade_receipt(plan: Plan, stage: str, receipt: Content) -> Content:
    """Upgrade a participant's receipt to a manifest."""
    place, run, rest = "anatomy", "", stage
    for scan in plan.subject.runs if plan.subject else ():
        name = Path(scan.prefix).name
        ending = stage.removeprefix(f"{workflow_name(name)}_")
        # What is left of a longer run's name has an entity.
        if ending != stage and "-" not in ending:
            place, run, rest = name, scan.run_name, ending
    base = rest.removesuffix("_smoothing")
    known = [kind for kind in _STEPS if f"_{base}".endswith(f"_{kind}")]
    kind = known[0] if known else base.rpartition("_")[2]
    variant = ", ".join(filter(None, base.removesuffix(kind).split("_")))
    files = []
    for field, names in receipt["outputs"].items():
        is_result = _RESULT_FIELD.fullmatch(field) and (kind, field) != ("tensor", "maps")
        step = _STEPS.get(kind, "") if is_result else ""
        for name in [names] if isinstance(names, str) else names:
            files.append(_saved_file(name, field, step, run))
    return receipt | {
        "key": None,
        "launch": receipt["origin"]["launch"],
        "upstream": receipt["origin"]["upstream"],
        "kind": kind if base == rest else "smoothing",
        "run": run,
        "files": files,
        "notes": [Note(text, code_of(text), place, variant) for text in receipt["notes"]],
    }


def _saved_file(name: str, field: str = "", measure: str = "", run: str = "") -> SavedFile:
    stem, extension = split_extension(name)
    start, _, suffix = stem.rpartition("_")
    kind = OutputKind.OTHER if extension == ".npy" else kind_of(suffix)
    return SavedFile(name, kind, split_name(start) if start else {}, suffix, field, measure, run)


def upgrade_sidecar(name: str, sidecar: Content) -> Content:
    """Add which of its step's outputs a file is and, for a test's result, its suffix."""
    endings = _OUTPUTS.get(sidecar.get("Step", ""), {})
    output = next((field for ending, field in endings.items() if name.endswith(ending)), "")
    if output == "atlas_file" and "Name" in sidecar:
        output = "roi_files"
    is_test = sidecar.get("Step") == "GroupTest"
    suffix = _TEST_SUFFIX.search(split_extension(name)[0]) if is_test else None
    return sidecar | {"Output": output, "Suffix": suffix[0] if suffix else ""}


def batch_stages(folder: Path) -> list[str]:
    """List the steps whose batch left an outcome in a participant's folder of records."""
    return [path.name.removesuffix(_OUTCOME) for path in folder.glob(f"*{_OUTCOME}")]


def _read_outcome(folder: Path, stage: str) -> Content:
    with suppress(OSError, ValueError):
        return json.loads((folder / f"{stage}{_OUTCOME}").read_bytes())
    return {}


def read_other_stage(out_dir: Path, folder: Path, stage: str) -> StageManifest | None:
    """Make a manifest for the whole group, or for a task of a batch. Neither had a receipt."""
    if stage == _WHOLE_GROUP:
        return StageManifest(None, "", {}, GROUP, files=tuple(_group_files(out_dir)))
    if not (outcome := _read_outcome(folder, stage)):
        return None
    whose = entities_in(folder.name)
    files = tuple(SavedFile(name, OutputKind.OTHER, whose, "") for name in outcome["sizes"])
    notes = tuple(Note(text, code_of(text)) for text in outcome["notes"])
    return StageManifest(
        None, "", {}, "task", "", files, outcome["sizes"], outcome["outputs"], notes
    )


def _group_files(out_dir: Path) -> Iterator[SavedFile]:
    """Describe the group's files, apart from the tests of contrasts that its settings lack."""
    contrasts = []
    with suppress(InputError):
        contrasts = [
            c.name for c in Settings.from_file(out_dir / GROUP / "settings.toml").contrasts
        ]
    for path in sorted((out_dir / GROUP).rglob("[!.]*.*")):
        name, folders = path.relative_to(out_dir).as_posix(), path.relative_to(out_dir).parts[1:-1]
        if path.suffix in (".json", ".toml"):
            continue
        if folders[:1] != ("statistics",):
            yield _group_file(name, folders)
        elif folders[1:] and folders[1] in contrasts:
            yield _test_file(path, name, *folders[1:3])


def _group_file(name: str, folders: tuple[str, ...]) -> SavedFile:
    if field := _GROUP_FIELDS.get(Path(name).name):
        suffix = Path(name).stem
        return SavedFile(name, kind_of(suffix), {}, suffix, field)
    file = _saved_file(name)
    of_run = {}
    for key, value in file.entities.items():
        if key in ("space", "seg", "stat"):
            break
        of_run[key] = value
    is_mean = not folders and file.entities.get("desc", "").startswith("mean")
    is_brain = file.suffix == "mask" and file.entities.get("desc") == "brain"
    field = "mean_file" if is_mean else "brain_mask" if is_brain else ""
    kind = file.kind
    if file.suffix == "icc" and name.endswith(".gz"):
        kind = OutputKind.MAP
    elif file.suffix == "icc":
        is_table = "net" in file.entities or name.endswith("_values_icc.tsv")
        kind = OutputKind.TABLE if is_table else OutputKind.MATRIX
    entities = {key: value for key, value in file.entities.items() if value}
    if folders == ("reliability",) or (folders == ("standardized",) and "sub" in entities):
        entities["analysis"] = folders[0]
    return SavedFile(name, kind, entities, file.suffix, field, "", join_entities(of_run))


def _test_file(path: Path, name: str, contrast: str, test: str = "") -> SavedFile:
    found = _TEST_FILE.fullmatch(split_extension(path)[0])
    assert found
    entities: Mapping[str, str] = {"contrast": contrast}
    if test:
        entities = entities_in(test) | {"contrast": contrast, "test": test} | entities_in(found[1])
        if test.startswith("standardized_"):
            entities["analysis"] = "standardized"
    kind = kind_of(found[2], OutputKind.MATRIX if path.suffix == ".tsv" else OutputKind.MAP)
    return SavedFile(name, kind, dict(entities), found[2])
