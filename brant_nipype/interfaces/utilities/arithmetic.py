"""Averaging and scaling images, and the image calculator."""

from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.averages import combine
from brant_nipype.core.expressions import apply_expression
from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import resample
from brant_nipype.errors import InputError, SettingError
from brant_nipype.interfaces.base.series import SeriesStep, assumed_keys, with_assumed
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    output_file,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import AXIS_KEYS, find_tr
from brant_nipype.io.image_writer import image_name, kind_of_image, rewrite_image, write_frames
from brant_nipype.io.images import Image, open_image
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.timeline import TIMING_KEYS, kept_marks, read_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.expressions import parse_expression
from brant_nipype.settings.modalities import (
    AverageImagesSettings,
    ImageCalculatorSettings,
    ScaleVoxelsSettings,
)


def _frames_on(image: Image, grid: Grid) -> Iterator[np.ndarray]:
    for volume in image.volumes():
        yield volume if image.grid.matches(grid) else resample(volume, image.grid, grid, order=0)


def _open_alike(paths: Sequence[str]) -> list[Image]:
    """Open images that have to share a grid.

    They may store the same voxels in different orders.
    """
    first, *others = images = list(map(open_image, paths))
    for image in others:
        if not image.grid.has_voxels_of(first.grid):
            raise InputError(
                f"{image.path}: its grid is not that of {first.path}. Reslice it to that."
            )
    return images


@with_parameters(AverageImagesSettings)
class AverageImagesInputs(StepInputs):
    in_files = input_files("3D or 4D images on one grid.")


class AverageImagesOutputs(TraitedSpec):
    out_file = output_file("Their mean, or what else was asked for.")


class AverageImages(Step):
    """Average the volumes of one or several images, without aligning them."""

    input_spec = AverageImagesInputs
    output_spec = AverageImagesOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options, images = self.options(AverageImagesSettings), _open_alike(self.inputs.in_files)
        grid, count = images[0].grid, sum(image.n_frames for image in images)
        if options.method == "sd" and count < 2:
            raise InputError("one volume has no SD. Give more.")
        frames = chain.from_iterable(_frames_on(image, grid) for image in images)
        result = combine(frames, options.method, options.skip_nan)
        self.findings["VolumeCount"] = count
        write_frames(
            self.output("out_file", image_name(options.method, grid)), [result], None, grid
        )


@with_parameters(ImageCalculatorSettings)
class ImageCalculatorInputs(StepInputs):
    in_files = input_files("The images i1, i2 and so on, on one grid.")


class ImageCalculatorOutputs(TraitedSpec):
    out_file = output_file("The expression's value at each voxel; true is 1.")


class ImageCalculator(Step):
    """Compute an expression of images, voxel by voxel. A 3D image meets each frame of a 4D one."""

    input_spec = ImageCalculatorInputs
    output_spec = ImageCalculatorOutputs
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        images = _open_alike(self.inputs.in_files)
        names = [f"i{number}" for number in range(1, len(images) + 1)]
        try:
            tree = parse_expression(self.options(ImageCalculatorSettings).expression, names)
        except ValueError as error:
            raise SettingError(f"expression: {error}.") from None
        longest, grid = max(images, key=lambda image: image.n_frames), images[0].grid
        count, lost = longest.n_frames, 0
        for image in images:
            if image.n_frames not in (1, count):
                raise InputError(
                    f"{image.path}: it has {image.n_frames} volumes. Give 1, or {count}."
                )
        streams = [_frames_on(image, grid) for image in images]
        streams = [
            s if i.n_frames == count else repeat(next(s), count)
            for s, i in zip(streams, images, strict=True)
        ]

        def results() -> Iterator[np.ndarray]:
            nonlocal lost
            for frames in zip(*streams, strict=True):
                result = np.broadcast_to(
                    apply_expression(tree, dict(zip(names, frames, strict=True))), grid.shape
                )
                lost += int((~np.isfinite(result)).sum())
                yield result

        timing = self._timing([i for i in images if i.n_frames > 1], grid) if count > 1 else {}
        tr = find_tr(longest, timing) if count > 1 else None
        write_frames(
            self.output("out_file", image_name("calculated", grid, kind_of_image(longest)), timing),
            results(),
            count if count > 1 else None,
            grid,
            tr=tr,
            **longest.marks if count > 1 else {},
        )
        if lost:
            self.note(f"{lost} of its values are NaN or infinite.", Code.NON_FINITE_RESULT)

    def history(self, source: str) -> list[Any]:
        """List the steps that made the first series, whose timing the result has, if any."""
        series = (path for path in self.inputs.in_files if open_image(path).n_frames > 1)
        return super().history(next(series, source))

    def _timing(self, series: Sequence[Image], grid: Grid) -> dict[str, Any]:
        """Return what the first series' sidecar says of its timing, which the result shares."""
        first, *others = map(read_timeline, series)
        if any(other.record() != first.record() for other in others):
            self.note(
                "The series have different censored frames. The result has the first one's record.",
                Code.CENSORING_DIFFERS,
            )
        path = str(series[0].path)
        keys = (*TIMING_KEYS, *(AXIS_KEYS if series[0].grid.matches(grid) else ()))
        timing = {key: value for key, value in read_sidecar(path).items() if key in keys}
        return with_assumed(timing, assumed_keys(path))


@with_parameters(ScaleVoxelsSettings)
class ScaleVoxelsInputs(StepInputs):
    in_file = InputFile("A 3D or 4D image.", mandatory=True)


class ScaleVoxelsOutputs(TraitedSpec):
    out_file = output_file("The same values, on larger or smaller voxels.")


class ScaleVoxels(SeriesStep):
    """Multiply an image's voxel size, as DPABI does for rats; 0.1 undoes that.

    Our own steps need no such scaling: set the species.
    """

    input_spec = ScaleVoxelsInputs
    output_spec = ScaleVoxelsOutputs
    revision = 2

    def compute(self) -> None:
        image, factor = open_image(self.inputs.in_file), self.options(ScaleVoxelsSettings).factor
        metadata = self.series_metadata() if image.n_frames > 1 else self.carried_metadata()
        metadata.pop("Smoothness", None)  # It is in millimetres of the old size.
        path = self.output("out_file", "scaled.nii.gz", metadata)
        rewrite_image(image, path, image.grid.scaled(factor), **kept_marks(image))
