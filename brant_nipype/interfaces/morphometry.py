"""Voxel-based morphometry."""

from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.maps import smooth
from brant_nipype.core.morphometry import millilitres, modulate
from brant_nipype.core.resampling import downsample
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import (
    InputFile,
    TemplateInputs,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.entities import number_label
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import read_volume
from brant_nipype.io.spaces import output_grid
from brant_nipype.io.tables import write_table
from brant_nipype.io.transforms import read_warp
from brant_nipype.notes import Code
from brant_nipype.settings.modalities import MorphometrySettings
from brant_nipype.settings.preprocessing import ResampleBOLDSettings

_MOST_LOST = 0.02


@with_parameters(MorphometrySettings)
class MorphometryInputs(TemplateInputs):
    gm_file = InputFile("Grey matter, from Segment.", mandatory=True, is_main=True)
    wm_file = InputFile("White matter, from Segment.", mandatory=True)
    csf_file = InputFile("CSF, from Segment.", mandatory=True)
    warp_file = InputFile("From Normalize.", mandatory=True)


class MorphometryOutputs(TraitedSpec):
    gm_file = output_file("The volume of grey matter for each volume of the template.")
    smoothed_file = output_file("The same, smoothed.")
    maps = output_files("Both of those.")
    mask_file = output_file("The template's brain, on their grid.")
    volumes_file = output_file("Each tissue's volume and their total, in mL.")


class Morphometry(Step):
    """Map grey matter in standard space, modulated by the Jacobian, and measure each tissue."""

    input_spec = MorphometryInputs
    output_spec = MorphometryOutputs
    revision = 1

    def compute(self) -> None:
        options, files, volumes = self.options(MorphometrySettings), self.inputs.template(), {}
        for tissue in ("csf", "wm", "gm"):
            fraction, grid = read_volume(path := self.given(f"{tissue}_file"))
            if not 0 < fraction.max() <= 1.01:
                raise InputError(
                    f"{path}: its values are not from 0 to 1. Give a tissue's probability."
                )
            volumes[f"{tissue}_ml"] = millilitres(fraction, grid)
        volumes = dict(sorted(volumes.items())) | {"total_ml": sum(volumes.values())}
        target = output_grid(ResampleBOLDSettings(voxel_size=options.voxel_size), files)
        gray = modulate(fraction, grid, read_warp(self.inputs.warp_file), target)
        kept = millilitres(gray, target) / volumes["gm_ml"]
        self.findings |= {"Volumes": volumes, "ConservedShare": round(kept, 4)}
        if abs(kept - 1) > _MOST_LOST:
            self.note(
                f"The map holds {kept:.1%} of its grey matter. Check the warp and the mask.",
                Code.GM_VOLUME_NOT_CONSERVED,
            )

        entities = {"stat": "gmvolume"}
        write_image(
            self.output(
                "gm_file", "stat-gmvolume.nii.gz", {"Entities": entities}, listed_in="maps"
            ),
            gray,
            target,
        )
        if options.fwhm:
            label = number_label(options.fwhm)
            about = {"Entities": entities | {"fwhm": label}, "SmoothingFWHM": options.fwhm}
            path = self.output(
                "smoothed_file", f"stat-gmvolume_fwhm-{label}.nii.gz", about, listed_in="maps"
            )
            write_image(path, smooth(gray, target, options.fwhm, None), target)
        _, brain, source = files.read()
        write_image(
            self.output("mask_file", "mask.nii.gz", {"Type": "Brain"}),
            downsample(brain, source, target) > 0.5,
            target,
        )
        write_table(self.output("volumes_file", "volumes.tsv"), list(volumes), [volumes.values()])
