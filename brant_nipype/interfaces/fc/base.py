"""Base classes for functional connectivity: regional signals, and the weights of frames."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from brant_nipype.core.conditions import condition_weights
from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, masked_values
from brant_nipype.core.regions.connectivity import effective_frames, sliding_windows
from brant_nipype.core.regions.maps import fit_maps
from brant_nipype.core.regions.shapes import listed_centers, sizes_and_centers
from brant_nipype.core.regions.signals import members, region_signals
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.masked import MaskedStep
from brant_nipype.interfaces.base.series import CENSORED, DROPPED, SeriesStep, with_assumed
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MaskedSeriesInputs,
    MeshInputs,
    StepInputs,
    mni_input,
    tr_input,
)
from brant_nipype.io.acquisition import require_tr
from brant_nipype.io.atlases import AtlasImage, read_atlas
from brant_nipype.io.cifti_writer import Parcels
from brant_nipype.io.events import frame_offset, label_conditions, read_events
from brant_nipype.io.images import Image
from brant_nipype.io.masked import Voxels
from brant_nipype.io.region_networks import NEAREST
from brant_nipype.io.timeline import Timeline, read_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.connectivity import Connectivity, RegionSignals
from brant_nipype.state.index import step_notes

_FEWEST_IN_CONDITION = 5
_TIMING_KEYS = (
    "RepetitionTime",
    "DroppedVolumes",
    "DegreesOfFreedomInBand",
    "SliceTimingCorrected",
    "StartTime",
)


class TimedInputs(StepInputs):
    events_file = InputFile("A BIDS events table, for `conditions`.")
    tr = tr_input()


class RegionInputs(MaskedSeriesInputs, TimedInputs, MeshInputs):
    atlas_file = InputFile(
        "Whole-number regions, or a 4D image of probabilistic maps, in the series' space and on "
        "any grid.",
        mandatory=True,
    )
    labels_file = InputFile("Each region's number and name. Unset: regions are named by number.")
    mni = mni_input()


@dataclass(frozen=True)
class Weights:
    """For the frames that a file has."""

    conditions: dict[str, np.ndarray]  # By label; the whole run's is empty.
    windows: list[np.ndarray | None]
    timing: dict[str, Any]  # For the sidecar of a table with those rows.


class ConnectivityStep(SeriesStep):
    """A step that measures connectivity over a run, its conditions or its sliding windows."""

    parcels: Parcels | None = None  # The regions, if they were taken from surface data.

    def weigh(self, options: Connectivity, timeline: Timeline, tr: float | None) -> Weights:
        """Return the weights of the frames for the whole run, each condition and each window."""
        stored, n_frames = timeline.stored, len(timeline.keep)
        if options.conditions or options.window_length:
            timeline.require_times()
            self.question_censoring(timeline)
        weights = Weights({"": np.ones(len(stored))}, [], self._timing(timeline))
        if options.conditions:
            assert tr
            for label, values in self._conditions(options, n_frames, tr).items():
                if np.count_nonzero(values[stored]) >= _FEWEST_IN_CONDITION:
                    weights.conditions[label] = values[stored]
                else:
                    self.note(
                        f"Condition {label} has too few frames, and is left out.",
                        Code.CONDITION_TOO_SHORT,
                    )
        if options.window_length:
            sizes = (options.window_length, options.window_step)
            weights.windows.extend(sliding_windows(stored, n_frames, *sizes))
            n_used = sum(window is not None for window in weights.windows)
            if n_used < 2:
                raise InputError("nearly all of its windows are mostly censored. Lengthen them.")
            if n_used < len(weights.windows):
                self.note(
                    f"{len(weights.windows) - n_used} windows are mostly censored, and n/a.",
                    Code.WINDOWS_CENSORED,
                )
            self.findings["WindowCount"] = n_used
        return weights

    def _timing(self, timeline: Timeline) -> dict[str, Any]:
        """Return what a table of the series' frames has to record of their times."""
        metadata = self.metadata()
        timing = {key: value for key, value in metadata.items() if key in _TIMING_KEYS}
        assumed = [key for key in self.assumed() if key != CENSORED or timeline.keep.all()]
        if timeline.fault:
            assumed = [CENSORED, DROPPED]
        elif not self.fits_source(len(timeline.keep)):
            assumed = sorted({*assumed, DROPPED})
        return with_assumed(timing | timeline.record(), assumed)

    def _conditions(self, options: Connectivity, n_frames: int, tr: float) -> dict[str, np.ndarray]:
        """Return the weights of the frames for each task condition, by its label."""
        if not (path := self.given("events_file")):
            raise InputError("conditions needs events_file, which is not set. Give it.")
        frames = self.source_frames(n_frames)
        events = read_events(path, frames.stop * tr)
        self.findings["Conditions"] = labels = label_conditions(events, options.conditions, path)
        if options.conditions != "all" and (absent := set(options.conditions) - events.keys()):
            self.note(
                f"The run has no event of {', '.join(sorted(absent))}.", Code.CONDITION_ABSENT
            )
        offset = frame_offset(self.metadata(), tr)
        return {
            label: condition_weights(events[kind], frames, tr, options.weighting, offset)
            for label, kind in labels.items()
        }

    def check_freedom(self, options: Connectivity, sources: np.ndarray) -> None:
        """Note when unshrunk estimates have more sources than degrees of freedom.

        `sources` is frames × usable regions. Without a record of their denoising, the degrees of
        freedom are estimated from them.
        """
        if not options.inverts or options.shrinkage or not (n_sources := sources.shape[1]):
            return
        freedom = self.metadata().get("DegreesOfFreedomInBand") or effective_frames(sources)
        if n_sources > freedom:
            self.note(
                f"{n_sources} regions are controlled for with about {freedom:.0f} degrees of "
                "freedom, so those values are unreliable. Set shrinkage.",
                Code.SHRINKAGE_NEEDED,
            )


class RegionStep(MaskedStep, ConnectivityStep):
    """A connectivity step that takes its signals from the regions of an atlas."""

    takes_surfaces = True

    def weigh_image(self, options: Connectivity, image: Image) -> Weights:
        tr = require_tr(image, self.metadata()) if options.conditions else None
        return self.weigh(options, read_timeline(image), tr)

    def _repeat_atlas_notes(self) -> None:
        """Say again what was noted when the regions were drawn, as a study does not save them."""
        with suppress(InputError):  # Someone else's atlas may have any sidecar.
            for step in self.history(self.inputs.atlas_file):
                for note in step_notes(step):
                    if note.code in (Code.REGIONS_OVERLAP, Code.REGIONS_EMPTY):
                        self.note(note.text, Code(note.code))

    def read_regions(
        self, image: Image, options: RegionSignals
    ) -> tuple[dict[int, str], np.ndarray, np.ndarray, Voxels]:
        """Return the regions' names and signals, then the voxels' series and the voxels.

        The signals are frames × regions, with NaN for a region that is missing.
        """
        atlas = read_atlas(self.inputs.atlas_file, self.given("labels_file"), uses_maps=True)
        self._repeat_atlas_notes()
        grid, self.parcels = self.geometry(image), None
        self._labels = atlas.on(grid)
        self._describe(atlas, grid)
        if isinstance(grid, Grayordinates):
            self._note_atlas_on_surface(atlas.image.grid, grid)
            elements = members(self._labels.ravel(), list(atlas.names))
            self.parcels = Parcels(grid, dict(zip(atlas.names.values(), elements, strict=True)))
        series, voxels = self.read_masked(image)
        if atlas.maps is None:
            signals, sizes, coverage = self._label_signals(atlas, series, voxels, options.signal)
        else:
            signals, sizes, coverage = self._map_signals(atlas, series, voxels)
        missing = (coverage < options.min_coverage) | (sizes < options.min_voxels)
        if missing.all():
            raise InputError(
                f"{self.inputs.atlas_file}: none of its regions lies on enough usable voxels of "
                "the series. Give an atlas in the same space, or lower min_coverage."
            )
        if missing.any():
            self.note(
                f"{missing.sum()} of {len(missing)} regions lack usable voxels, and are n/a.",
                Code.REGIONS_WITHOUT_SIGNAL,
            )
        self.findings |= {
            "EmptyRegions": list(compress(atlas.names.values(), missing)),
            "RegionVoxelCounts": sizes.tolist(),
            "RegionCoverage": coverage.round(3).tolist(),
        }
        signals[:, missing] = np.nan
        return atlas.names, signals, series, voxels

    def _describe(self, atlas: AtlasImage, grid: Grid) -> None:
        """Record the regions' networks, hemispheres and centres."""
        placed = atlas.with_meshes_of(grid)
        # A volume gets onto a surface only through MNI space.
        geometry = placed.image.grid if isinstance(placed.image.grid, Grayordinates) else grid
        info = placed.describe(self.is_in_mni(self.inputs.in_file, geometry))
        self.findings |= info.record()
        if placed is not atlas and info.source == NEAREST:
            self.note(
                "The regions' networks follow from their centres on this run's meshes. If each "
                "participant has their own meshes, the networks can differ between them: then "
                "give a labels_file with a column network.",
                Code.NETWORKS_FROM_MESHES,
            )

    def _note_atlas_on_surface(self, of_atlas: Grid, grid: Grayordinates) -> None:
        if not isinstance(of_atlas, Grayordinates):
            self.note(
                "The atlas is a volume, so each vertex takes the region at its place in MNI space. "
                "A dlabel or label.gii atlas follows the cortex more exactly.",
                Code.VOLUME_ATLAS_ON_SURFACE,
            )
        elif len(of_atlas.structures) == 1 < len(grid.cortices):
            self.note(
                f"The atlas has only the {of_atlas.structures[0].title}. To use both hemispheres, "
                "join their files with merge_files, or with MergeROIs.",
                Code.ATLAS_OF_ONE_HEMISPHERE,
            )

    def _label_signals(
        self, atlas: AtlasImage, series: np.ndarray, voxels: Voxels, signal: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the regions' signals, their counts of usable voxels, and their usable shares."""
        labels, numbers = self._labels, list(atlas.names)
        regions = members(masked_values(labels, voxels.mask), numbers)
        sizes = np.array([len(region) for region in regions])
        whole, centers = sizes_and_centers(labels, voxels.grid, numbers)
        if not isinstance(atlas.image.grid, Grayordinates):
            self.findings["RegionCenters"] = listed_centers(centers)
        coverage = sizes / np.maximum(whole, 1) * atlas.shares_within(voxels.grid)
        return region_signals(series, regions, signal), sizes, coverage

    def _map_signals(
        self, atlas: AtlasImage, series: np.ndarray, voxels: Voxels
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the same for probabilistic maps, whose usable share is one of their weight."""
        assert atlas.maps is not None
        on_grid = atlas.maps_on(voxels.grid)
        maps = on_grid[:, np.flatnonzero(voxels.mask.T)]
        if isinstance(voxels.grid, Grayordinates):
            usable = abs(maps).sum(axis=1) * atlas.shares_within(voxels.grid)
            whole = abs(on_grid).sum(axis=1)
        else:
            usable = abs(maps).sum(axis=1) * voxels.grid.voxel_ml
            whole = abs(atlas.maps).sum(axis=1) * atlas.image.grid.voxel_ml
        signals, n_dependent = fit_maps(series, maps)
        if n_dependent:
            self.note(
                f"{n_dependent} of the maps are combinations of others, so their signals cannot "
                "be told apart. Leave those out.",
                Code.ATLAS_MAPS_DEPENDENT,
            )
        self.findings["RegionSignal"] = "least_squares"
        coverage = np.minimum(usable / np.where(whole, whole, 1), 1).astype(float)
        return signals, np.diff(maps.indptr), coverage
