"""Making maps comparable when their masks or grids differ. Internal to the group stage."""

from collections import defaultdict
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.averages import running_mean, shared_mask
from brant_nipype.core.grayordinates import Grayordinates, with_mean_meshes
from brant_nipype.core.grid import Grid, commonest_grid
from brant_nipype.core.maps import beyond_reach, normalize_by, smooth_where_whole
from brant_nipype.core.resampling import resample_within
from brant_nipype.core.vmhc import mirrored
from brant_nipype.errors import InputError, format_list
from brant_nipype.interfaces.base.group import NamedInputs, NamedStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.entities import join_entities, number_label
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import open_image, read_mask
from brant_nipype.io.masked import read_map_onto, read_mask_onto, read_own_mask
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code
from brant_nipype.settings.measures import SmoothSettings
from brant_nipype.settings.quality import GroupMaskSettings

_COSTLY_SHARE = 0.02  # Of the common voxels. A participant who alone lacks as many is named.


class ResliceMapsInputs(StepInputs):
    in_files = input_files("One run's maps and masks.")
    run_masks = input_files("For each, where it has values. A mask is given as its own.")
    suffixes = traits.List(traits.Str, mandatory=True, hash_files=False, desc="Each one's suffix.")
    zero_is_missing = traits.List(traits.Bool, mandatory=True, desc="For each, if 0 is no value.")
    shape = traits.List(traits.Int, desc="Of the new grid.")
    affine = traits.List(traits.List(traits.Float), desc="Of the new grid.")
    reference_file = InputFile("In their place, a CIFTI file whose grayordinates to take.")


class ResliceMapsOutputs(TraitedSpec):
    out_files = output_files("The same images on the group's grid.")


class ResliceMaps(Step):
    """Interpolate a run's maps onto another grid, each from within its mask."""

    input_spec = ResliceMapsInputs
    output_spec = ResliceMapsOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        inputs = self.inputs
        if self.given("reference_file"):
            grid = with_mean_meshes(
                open_image(inputs.reference_file).grid, [open_image(inputs.run_masks[0]).grid]
            )
        else:
            grid = Grid(tuple(inputs.shape), np.array(inputs.affine), 4)
        for path, mask_file, suffix, skip_zeros in zip(
            inputs.in_files, inputs.run_masks, inputs.suffixes, inputs.zero_is_missing, strict=True
        ):
            values = read_map_onto(path, mask_file, grid, skip_zeros)
            facts = read_sidecar(path) | {"Suffix": suffix}
            target = self.output("out_files", image_name("resliced", grid), facts, path)
            is_mask = path == mask_file
            write_image(target, np.isfinite(values) if is_mask else np.nan_to_num(values), grid)


@with_parameters(GroupMaskSettings)
class CommonMasksInputs(NamedInputs):
    in_files = input_files("Each run's mask, on any grid.")
    reference_file = InputFile("An image whose grid to take. Unset: that of most masks.")


class CommonMasksOutputs(TraitedSpec):
    core_file = output_file("The voxels that every run has.")
    mirror_file = output_file("Those of them whose mirror image every run has too.")
    ground_file = output_file("The voxels that `fraction` of the runs have.")


class CommonMasks(NamedStep):
    """Find the voxels that runs have in common, and whether their masks differ at all."""

    input_spec = CommonMasksInputs
    output_spec = CommonMasksOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        paths, reference = self.inputs.in_files, self.given("reference_file")
        grids = [open_image(path).grid for path in paths]
        grid = open_image(reference).grid if reference else commonest_grid(grids)[0]
        grid = with_mean_meshes(grid, grids)
        share = running_mean(read_mask_onto(path, grid) for path in paths)
        core, ground = shared_mask(share, 1), shared_mask(share, self.inputs.fraction)
        if core.sum() < 2:
            raise InputError("these masks share no voxel. Exclude the runs of lowest overlap.")
        differ = bool((share[~core] > 0).any()) or not all(map(grid.matches, grids))
        self.findings |= {"MasksDiffer": differ, "VoxelCount": int(core.sum())}
        for name, mask in (
            ("core", core),
            ("mirror", core if isinstance(grid, Grayordinates) else core & mirrored(core, grid)),
            ("ground", ground),
        ):
            write_image(self.output(f"{name}_file", image_name(name, grid)), mask, grid)
        if differ:
            self._note_losses(core, share, grid)

    def _note_losses(self, core: np.ndarray, share: np.ndarray, grid: Grid) -> None:
        by_subject = defaultdict(list)
        for (subject_id, _), path in zip(self.names(), self.inputs.in_files, strict=True):
            by_subject[subject_id].append(path)
        n_runs, costly = len(self.inputs.in_files), []
        for subject_id, paths in by_subject.items():
            n_lacking = sum(~read_mask_onto(path, grid) * 1 for path in paths)
            only_theirs = ~core & (np.rint((1 - share) * n_runs) == n_lacking)
            if len(by_subject) > 1 and only_theirs.sum() > _COSTLY_SHARE * core.sum():
                costly.append(subject_id)
        text = (
            f"The masks differ, so maps are made again for the tests. All runs share "
            f"{core.sum():,} voxels, which is {core.sum() / share.sum():.0%} of their mean size."
        )
        if costly:
            text += f" It would be over {_COSTLY_SHARE:.0%} more without {format_list(costly)}."
        self.note(text, Code.GROUP_COMMON_GROUND)


@with_parameters(SmoothSettings)
class MapsOnGroundInputs(StepInputs):
    in_files = input_files("One run's unsmoothed maps of one measure, with any m and z maps.")
    run_mask = InputFile("The run's own mask.", mandatory=True)
    ground_file = InputFile("The voxels that are tested.", mandatory=True)
    core_file = InputFile("Those of them that every run has.", mandatory=True)
    reach = traits.Int(0, usedefault=True, desc="How many voxels around it a value depends on.")


class MapsOnGroundOutputs(TraitedSpec):
    out_files = output_files("The maps and their smoothed copies, with NaN for no value.")


class MapsOnGround(Step):
    """Normalise and smooth a run's maps over the same voxels as everyone else's.

    Where the run lacks tested voxels, whatever they would reach is left out.
    """

    input_spec = MapsOnGroundInputs
    output_spec = MapsOnGroundOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        inputs = self.inputs
        self._ground, self._grid = ground, grid = read_own_mask(inputs.ground_file)
        own, own_grid = read_own_mask(inputs.run_mask)
        own &= read_mask(inputs.ground_file, own_grid)
        valid = beyond_reach(read_mask_onto(inputs.run_mask, grid), ground, grid, inputs.reach)
        reference = beyond_reach(read_own_mask(inputs.core_file)[0], ground, grid, inputs.reach)
        sidecars = {path: read_sidecar(path) for path in inputs.in_files}
        known = [facts["Entities"] for facts in sidecars.values()]
        for path, facts in sidecars.items():
            if "norm" in (entities := facts["Entities"]):
                continue
            values = resample_within(open_image(path).read(), own, own_grid, grid, least=0.01)
            values[~valid] = np.nan
            self._save(path, facts, values)
            shared = values[reference]
            for norm in ("m", "z"):
                if (labels := entities | {"norm": norm}) in known:
                    scaled = normalize_by(values, shared[np.isfinite(shared)], norm)
                    self._save(path, facts | {"Entities": labels}, scaled)

    def _save(self, source: str, facts: dict[str, Any], values: np.ndarray) -> None:
        """Write a map, and its smoothed copy."""
        facts = {**facts, "CommonGround": True, "VoxelCount": int(self._ground.sum())}
        versions, grid = [(facts, values)], self._grid
        if fwhm := self.inputs.fwhm:
            frames = np.moveaxis(values.reshape(*grid.shape, -1), 3, 0)
            smoothed = [smooth_where_whole(v, grid, fwhm, self._ground) for v in frames]
            entities = facts["Entities"] | {"fwhm": number_label(fwhm)}
            about = facts | {"Entities": entities, "SmoothingFWHM": fwhm}
            versions.append((about, np.stack(smoothed, axis=3).reshape(values.shape)))
        for about, data in versions:
            ending = image_name(join_entities(about["Entities"]), grid)
            write_image(self.output("out_files", ending, about, source), data, grid)
