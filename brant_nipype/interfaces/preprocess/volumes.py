"""Merging 3D volumes into a run, and dropping its non-steady-state volumes."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core import timing
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.interfaces.base.series import DROPPED, SeriesStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    SeriesInputs,
    StepInputs,
    input_files,
    metadata_input,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.io.acquisition import distortion_metadata, with_header_facts
from brant_nipype.io.echoes import check_echoes
from brant_nipype.io.events import acquired_frames
from brant_nipype.io.frame_tables import FrameTable
from brant_nipype.io.image_writer import image_name, write_frames, write_image
from brant_nipype.io.images import open_series, open_volumes
from brant_nipype.io.motion_files import read_any_motion
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import write_table
from brant_nipype.io.timeline import Timeline, kept_marks, read_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.preprocessing import DropVolumesSettings


class MergeVolumesInputs(StepInputs):
    in_files = input_files("A run's 3D images, in order of time.")
    metadata = metadata_input()


class MergeVolumesOutputs(TraitedSpec):
    out_file = output_file("The volumes as one series.")


class MergeVolumes(SeriesStep):
    """Join 3D images into a series, with the first one's position."""

    input_spec = MergeVolumesInputs
    output_spec = MergeVolumesOutputs
    revision = 1

    def compute(self) -> None:
        images = open_volumes(self.inputs.in_files)
        grid, metadata = images[0].grid, with_header_facts(images[0], self.series_metadata())
        if not all(image.grid.matches(grid) for image in images):
            self.note(
                "The volumes' headers give different positions, as SPM's realignment leaves them. "
                "Only the first is used, so the series is not realigned.",
                Code.VOLUME_POSITIONS_DIFFER,
            )
        frames = (frame for image in images for frame in image.frames())
        path = self.output("out_file", "merged.nii.gz", metadata)
        tr = metadata.get("RepetitionTime")
        write_frames(path, frames, len(images), grid, tr=tr, **kept_marks(images[0]))


@with_parameters(DropVolumesSettings)
class DropVolumesInputs(SeriesInputs):
    metadata = metadata_input()
    motion_file = InputFile("The run's motion, if it has been realigned elsewhere.")
    confounds_file = InputFile("fMRIPrep's table. It gives the motion and the non-steady volumes.")
    echo_files = input_files("The run's other echoes, which lose the same volumes.", False)


class DropVolumesOutputs(TraitedSpec):
    out_file = output_file("The series from its first steady-state volume on.")
    mean_file = output_file("The mean of the volumes that were kept.")
    motion_file = output_file("The motion that was given, in SPM's order, for the kept volumes.")
    confounds_file = output_file("The table that was given, for the kept volumes.")
    echo_files = output_files("`out_file`, and then the other echoes with the same volumes.")
    n_dropped = traits.Int(desc="How many volumes were dropped from the start.")


class DropVolumes(SeriesStep):
    """Drop the volumes that were acquired before the signal reached its steady state."""

    input_spec = DropVolumesInputs
    output_spec = DropVolumesOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options, image = self.options(DropVolumesSettings), open_series(self.inputs.in_file)
        metadata = with_header_facts(image, self.series_metadata(DROPPED))
        echoes = [open_series(path) for path in self.given("echo_files") or ()]
        check_echoes([image, *echoes])
        timeline = read_timeline(image)
        timeline.require_times()
        confounds = self.given("confounds_file")
        table = FrameTable(confounds, image.n_frames) if confounds else None
        n_unsteady = 0
        if options.n_volumes is None and table:
            n_unsteady = table.count_non_steady() or 0
        elif options.n_volumes is None:
            n_unsteady = timing.count_non_steady(islice(image.frames(), timing.STEADY_STATE_FRAMES))
        kept = timing.kept_frames(image.n_frames, options, n_unsteady)
        if n_unsteady and kept.start == n_unsteady:
            self.note(
                f"Dropped {n_unsteady} non-steady-state volumes.", Code.NON_STEADY_STATE_DROPPED
            )
        self._save_tables(table, image.n_frames, slice(kept.start, kept.stop))

        total, (start, trimmed) = np.zeros(image.grid.size), timeline.trimmed(kept)
        facts = metadata | _dropped(metadata, start, timeline) | _censored(metadata, trimmed)
        write_frames(
            self.output("out_file", image_name("steady", image.grid, "series"), facts),
            _adding_to(total, image.frames(kept.start, kept.stop)),
            len(kept),
            image.grid,
            tr=metadata.get("RepetitionTime"),
            **trimmed.header_marks(),
        )
        mean = (total / len(kept)).reshape(image.grid.shape, order="F")
        path = self.output(
            "mean_file", image_name("steadymean", image.grid), distortion_metadata(metadata)
        )
        write_image(path, mean, image.grid)
        self._results["n_dropped"] = kept.start
        if echoes:
            self._results["echo_files"] = [self._results["out_file"]]
        for number, echo in enumerate(echoes, 2):
            own = facts | {"EchoTime": read_sidecar(echo.path).get("EchoTime")}
            write_frames(
                self.output("echo_files", image_name(f"steady{number}", image.grid, "series"), own),
                echo.frames(kept.start, kept.stop),
                len(kept),
                image.grid,
                tr=metadata.get("RepetitionTime"),
                **trimmed.header_marks(),
            )

    def _save_tables(self, table: FrameTable | None, n_frames: int, kept: slice) -> None:
        if source := self.given("motion_file") or self.given("confounds_file"):
            motion, convention = read_any_motion(source, n_frames)
            center = {k: v for k, v in read_sidecar(source).items() if k == "VolumeCenter"}
            path = self.output("motion_file", "motion.tsv", {"MotionSource": convention} | center)
            write_table(path, MOTION_COLUMNS, motion[kept])
        if table:
            write_table(self.output("confounds_file", "confounds.tsv"), *table.excerpt(kept))


def _dropped(metadata: Mapping[str, Any], start: int, whole: Timeline) -> dict[str, int]:
    """Counted from the first file, to which events and the user's confounds refer."""
    frames = acquired_frames(metadata, len(whole.keep))
    return {
        "DroppedVolumes": frames[start],
        "SourceVolumes": metadata.get("SourceVolumes", frames.stop),
    }


def _censored(metadata: Mapping[str, Any], trimmed: Timeline) -> dict[str, Any]:
    """Return the record of censored frames for what is left, if the series has one."""
    facts = trimmed.record() if trimmed.header_marks() or "FrameCount" in metadata else {}
    if "KeptSeconds" in metadata and (tr := metadata.get("RepetitionTime")):
        facts["KeptSeconds"] = round(float(trimmed.keep.sum() * tr), 3)
    return facts


def _adding_to(total: np.ndarray, frames: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for frame in frames:
        total += frame
        yield frame
