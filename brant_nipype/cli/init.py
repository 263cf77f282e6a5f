"""`brant init`: looking at a dataset, and suggesting settings for it."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from brant_nipype.catalog.commented import assignment, comment, commented_settings
from brant_nipype.core.statistics.sample import number
from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.discovery import Dataset, open_dataset
from brant_nipype.datasets.folders import images_in, split_runs
from brant_nipype.datasets.region_tables import MATRICES
from brant_nipype.datasets.scans import Scan, ScanKind, Subject
from brant_nipype.errors import InputError, NameClashError, format_list
from brant_nipype.io.acquisition import find_tr
from brant_nipype.io.files import StrPath, absolute, write_text
from brant_nipype.io.participants import SubjectTable
from brant_nipype.measures import MAIN_STEPS
from brant_nipype.notes import Code
from brant_nipype.settings import Settings
from brant_nipype.settings.study import OF_MATRICES
from brant_nipype.workflows.validation.study import find_tables

_LOOKED_AT = 3
_ALWAYS = ("input", "exclude", "statistics", "cluster")
_OF_SERIES = ("roi_connectivity", *OF_MATRICES)
_OF_IMAGES = (
    "drop_volumes",
    "denoise",
    "alff",
    "reho",
    "fcd",
    "smooth",
    "draw_rois",
    "roi_connectivity",
)
_OF_RAW = ("slice_timing", "realign", "normalize", "resample")
_GROUP_COLUMNS = ("group", "diagnosis", "dx", "dx_group")
_MEASURES_OF_UNUSED = {Code.T1W_UNUSED: "morphometry", Code.DWI_UNUSED: "diffusion"}
_COVARIATES = ("age", "sex", "gender", "site")


@dataclass
class _Advice:
    remarks: list[str] = field(default_factory=list)
    chosen: dict[str, Any] = field(
        default_factory=lambda: {
            "input": {},
            "combine": {"per_run_tests": False},
            "statistics": {"variance": "unequal"},
        }
    )
    sections: list[str] = field(default_factory=lambda: list(_ALWAYS))


def _open(source: Path, advice: _Advice, scratch: Path) -> tuple[Dataset, list[Subject]]:
    dataset = open_dataset(source, Settings(**advice.chosen), DicomStore(scratch))
    return dataset, dataset.subjects(sorted(dataset.labels)[:_LOOKED_AT])


def _least_processed(folder: Path) -> str | None:
    """Return a wildcard for the raw run. Each step of BRANT or SPM adds a letter to its name."""
    names = [run[0].relative_to(folder) for run in split_runs(images_in(folder))[0]]
    first = min(names, key=lambda name: len(name.name), default=None)
    if not (first and all(name.name.endswith(first.name) for name in names)):
        return None
    return re.sub(r"(?<![A-Za-z0-9])[0-9]+(?![A-Za-z])|[0-9]{2,}", "*", first.as_posix())


def _find_subjects(source: Path, advice: _Advice, scratch: Path) -> tuple[Dataset, list[Subject]]:
    options = advice.chosen["input"]
    try:
        dataset, subjects = _open(source, advice, scratch)
    except NameClashError:
        options["id_index"] = 2
        advice.remarks.append(
            "The listed folders share a name, so their parents name the subjects."
        )
        dataset, subjects = _open(source, advice, scratch)
    first = Path(subjects[0].source or source)
    is_unclear = (
        first != source and first.is_dir() and not any(subject.runs for subject in subjects)
    )
    if is_unclear and (pattern := _least_processed(first)):
        options["bold"] = pattern
        advice.remarks.append("The folders hold several stages of a run. `bold` takes the first.")
        dataset, subjects = _open(source, advice, scratch)
    return dataset, subjects


def _opens(run: Scan, advice: _Advice) -> bool:
    """Return whether a run can be looked at. One that cannot is pointed out."""
    try:
        if not run.kind.is_table:
            run.open_run()
            run.read_metadata()
    except InputError as error:
        advice.remarks.append(f"TO DO: {error}")
        return False
    return True


def _on_images(subjects: Sequence[Subject], runs: Sequence[Scan], advice: _Advice) -> None:
    images = [run.open_run() for run in runs]
    times = {find_tr(image, run.read_metadata()) for image, run in zip(images, runs, strict=True)}
    known = sorted(tr for tr in times if tr)
    frames = format_list(str(n) for n in sorted({image.n_frames for image in images}))
    seconds = format_list(f"{tr:g} s" for tr in known) or "unknown"
    advice.remarks.append(f"The runs have {frames} frames. Their TR is {seconds}.")
    advice.sections += _OF_IMAGES
    if None in times:
        advice.remarks.append("TO DO: set tr under [input]. Some files do not state it.")
    if known and (highest := 0.5 / known[-1]) < Settings().denoise.low_pass:
        advice.chosen |= {name: {"low_pass": 0} for name in ("denoise", "alff")}
        advice.remarks.append(f"That TR holds nothing above {highest:.3g} Hz, so low_pass is off.")
    if runs[0].space:
        advice.remarks.append(f"They are preprocessed, and in the space {runs[0].space}.")
        _on_surfaces(subjects, runs, advice)
        return
    advice.sections += _OF_RAW
    if re.match(r"(s\d*)?(fd(no)?GSR)?w[ra]", runs[0].path.name):
        advice.chosen["input"]["space"] = "MNI152"
        advice.remarks.append(
            "By their names they are normalised already, so `space` is set. Check that."
        )
        return
    if not all("SliceTiming" in run.read_metadata() for run in runs):
        advice.remarks.append(
            "There are no slice times. Set slice_order, or slice timing is skipped."
        )
    if not all(subject.t1w for subject in subjects if subject.runs):
        advice.remarks.append(
            "Some have no T1w image, so their runs are fitted to the template directly."
        )
    if any(len({t1w.session for t1w in subject.t1w}) > 1 for subject in subjects):
        advice.chosen["input"]["t1w_per"] = "session"
        advice.remarks.append("Sessions have their own T1w images, so `t1w_per` uses those.")
    if any(run.fieldmap for run in runs):
        advice.remarks.append("There are field maps, which will be applied.")
    if any(run.pepolar for run in runs):
        advice.remarks.append("Reversed phase encoding will be used to correct distortion.")
    if any(run.echoes for run in runs):
        advice.remarks.append("There are multi-echo runs, whose echoes will be combined.")


def _on_surfaces(subjects: Sequence[Subject], runs: Sequence[Scan], advice: _Advice) -> None:
    surfaces = [run.surface for run in runs if run.surface]
    chosen = (note for s in subjects for note in s.notes if note.code == Code.SPACE_CHOSEN)
    advice.remarks += dict.fromkeys(note.text for note in chosen)
    if not all(surface.has_meshes for surface in surfaces):
        advice.remarks.append(
            "TO DO: no mesh was found. Set mesh_files under [input], or download under [space]."
        )
    elif not all(surface.is_in_mni for surface in surfaces):
        advice.remarks.append(
            "Their meshes are not in MNI space, where the default regions are. Give a dlabel "
            "file in atlases, or set download under [space] for the template's meshes."
        )
    if not all(surface.is_in_mni for surface in surfaces):
        advice.sections.append("space")
    if any(surface.is_cleaned for surface in surfaces):
        advice.remarks.append("ICA-FIX has denoised them, so the default strategy only filters.")


def _contrast(dataset: Dataset, advice: _Advice) -> list[str]:
    """Suggest a contrast. It is commented out, since only the user knows the question."""
    example: dict[str, Any] = {"name": "groups", "groups": ["patient", "control"]}
    if path := find_tables(dataset.source, dataset.settings)[0]:
        with suppress(InputError):
            table = SubjectTable(path)
            if column := next((name for name in _GROUP_COLUMNS if name in table.columns), None):
                counts = Counter(row[column] for row in table.rows if row[column])
                example |= {
                    "name": "".join(filter(str.isalnum, column)),
                    "group_column": column,
                    "groups": sorted(counts)[:8],
                }
                sizes = ", ".join(f"{n} {level}" for level, n in sorted(counts.items())[:8])
                advice.remarks.append(f"{path.name} has {sizes}. A contrast of them is at the end.")
            example["covariates"] = [name for name in _COVARIATES if name in table.columns]
            numbers = [
                n
                for n in example["covariates"]
                if n != "age" and all(number(r[n]) is not None for r in table.rows)
            ]
            advice.chosen["statistics"] |= {"categorical": numbers} if numbers else {}
    if dataset.layout != MATRICES:  # Their names are the user's.
        measures = Settings(**advice.chosen).measures
        example["select"] = [MAIN_STEPS[name].primary for name in measures]
    keys = (f"# {assignment(name, value)}" for name, value in example.items())
    return [
        *comment("For `brant run INPUT OUT group`: the first group minus the second."),
        *comment("`select` takes one result of each measure. Without it, every map is tested."),
        "# [[contrasts]]",
        *keys,
    ]


def write_settings(source: StrPath, target: Path, force: bool = False) -> list[str]:
    """Write a commented settings file for a dataset. Returns what to tell the user."""
    if target.exists() and not force:
        raise InputError(f"{target}: it exists already. Name another file, or add --force.")
    advice = _Advice()
    with TemporaryDirectory() as scratch:
        dataset, subjects = _find_subjects(absolute(source), advice, Path(scratch))
        count, runs = len(dataset.labels), [run for subject in subjects for run in subject.runs]
        runs = [run for run in runs if not run.problem and _opens(run, advice)]
        advice.remarks.insert(
            0,
            f"{dataset.source} has {count} subjects; this looked at {len(subjects)}.",
        )
        advice.remarks += [f"TO DO: {problem}" for s in subjects for problem in s.all_problems][:3]
        codes = {note.code for subject in subjects for note in subject.notes}
        hints = [measure for code, measure in _MEASURES_OF_UNUSED.items() if code in codes]
        if hints and not runs:
            advice.chosen["measures"] = hints
            advice.sections += advice.chosen["measures"]
            advice.remarks.append(
                "There are no BOLD runs, so `measures` names what the scans allow."
            )
        elif runs and not runs[0].kind.is_table:
            _on_images(subjects, runs, advice)
        elif runs:
            is_matrix = runs[0].kind is ScanKind.MATRIX
            advice.remarks.append(f"They are {'matrices' if is_matrix else 'region series'}.")
            advice.sections += OF_MATRICES if is_matrix else _OF_SERIES
            advice.chosen["measures"] = ["network_metrics"]
        else:
            advice.sections += [*_OF_IMAGES, *_OF_RAW]
        ending = _contrast(dataset, advice)
    guide = (
        "A key after a single # has its default. Take the # away to change it. "
        "docs/reference.md has the other sections."
    )
    write_text(
        target, commented_settings([*advice.remarks, guide], advice.chosen, advice.sections, ending)
    )
    command = shlex.join(["brant", "run", str(source), "OUT", "--config", str(target)])
    return [*advice.remarks, f"Wrote {target}. Read it, and then run: {command}"]
