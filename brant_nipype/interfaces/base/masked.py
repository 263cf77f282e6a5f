"""Steps that work on a run's masked voxels, and those among them that make maps."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from brant_nipype.core.grid import to_volume
from brant_nipype.core.maps import divide_by_mean, z_score
from brant_nipype.core.voxelwise.factors import factorize
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.derivatives import join_entities
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import Image
from brant_nipype.io.masked import Voxels, read_masked

_NORMALIZATIONS = {
    "m": (divide_by_mean, "Divided by its mean in the mask."),
    "z": (z_score, "As z-scores within the mask."),
}


class MaskedStep(Step):
    def read_masked(
        self, image: Image, frames: tuple[int, int] | None = None
    ) -> tuple[np.ndarray, Voxels]:
        series, voxels = read_masked(image, self.given("mask_file"), frames)
        self.findings |= {
            "VoxelCount": len(voxels),
            "ExcludedConstantVoxels": voxels.n_constant,
            "ExcludedNaNVoxels": voxels.n_not_finite,
        }
        if not self.given("mask_file"):
            self.note("No mask_file was given, so every voxel that varies counts as brain.")
        elif voxels.n_constant or voxels.n_not_finite:
            self.note(
                f"Left out {voxels.n_constant} constant and {voxels.n_not_finite} NaN voxels "
                "of the mask."
            )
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
                spec.add_class_trait(
                    output, OutputMultiObject(File(exists=True), desc=desc, is_list=True)
                )
        return spec

    return add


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
        entities = {"stat": name.replace("_", ""), **(entities or {})}
        versions = [(name, values, entities)] + [
            (f"{name}_{key}", normalize(values), {**entities, "norm": key})
            for key, (normalize, _) in _NORMALIZATIONS.items()
            if f"{name}_{key}" in self.output_spec.class_traits()
        ]
        for output, data, labels in versions:
            ending = f"{join_entities(labels)}.nii.gz"
            path = self.output(output, ending, {**(metadata or {}), "Entities": labels})
            volumes = [
                to_volume(row, voxels.mask) for row in np.atleast_2d(data).astype(np.float32)
            ]
            write_image(path, volumes[0] if data.ndim == 1 else np.stack(volumes, -1), voxels.grid)
            self._results.setdefault("maps", []).append(str(path))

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
