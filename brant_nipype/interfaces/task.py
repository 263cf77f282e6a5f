"""A first-level general linear model (GLM) of task fMRI."""

from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.grid import to_volume
from brant_nipype.core.maps import smooth_frames
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.external.first_level import TaskModel, fit_contrasts, make_model
from brant_nipype.interfaces.base.masked import MaskedStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MaskedSeriesInputs,
    MeshInputs,
    output_file,
    output_files,
    tr_input,
    with_parameters,
)
from brant_nipype.io.acquisition import require_tr
from brant_nipype.io.events import frame_offset, read_events
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import Image, open_series
from brant_nipype.io.masked import Voxels
from brant_nipype.io.motion_files import read_motion
from brant_nipype.io.tables import write_table
from brant_nipype.io.timeline import require_even_sampling
from brant_nipype.settings.modalities import FirstLevelSettings


@with_parameters(FirstLevelSettings)
class FirstLevelInputs(MaskedSeriesInputs, MeshInputs):
    events_file = InputFile("A BIDS events table.", mandatory=True)
    motion_file = InputFile("Six motion parameters, to join the model.")
    tr = tr_input()


class FirstLevelOutputs(TraitedSpec):
    maps = output_files("A contrast's effect, in percent of the voxel's mean; for the group.")
    stat_files = output_files("A contrast's t, z or variance.")
    design_file = output_file("The model's columns.")


class FirstLevel(MaskedStep):
    """Fit the responses to a run's events with nilearn, and map contrasts of them.

    Give a preprocessed series that has not been denoised.
    """

    input_spec = FirstLevelInputs
    output_spec = FirstLevelOutputs
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        options, image = self.options(FirstLevelSettings), open_series(self.inputs.in_file)
        require_even_sampling(image)
        model = self._model(image, options)
        series, voxels = self.read_masked(image)
        if fwhm := options.series_fwhm:
            smooth_frames(series, voxels.mask, voxels.grid, fwhm, self.n_threads)
        for label, maps in fit_contrasts(series, model, options.noise_model).items():
            weights = zip(model.names, model.contrasts[label].tolist(), strict=True)
            facts = {"Contrast": {k: w for k, w in weights if w}, "DegreesOfFreedom": model.df}
            self._save(label, maps, voxels, facts)
        write_table(self.output("design_file", "design.tsv"), model.names, model.design)

    def _model(self, image: Image, options: FirstLevelSettings) -> TaskModel:
        metadata, path = self.metadata(), self.inputs.events_file
        tr, frames = require_tr(image, self.metadata()), self.source_frames(image.n_frames)
        events = read_events(path, frames.stop * tr)
        if not events:
            raise InputError(f"{path}: it has no events. Give this run's table.")
        offset = frame_offset(metadata, tr)
        motion = read_motion(file, image.n_frames) if (file := self.given("motion_file")) else None
        with prefix_errors(path):
            return make_model(events, np.array(frames) * tr + offset, motion, options)

    def _save(
        self, label: str, maps: dict[str, np.ndarray], voxels: Voxels, facts: dict[str, Any]
    ) -> None:
        for stat, values in maps.items():
            about = facts | {"Entities": {"cond": label, "stat": stat}}
            about |= {"Statistic": stat} if stat in ("t", "z") else {}
            path = self.output(
                "maps" if stat == "effect" else "stat_files",
                image_name(f"cond-{label}_stat-{stat}", voxels.grid),
                about,
            )
            write_image(path, to_volume(np.nan_to_num(values), voxels.mask), voxels.grid)
