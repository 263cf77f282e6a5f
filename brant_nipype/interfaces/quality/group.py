"""Group quality control: motion summaries, the group mask, tSNR and exclusions."""

from collections.abc import Sequence

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.averages import running_mean, shared_mask
from brant_nipype.core.displacement import EXCLUSION_LIMITS, summarize_motion
from brant_nipype.core.exclusion import reasons_to_exclude
from brant_nipype.core.grayordinates import Grayordinates, with_mean_meshes
from brant_nipype.errors import InputError, SettingError, prefix_errors
from brant_nipype.interfaces.base.group import GroupStep, NamedInputs, NamedStep
from brant_nipype.interfaces.base.series import question_center, without_respiration
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    head_radius_input,
    input_files,
    output_file,
    with_parameters,
)
from brant_nipype.io import subject_tables
from brant_nipype.io.acquisition import LONGEST_TR, SHORTEST_TR
from brant_nipype.io.files import write_text
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import open_image, read_mask, read_volume, shared_grid
from brant_nipype.io.motion_files import read_any_motion, read_center
from brant_nipype.io.tables import write_table
from brant_nipype.settings.denoising import MotionFilter
from brant_nipype.settings.quality import ExcludeSettings, GroupMaskSettings, TSNRSettings

_KEYS = ("participant_id", "run")


@with_parameters(MotionFilter)
class MotionSummaryInputs(NamedInputs):
    in_files = input_files("A motion file for each run, as HeadMotion takes.")
    reference_files = input_files("For each, an image for Jenkinson's centre.", mandatory=False)
    head_radius = head_radius_input()
    repetition_times = traits.List(
        traits.Range(SHORTEST_TR, LONGEST_TR),
        desc="For `motion_filter`: the TR in seconds, of each run or one for all.",
    )


class MotionSummaryOutputs(TraitedSpec):
    table_file = output_file("A row for each run: millimetres, degrees and counts.")
    exclusions_file = output_file("Who exceeds 5, 4.5 ... 0.5 mm or degrees, in BRANT's layout.")


class MotionSummary(NamedStep):
    """Tabulate the head motion of many runs."""

    input_spec = MotionSummaryInputs
    output_spec = MotionSummaryOutputs
    revision = 1

    def compute(self) -> None:
        paths, names = self.inputs.in_files, self.names()
        references = self.given("reference_files") or [None] * len(paths)
        if len(references) != len(paths):
            raise SettingError("reference_files needs an item for each of in_files.")
        rows = []
        for path, reference, tr in zip(paths, references, self._filter_trs(), strict=True):
            motion, source = read_any_motion(path)
            center = read_center(path, reference) if source == "spm" else np.zeros(3)
            if source == "spm":
                question_center(self, path, reference)
            with prefix_errors(path):
                filtered = without_respiration(self, motion, tr) if tr else None
            rows.append(summarize_motion(motion, center, self.inputs.head_radius, filtered))
        write_table(
            self.output("table_file", "motion.tsv"),
            [*_KEYS, *rows[0]],
            [(*name, *row.values()) for name, row in zip(names, rows, strict=True)],
        )
        largest = [max(row["max_translation"], row["max_rotation"]) for row in rows]
        write_text(self.output("exclusions_file", "exclusions.txt"), _exclusions(names, largest))

    def _filter_trs(self) -> Sequence[float | None]:
        """Return each run's TR for the motion filter; None for each if there is no filter."""
        paths = self.inputs.in_files
        if not self.options(MotionFilter).filters_motion:
            return [None] * len(paths)
        if not (trs := self.given("repetition_times")):
            raise SettingError("motion_filter needs repetition_times, in seconds. Give them.")
        if len(trs) not in (1, len(paths)):
            raise SettingError("repetition_times needs one value, or an item for each of in_files.")
        return np.broadcast_to(trs, len(paths)).tolist()


def _exclusions(names: Sequence[tuple[str, str]], largest: Sequence[float]) -> str:
    lines = []
    for limit in EXCLUSION_LIMITS:
        lines.append(f"Subjects excluded for threshold {limit:.1f} mm or {limit:.1f} degree")
        over = (name for name, value in zip(names, largest, strict=True) if value > limit)
        lines += [*("_".join(filter(None, name)) for name in over), ""]
    return "\n".join(lines) + "\n"


@with_parameters(GroupMaskSettings)
class GroupMaskInputs(NamedInputs):
    in_files = input_files("A mask for each subject, all in one space.")
    brain_file = InputFile("The whole brain, to measure coverage by.")
    reference_file = InputFile("An image whose grid to take. Unset: the masks must share one.")


class GroupMaskOutputs(TraitedSpec):
    out_file = output_file("The voxels that enough of the masks have.")
    table_file = output_file(
        "For each mask, its `overlap`: its share of the voxels that over half of them have; "
        "and its `coverage`: its share of `brain_file`."
    )


class GroupMask(NamedStep):
    """Combine masks, and measure how much of the brain each has."""

    input_spec = GroupMaskInputs
    output_spec = GroupMaskOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        paths, names = self.inputs.in_files, self.names()
        grid = shared_grid([self.inputs.reference_file] if self.given("reference_file") else paths)
        share = running_mean(read_mask(path, grid) for path in paths)
        mask = shared_mask(share, self.options(GroupMaskSettings).fraction)
        if not mask.any():
            raise InputError("these masks share no voxel. Check their space, or lower fraction.")
        regions = {"overlap": share >= min(0.5 + 1e-9, share.max())}
        if self.given("brain_file"):
            regions["coverage"] = read_mask(self.inputs.brain_file, grid)
        self.findings |= {"SubjectCount": len(paths), "VoxelCount": int(mask.sum())}
        if isinstance(grid, Grayordinates):
            grid = with_mean_meshes(grid, [open_image(path).grid for path in paths])
        write_image(self.output("out_file", image_name("mask", grid)), mask, grid)
        rows = []
        for name, run_mask in zip(names, (read_mask(path, grid) for path in paths), strict=True):
            rows.append((*name, *(run_mask[region].mean() for region in regions.values())))
        write_table(self.output("table_file", "coverage.tsv"), [*_KEYS, *regions], rows)


@with_parameters(TSNRSettings)
class GroupTSNRInputs(StepInputs):
    in_files = input_files("A tSNR map for each subject, all on one grid.")


class GroupTSNROutputs(TraitedSpec):
    tsnr_file = output_file("The mean tSNR over subjects.")
    mask_file = output_file("The voxels where it is above the threshold.")


class GroupTSNR(GroupStep):
    """Average tSNR maps, and mask the voxels with enough signal, as BRANT does."""

    input_spec = GroupTSNRInputs
    output_spec = GroupTSNROutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        paths, grid = self.inputs.in_files, shared_grid(self.inputs.in_files)
        mean = running_mean(read_volume(path)[0] for path in paths)
        self.findings["SubjectCount"] = len(paths)
        write_image(self.output("tsnr_file", image_name("tsnr", grid)), mean, grid)
        high = mean > self.options(TSNRSettings).threshold
        write_image(self.output("mask_file", image_name("tsnrmask", grid)), high, grid)


@with_parameters(ExcludeSettings)
class SelectSubjectsInputs(StepInputs):
    in_files = input_files("Tables from MotionSummary and GroupMask, or a study's `quality.tsv`.")
    ratings_file = InputFile(ExcludeSettings.model_fields["ratings_file"].description or "")
    subjects_file = InputFile(ExcludeSettings.model_fields["subjects_file"].description or "")


class SelectSubjectsOutputs(TraitedSpec):
    table_file = output_file("The tables joined, with whether each run is included, and why not.")
    participant_ids = traits.List(traits.Str, desc="The subjects that have a run left.")


class SelectSubjects(GroupStep):
    """Leave out runs by motion, coverage or rating. A run that lacks a needed value is left out."""

    input_spec = SelectSubjectsInputs
    output_spec = SelectSubjectsOutputs
    revision = 2

    def compute(self) -> None:
        options = self.options(ExcludeSettings)
        rows = subject_tables.join_tables(self.inputs.in_files)
        subject_tables.add_choices(rows, options)
        for row, reasons in zip(rows, reasons_to_exclude(rows, options), strict=True):
            row.pop("listed", None)
            row.pop("unusable", None)
            row |= {"included": "no" if reasons else "yes", "reason": " ".join(reasons)}
        subject_tables.write_rows(self.output("table_file", "quality.tsv"), rows)
        kept = (row["participant_id"] for row in rows if row["included"] == "yes")
        self._results["participant_ids"] = list(dict.fromkeys(kept))
