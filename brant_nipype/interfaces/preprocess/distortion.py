"""Susceptibility distortion correction with a field map."""

from nipype.interfaces.base import TraitedSpec

from brant_nipype.external import fieldmaps
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    metadata_input,
    output_file,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.fieldmaps import open_field_images, phase_encoding, read_magnitude
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import open_volume, read_volume
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.transforms import write_warp
from brant_nipype.notes import Code


class PrepareFieldMapInputs(StepInputs):
    in_files = input_files(
        "A phase difference, with `EchoTime1` and `EchoTime2`; two phase images, each with its "
        "`EchoTime`; or a field map, with `Units`."
    )
    magnitude_file = InputFile("The magnitude image that was taken with it.", mandatory=True)
    metadata = metadata_input()


class PrepareFieldMapOutputs(TraitedSpec):
    out_file = output_file("The field in Hz: unwrapped, smoothed, and continued beyond the head.")


class PrepareFieldMap(Step):
    """Turn what the scanner gives into a smooth map of the field."""

    input_spec = PrepareFieldMapInputs
    output_spec = PrepareFieldMapOutputs
    revision = 1

    def compute(self) -> None:
        paths = self.inputs.in_files
        metadata = [self.metadata(), *map(read_sidecar, paths[1:])]
        images = open_field_images(paths, metadata, self.inputs.magnitude_file)
        field = fieldmaps.field_in_hertz(images, self.n_threads)
        write_image(self.output("out_file", "hz.nii.gz", {"Units": "Hz"}), field, images.grid)


class UnwarpInputs(StepInputs):
    in_file = InputFile(
        "The mean BOLD image, with `PhaseEncodingDirection`, and `TotalReadoutTime` or "
        "`EffectiveEchoSpacing`.",
        mandatory=True,
    )
    fieldmap_file = InputFile("From PrepareFieldMap.", mandatory=True)
    magnitude_file = InputFile("The field map's magnitude image.", mandatory=True)
    metadata = metadata_input()


class UnwarpOutputs(TraitedSpec):
    out_file = output_file("The mean BOLD image without its distortion.")
    distortion_file = output_file("The ITK displacement field that undoes the distortion.")


class Unwarp(Step):
    """Align a field map with a run, and undo the distortion of the run's mean."""

    input_spec = UnwarpInputs
    output_spec = UnwarpOutputs
    revision = 1

    def compute(self) -> None:
        image = open_volume(self.inputs.in_file)
        encoding = phase_encoding(image, self.metadata())
        field, field_grid = read_volume(self.inputs.fieldmap_file)
        magnitude = read_magnitude(self.inputs.magnitude_file, field_grid)
        fit = fieldmaps.fit_distortion(
            image.read_finite(), image.grid, encoding, field, magnitude, field_grid, self.n_threads
        )
        self.findings |= {
            "LargestShift": round(fit.largest_shift_mm, 1),
            "NormalizedMutualInformation": round(fit.score, 3),
            "NormalizedMutualInformationReversed": round(fit.reversed_score, 3),
        }
        if fit.is_reversed:
            self.note(
                "POOR FIT: the field map fits better with its sign reversed. "
                "Check PhaseEncodingDirection, and the order of the echoes.",
                Code.POOR_FIT,
            )
        elif fit.is_poor:
            self.note(
                f"POOR FIT: the field map's magnitude image shares little information with the "
                f"run ({fit.score:.3f}). Check that it belongs to this run.",
                Code.POOR_FIT,
            )
        write_image(self.output("out_file", "unwarped.nii.gz"), fit.corrected, image.grid)
        write_warp(self.output("distortion_file", "distortion.nii.gz"), fit.warp)
