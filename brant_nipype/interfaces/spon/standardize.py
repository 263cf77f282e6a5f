"""Standardising a group's maps."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.grid import to_volume
from brant_nipype.core.standardization import standardize
from brant_nipype.errors import InputError, SettingError
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    output_files,
    skip_zeros_input,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.files import split_extension
from brant_nipype.io.image_writer import image_name, write_frames
from brant_nipype.io.images import Image, open_image, read_mask, shared_grid
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code
from brant_nipype.settings.measures import Standardization, StandardizeSettings


@with_parameters(StandardizeSettings)
class StandardizeInputs(StepInputs):
    in_files = input_files("A map for each subject, or images with a volume for each.")
    mask_file = InputFile("Where every subject has a value.", mandatory=True)
    skip_zeros = skip_zeros_input()


class StandardizeOutputs(TraitedSpec):
    out_files = output_files("The standardised maps, by method and then as given.")


class Standardize(Step):
    """Put maps on a common scale. The three regressions and `quantile` depend on the group."""

    input_spec = StandardizeInputs
    output_spec = StandardizeOutputs
    revision = 1
    takes_surfaces = True
    spans_subjects = True

    def compute(self) -> None:
        methods = self.options(StandardizeSettings).methods
        if not methods:
            raise SettingError('Standardize needs a method, such as "mean_regression". Set one.')
        images = [open_image(path) for path in self.inputs.in_files]
        mask = read_mask(self.inputs.mask_file, shared_grid(self.inputs.in_files))
        finite = np.ones(mask.sum(), dtype=bool)
        for values in _maps(images, mask):
            finite &= np.isfinite(values) & ((values != 0) | (not self.inputs.skip_zeros))
        if finite.sum() < 2:
            raise InputError(
                "nearly every voxel of the mask lacks a value in some map. Give a smaller one."
            )
        if not finite.all():
            self.note(
                f"Left out {(~finite).sum()} voxels that lack a value in some map.",
                Code.VOXELS_WITHOUT_VALUE,
            )
        mask = to_volume(finite, mask)
        self.findings["SubjectCount"] = sum(image.n_frames for image in images)
        with np.errstate(all="ignore"):
            for method in methods:
                self._save(images, mask, method)

    def _save(self, images: list[Image], mask: np.ndarray, method: Standardization) -> None:
        """Standardise the maps by one method, and write each."""
        results, label = standardize(lambda: _maps(images, mask), method), method.replace("_", "")
        alike = len({split_extension(image.path)[0] for image in images}) < len(images)

        def volume(values: np.ndarray, image: Image) -> np.ndarray:
            if not np.isfinite(values).all():
                raise InputError(
                    f"{image.path}: the values of this map, or of another, do not spread in a way "
                    f"that {method} can scale. Check them, or choose another method."
                )
            return to_volume(values, mask)

        for number, image in enumerate(images, start=1):
            entities = read_sidecar(image.path).get("Entities", {}) | {"norm": label}
            ending = image_name(f"{number}_norm-{label}" if alike else f"norm-{label}", image.grid)
            metadata = {"Entities": entities}
            write_frames(
                self.output("out_files", ending, metadata, str(image.path)),
                (volume(values, image) for values in islice(results, image.n_frames)),
                image.n_frames if image.n_frames > 1 else None,
                image.grid,
            )


def _maps(images: list[Image], mask: np.ndarray) -> Iterator[np.ndarray]:
    voxels = np.flatnonzero(mask.T)
    return (frame.astype(np.float64) for image in images for frame in image.frames(voxels=voxels))
