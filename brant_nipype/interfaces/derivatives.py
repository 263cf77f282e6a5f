"""Saving a study's results. Internal: only the study workflow uses it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from brant_nipype.io.derivatives import save_derivative


class SaveDerivativesInputs(BaseInterfaceInputSpec):
    in_files = InputMultiObject(File(exists=True), mandatory=True, desc="Outputs of steps.")
    names = traits.List(
        traits.Str, mandatory=True, desc="A BIDS name for each file, or one for all."
    )
    prefix = traits.Str(mandatory=True, desc="The path that every name is appended to.")
    sources = traits.List(traits.Str, mandatory=True, desc="BIDS URIs of the raw images.")


class SaveDerivativesOutputs(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="The saved files.")


class SaveDerivatives(SimpleInterface):
    """Copy files and their sidecars to the output folder, unless they are there already."""

    input_spec = SaveDerivativesInputs
    output_spec = SaveDerivativesOutputs
    _always_run = True  # The cache cannot know that an output was deleted.

    def _run_interface(self, runtime: Any) -> Any:
        files, names = self.inputs.in_files, self.inputs.names
        self._results["out_files"] = [
            str(save_derivative(file, Path(self.inputs.prefix), name, self.inputs.sources))
            for file, name in zip(
                files, names * len(files) if len(names) == 1 else names, strict=True
            )
        ]
        return runtime
