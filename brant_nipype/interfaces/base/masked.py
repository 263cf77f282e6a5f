"""Base classes for steps that read a run's masked voxels, and for those that write maps."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import to_volume
from brant_nipype.core.maps import divide_by_mean, z_score
from brant_nipype.core.voxelwise.factors import factorize
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.series import SeriesStep
from brant_nipype.interfaces.base.specs import output_file_or_files
from brant_nipype.io.entities import join_entities
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import Image, SurfaceImage, read_mask
from brant_nipype.io.masked import Voxels, read_masked
from brant_nipype.io.medial_wall import question_medial_wall, standard_cortex_mask
from brant_nipype.io.timeline import read_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.measures import Windows

_NORMALIZATIONS = {
    "m": (divide_by_mean, "Divided by its mean in the mask."),
    "z": (z_score, "As z-scores within the mask."),
}


class MaskedStep(SeriesStep):
    """A step that reads the voxels of a series inside a mask."""

    def mask_on(self, image: Image, threshold: float = 0.5, order: int = 0) -> np.ndarray:
        if path := self.given("mask_file"):
            return read_mask(path, self.geometry(image), threshold, order)
        if isinstance(grid := self.geometry(image), Grayordinates):
            return standard_cortex_mask(image, grid)
        return np.ones(image.grid.shape, dtype=bool)

    def read_masked(
        self,
        image: Image,
        frames: tuple[int, int] | None = None,
        with_censored: bool = True,
        mask: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Voxels]:
        """Return the frames × voxels series inside the mask, and which voxels those are.

        `frames` counts censored frames too, so it means one time in every output of Denoise.
        """
        timeline = read_timeline(image)
        rows = timeline.rows(frames, with_censored)
        mask = self.mask_on(image) if mask is None else mask
        series, voxels = read_masked(image, mask, rows, self.given("mask_file"))
        voxels = replace(voxels, grid=self.geometry(image))
        self.findings |= {
            "VoxelCount": len(voxels),
            "ExcludedConstantVoxels": voxels.n_constant,
            "ExcludedNaNVoxels": voxels.n_not_finite,
        }
        if not (self.given("mask_file") or isinstance(image, SurfaceImage)):
            self.note(
                "No mask_file was given, so every voxel that varies counts as brain.",
                Code.NO_BRAIN_MASK,
            )
        elif voxels.n_constant or voxels.n_not_finite:
            self.note(
                f"Left out {voxels.n_constant} constant and {voxels.n_not_finite} NaN voxels "
                "of the mask.",
                Code.VOXELS_WITHOUT_SIGNAL,
            )
        if isinstance(image, SurfaceImage) and not self.given("mask_file"):
            question_medial_wall(image.grid, voxels.mask)
        if frames or not with_censored:
            self.question_censoring(timeline, series)
        return series, voxels


class MapOutputs(TraitedSpec):
    maps = traits.List(File(exists=True), desc="Every map that was made.")


def with_maps(normalized: bool = True, **maps: str) -> Callable[[Any], Any]:
    """Declare outputs by name and description; if `normalized`, also `NAME_m` and `NAME_z`."""

    def add(spec: Any) -> Any:
        for name, description in maps.items():
            variants = {
                f"{name}_{k}": f"{description} {how}" for k, (_, how) in _NORMALIZATIONS.items()
            }
            for output, desc in {name: description, **(variants if normalized else {})}.items():
                spec.add_class_trait(output, output_file_or_files(desc))
        return spec

    return add


def each_window(options: Windows) -> Iterator[tuple[tuple[int, int] | None, dict[str, str]]]:
    """Yield each window's first and last frame, and the entity that tells it from the others."""
    for first, last in options.windows:
        yield (first, last), {"frames": f"{first}to{last}"} if len(options.windows) > 1 else {}
    if not options.windows:
        yield None, {}


class MapStep(MaskedStep):
    def save_map(
        self,
        name: str,
        values: np.ndarray,
        voxels: Voxels,
        entities: Mapping[str, str] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a map, and its m and z maps if they are declared. Rows of `values` are volumes."""
        entities = dict(entities or {})
        entities = entities if "stat" in entities else {"stat": name.replace("_", "")} | entities
        versions = [(name, values, entities)] + [
            (f"{name}_{key}", normalize(values), {**entities, "norm": key})
            for key, (normalize, _) in _NORMALIZATIONS.items()
            if f"{name}_{key}" in self.output_spec.class_traits()
        ]
        for output, data, labels in versions:
            ending = image_name(join_entities(labels), voxels.grid)
            path = self.output(
                output, ending, {**(metadata or {}), "Entities": labels}, listed_in="maps"
            )
            volumes = [
                to_volume(row, voxels.mask) for row in np.atleast_2d(data).astype(np.float32)
            ]
            write_image(path, volumes[0] if data.ndim == 1 else np.stack(volumes, -1), voxels.grid)

    def factorize(self, series: np.ndarray, n_components: int | None = None) -> np.ndarray:
        """Voxels × rank vectors, whose dot products are the correlations. Overwrites `series`."""
        if series.shape[1] < 2:
            raise InputError(
                f"only one voxel of {self.given('mask_file') or 'it'} varies, and a correlation "
                "needs two. Give a larger mask."
            )
        factors = factorize(series, self.n_threads, n_components)
        self.findings |= {
            "FrameCount": len(series),
            "Rank": factors.rank,
            "CorrelationErrorBound": factors.error_bound,
        }
        return factors.vectors
