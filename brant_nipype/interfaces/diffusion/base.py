"""The base class for steps on a diffusion series."""

from brant_nipype.core.diffusion.scheme import Scheme
from brant_nipype.interfaces.base.specs import InputFile, StepInputs
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.diffusion import read_scheme
from brant_nipype.io.images import Image, open_series


class DiffusionInputs(StepInputs):
    in_file = InputFile("A diffusion series.", mandatory=True)
    bval_file = InputFile("Its b-values. Unset: the .bval beside it.")
    bvec_file = InputFile("Its directions, as FSL and BIDS have them. Unset: the .bvec beside it.")


class DiffusionStep(Step):
    def open(self) -> tuple[Image, Scheme]:
        image = open_series(self.inputs.in_file)
        return image, read_scheme(image, self.given("bval_file"), self.given("bvec_file"))
