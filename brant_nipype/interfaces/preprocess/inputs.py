"""Converting DICOM to NIfTI, and finding a dataset's scans."""

import shutil
import tempfile
from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from brant_nipype.datasets.dicom.conversion import ConvertedImage, Converter
from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.discovery import open_dataset
from brant_nipype.datasets.scans import Scan
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import (
    InputLabels,
    InputPath,
    StepInputs,
    output_file,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.image_writer import copy_frames
from brant_nipype.io.sidecars import sidecar_path, write_json
from brant_nipype.notes import Code
from brant_nipype.settings import Settings
from brant_nipype.settings.inputs import InputSettings


class ConvertDICOMInputs(StepInputs):
    source = InputPath("A folder of DICOM files, at any depth; or a tar or zip file of them.")
    output = traits.Enum("4d", "3d", usedefault=True, desc='"4d", or "3d" for a file per volume.')
    n_volumes = traits.Range(low=0, desc="Volumes to drop from the start of each run.")
    keep_volumes = traits.Range(
        low=1, desc="Keep this many: those after `n_volumes` if that is set, or else the last."
    )


class ConvertDICOMOutputs(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="The images, in the order of acquisition.")
    series = traits.List(
        traits.List(File(exists=True)), desc="The same, as a list for each series."
    )
    report_file = output_file("Each file that was not converted, and why.")
    n_unconverted = traits.Int(desc="How many those are.")


class ConvertDICOM(Step):
    """Convert each series with dcm2niix, and check its repetition time against the files' clock.

    Volumes are dropped from time series only. A series that fails is reported, and the rest go on.
    """

    input_spec = ConvertDICOMInputs
    output_spec = ConvertDICOMOutputs
    revision = 2
    _always_run = True  # Nipype cannot hash a folder.

    def compute(self) -> None:
        with tempfile.TemporaryDirectory(prefix=".scratch-", dir=Path.cwd()) as scratch:
            converter = Converter(Path(self.inputs.source), Path(scratch))
            series = [self._save(converted) for converted in converter.convert()]
        for name, reason in converter.failures.items():
            self.note(f"Series {name} was not converted: {reason}.", Code.DICOM_NOT_CONVERTED)
        if not series:
            raise InputError(f"{self.inputs.source}: {' '.join(self._notes)} Export it again.")
        if converter.n_people > 1:
            self.note(
                f"These are the scans of {converter.n_people} people, by their PatientID.",
                Code.DICOM_SEVERAL_PEOPLE,
            )
        converter.write_report(report := Path.cwd() / "unconverted.tsv")
        if converter.left_out:
            self.note(
                f"{len(converter.left_out)} files were not converted; see {report}.",
                Code.DICOM_NOT_CONVERTED,
            )
        self._results |= {
            "out_files": [path for paths in series for path in paths],
            "series": series,
            "report_file": str(report),
            "n_unconverted": len(converter.left_out),
        }

    def _kept(self, converted: ConvertedImage) -> range:
        """Return the volumes of a series to keep."""
        n_frames, first, count = (
            converted.image.n_frames,
            *map(self.given, ("n_volumes", "keep_volumes")),
        )
        if n_frames == 1 or converted.gradient_files:
            return range(n_frames)
        if n_frames < (first or 0) + (count or 1):
            self.note(
                f"Series {converted.name} has only {n_frames} volumes, so all are kept.",
                Code.TOO_FEW_VOLUMES_TO_DROP,
            )
            return range(n_frames)
        first = n_frames - count if count and first is None else first or 0
        return range(first, first + count if count else n_frames)

    def _save(self, converted: ConvertedImage) -> list[str]:
        """Write a series as 4D or 3D NIfTI with sidecars, and return the images' paths."""
        kept, name = self._kept(converted), converted.name
        for note in converted.notes:
            self.note(f"Series {name}: {note}", Code.DICOM_IRREGULAR)
        parts = {name: kept}
        if self.inputs.output == "3d" and converted.image.n_frames > 1:
            parts = {f"{name}_{frame + 1:05}": range(frame, frame + 1) for frame in kept}
        metadata = converted.metadata | {"Notes": list(converted.notes)}
        metadata |= {"NumberOfVolumesDiscardedByUser": kept.start} if kept.start else {}
        paths = [Path.cwd() / f"{part}.nii.gz" for part in parts]
        for path, frames in zip(paths, parts.values(), strict=True):
            copy_frames(converted.image, frames, path, converted.metadata.get("RepetitionTime"))
            write_json(sidecar_path(path), metadata)
        for table in converted.gradient_files:
            shutil.copyfile(table, f"{name}{table.suffix}")
        return list(map(str, paths))


@with_parameters(InputSettings)
class FindScansInputs(StepInputs):
    source = InputPath("Anything that `brant run` takes.", must_exist=False)
    participant_labels = InputLabels("Only these subjects.")


class FindScansOutputs(TraitedSpec):
    participant_ids = traits.List(desc="Each run's subject. Every list has an item for each run.")
    run_names = traits.List(desc="The BIDS name that the run's outputs would start with.")
    bold_files = traits.List(
        desc="The 4D file or first echo; or the files for MergeVolumes or JoinHemispheres."
    )
    echo_files = traits.List(desc="A multi-echo run's echoes for CombineEchoes, or an empty list.")
    metadata = traits.List(desc="The sidecars' content, with what it inherits.")
    t1w_files = traits.List(desc="The T1w image that the run goes with, or None.")
    spaces = traits.List(desc="The standard space that the run is already in, or None.")
    mask_files = traits.List(desc="The brain mask that came with the run, or None.")
    motion_files = traits.List(desc="The motion file that came with it, or None.")
    confounds_files = traits.List(desc="The confounds table that came with it, or None.")
    meshes = traits.List(desc="On a surface, the run's mesh_files; None for the template's.")


def _meshes(run: Scan) -> list[str] | None:
    paths = (run.surface.native_meshes or run.surface.mni_meshes) if run.surface else ()
    return list(map(str, paths)) or None


class FindScans(Step):
    """List the runs of a BIDS, fMRIPrep, HCP, BRANT, DPABI or DICOM study, and convert DICOM."""

    input_spec = FindScansInputs
    output_spec = FindScansOutputs
    revision = 2
    _always_run = True

    def compute(self) -> None:
        settings = Settings(input=self.options(InputSettings))
        dataset = open_dataset(Path(self.inputs.source), settings, DicomStore(Path.cwd()))
        dataset.check_keys()
        subjects = dataset.subjects(self.given("participant_labels"))
        if problems := [problem for subject in subjects for problem in subject.all_problems]:
            raise InputError("\n".join(problems))
        for subject in subjects:
            for note in subject.notes:
                self.note(f"sub-{subject.label}: {note}", Code(note.code))
            if not subject.runs:
                self.note(f"sub-{subject.label}: It has no run.", Code.SCAN_MISSING)
        runs = [(subject, run) for subject in subjects for run in subject.runs]
        if any(run.echoes for _, run in runs):
            text = "bold_files has only the first echo of a multi-echo run. Combine its echo_files."
            self.note(text, Code.MULTI_ECHO)
        self._results = {
            "participant_ids": [f"sub-{subject.label}" for subject, _ in runs],
            "run_names": [Path(run.prefix).name for _, run in runs],
            "bold_files": [list(map(str, run.pieces)) or str(run.path) for _, run in runs],
            "echo_files": [[str(echo.path) for echo in run.echoes] for _, run in runs],
            "metadata": [run.read_metadata() for _, run in runs],
            "t1w_files": [str(t1w.path) if (t1w := s.t1w_of(run)) else None for s, run in runs],
            "meshes": [_meshes(run) for _, run in runs],
            "spaces": [run.space or None for _, run in runs],
        }
        for kind in ("mask", "motion", "confounds"):
            paths = (getattr(run, kind) for _, run in runs)
            self._results[f"{kind}_files"] = [str(path) if path else None for path in paths]
