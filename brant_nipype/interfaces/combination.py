"""Combining a session's runs. Internal to a study."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from nipype.interfaces.base import InputMultiObject, TraitedSpec, traits

from brant_nipype.core.averages import concatenate_runs, weighted_mean
from brant_nipype.core.grid import Grid, masked_values
from brant_nipype.core.resampling import resample_within
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    output_file,
    output_files,
    skip_zeros_input,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import CENSORED_MARK
from brant_nipype.io.cifti_writer import write_matrix_like
from brant_nipype.io.data_amount import read_data_amount
from brant_nipype.io.entities import join_entities
from brant_nipype.io.image_writer import image_name, write_image, write_series
from brant_nipype.io.images import open_image, open_series
from brant_nipype.io.masked import read_map_onto, read_mask_onto, read_own_mask
from brant_nipype.io.matrices import read_matrices
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import read_tsv_numbers, write_table

_OF_THE_FIRST = ("Description", "Entities", "RegionCenters")
_NOT_CARRIED = ("VoxelCount", "FrameCount", "CensoredFrames", "KeptSeconds", "DegreesOfFreedom")


class CombiningStep(Step):
    """A step that makes one file of several runs' files."""

    def history(self, source: str) -> list[Any]:
        """Name only the step that made the runs' files. The rest differs from run to run."""
        last = super().history(source)[-1:]
        return [{key: step[key] for key in ("Step", "Parameters")} for step in last]

    def shared_metadata(self, paths: Sequence[str]) -> dict[str, Any]:
        """Return what the runs' sidecars agree on."""
        first, *others = map(read_sidecar, paths)
        return {
            key: value
            for key, value in first.items()
            if key not in _NOT_CARRIED
            and (key in _OF_THE_FIRST or all(other.get(key) == value for other in others))
        } | {"RunCount": len(paths)}


class IntersectMasksInputs(StepInputs):
    in_files = input_files("Each run's mask.")


class OneOutput(TraitedSpec):
    out_file = output_file("What the runs give together.")


class IntersectMasks(CombiningStep):
    """Find the voxels that all runs have, on the first one's grid."""

    input_spec = IntersectMasksInputs
    output_spec = OneOutput
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        grid = open_image(self.inputs.in_files[0]).grid
        mask = np.logical_and.reduce([read_mask_onto(path, grid) for path in self.inputs.in_files])
        if not mask.any():
            raise InputError("the runs' masks share no voxel. Check their registration.")
        about = {"Description": "The voxels that all of the combined runs have."}
        write_image(self.output("out_file", image_name("mask", grid), about), mask, grid)


class RunMaskInputs(StepInputs):
    run_masks = input_files("For images, each run's mask.", mandatory=False)
    mask_file = InputFile("For images, the voxels that all runs have.")
    dof_files = input_files("For each run, a file that tells its degrees of freedom.", False)


class AverageRunsInputs(RunMaskInputs):
    run_files = traits.List(
        InputMultiObject(InputFile()), mandatory=True, desc="Each run's maps or matrices."
    )
    correlations = traits.List(
        traits.Str, usedefault=True, hash_files=False, desc="Each `stat` that is a correlation."
    )
    stat = traits.Str(usedefault=True, desc="The `stat` of a matrix that was made elsewhere.")
    skip_zeros = skip_zeros_input()
    run_pconn_files = traits.List(
        InputMultiObject(InputFile()), desc="For surface data, each run's matrices as CIFTI files."
    )


class AverageRunsOutputs(TraitedSpec):
    out_files = output_files("The mean of each map or matrix over the runs that have it.")
    pconn_files = output_files("For surface data, each mean matrix as a CIFTI file.")


class AverageRuns(CombiningStep):
    """Average runs' results, weighted by their degrees of freedom; correlations as Fisher z."""

    input_spec = AverageRunsInputs
    output_spec = AverageRunsOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        results: dict[str, dict[int, str]] = defaultdict(dict)
        for run, paths in enumerate(self.inputs.run_files):
            for path in paths:
                results[join_entities(read_sidecar(path).get("Entities", {}))][run] = path
        for name, paths in results.items():
            self._average(name or "matrix", paths)

    def _weight(self, run: int, path: str) -> float:
        if dof_files := self.given("dof_files"):
            return read_data_amount(dof_files[run]).dof
        return read_sidecar(path).get("DegreesOfFreedom", 1)  # A task model states its own.

    def _average(self, name: str, by_run: Mapping[int, str]) -> None:
        paths, weights = list(by_run.values()), [self._weight(*item) for item in by_run.items()]
        facts: dict[str, Any] = self.shared_metadata(paths) | {"RunWeights": weights}
        stat = facts.get("Entities", {}).get("stat", self.inputs.stat)
        are_correlations = stat in self.inputs.correlations
        if not self.given("mask_file"):
            names, matrices = read_matrices(paths)
            mean = weighted_mean(list(matrices), weights, are_correlations)
            if models := self.given("run_pconn_files"):
                path = self.output("pconn_files", f"{name}.pconn.nii", source=paths[0])
                write_matrix_like(path, mean, models[0][0])
            write_table(self.output("out_files", f"{name}.tsv", facts, paths[0]), names, mean)
            return
        mask, grid = read_own_mask(self.inputs.mask_file)
        maps = [
            read_map_onto(path, self.inputs.run_masks[run], grid, self.inputs.skip_zeros)
            for run, path in by_run.items()
        ]
        mean = weighted_mean(maps, weights, are_correlations)
        if not facts.get("CommonGround"):  # Those maps alone have NaN for no value.
            mean = np.nan_to_num(mean)
            mean[~mask] = 0
        write_image(self.output("out_files", image_name(name, grid), facts, paths[0]), mean, grid)


class ConcatenateRunsInputs(RunMaskInputs):
    in_files = input_files("Each run's denoised image, or table of region series.")


class ConcatenateRuns(CombiningStep):
    """Join runs in time, each with its mean taken out and all at one scale."""

    input_spec = ConcatenateRunsInputs
    output_spec = OneOutput
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        paths = self.inputs.in_files
        amounts = [read_data_amount(path) for path in self.given("dof_files") or paths]
        facts: dict[str, Any] = self.shared_metadata(paths) | {
            "Description": "The runs' series, one after another.",
            "DegreesOfFreedomInBand": round(sum(amount.dof for amount in amounts), 1),
        }
        if not self.given("mask_file"):
            headers, runs = zip(*map(read_tsv_numbers, paths), strict=True)
            if any(header != headers[0] for header in headers):
                raise InputError("the runs do not have the same regions. Give them one atlas.")
            facts["RunFrames"] = [len(run) for run in runs]
            path = self.output("out_file", "concatenated.tsv", facts)
            write_table(path, headers[0], concatenate_runs(runs))
            return
        mask, grid = read_own_mask(self.inputs.mask_file)
        series = list(self._read_images(mask, grid))
        facts["RunFrames"] = [len(run) for run in series]
        path = self.output("out_file", image_name("concatenated", grid, "series"), facts)
        # The mark keeps steps that need even sampling, such as ALFF, from reading it.
        tr = facts.get("RepetitionTime")
        write_series(path, concatenate_runs(series), mask, grid, tr, description=CENSORED_MARK)

    def _read_images(self, mask: np.ndarray, grid: Grid) -> Iterator[np.ndarray]:
        for path, mask_file in zip(self.inputs.in_files, self.inputs.run_masks, strict=True):
            image = open_series(path)
            if image.grid.matches(grid):
                yield image.read_series(mask).astype(np.float32, copy=False)
                continue
            run_mask = read_own_mask(mask_file)[0]
            frames = (resample_within(v, run_mask, image.grid, grid) for v in image.volumes())
            yield np.array([masked_values(frame, mask) for frame in frames], dtype=np.float32)
