"""Denoise's inputs, and reading its masks and confounds before the series is loaded."""

from dataclasses import dataclass, field

import numpy as np
from nipype.interfaces.base import traits

from brant_nipype.core.conditions import expected_response
from brant_nipype.core.denoising import nuisance
from brant_nipype.core.displacement import displacements
from brant_nipype.core.morphology import peel
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.core.resampling import SPLINE_ORDERS
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.masked import MaskedStep
from brant_nipype.interfaces.base.series import question_center, without_respiration
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MaskedSeriesInputs,
    head_radius_input,
    tr_input,
    with_parameters,
)
from brant_nipype.io.events import frame_offset, read_events
from brant_nipype.io.frame_tables import (
    FrameTable,
    choose_columns,
    read_user_confounds,
    standard_name,
)
from brant_nipype.io.images import Image, SurfaceImage, read_mask
from brant_nipype.io.motion_files import read_any_motion, read_center
from brant_nipype.notes import Code
from brant_nipype.settings.denoising import DenoiseSettings

MASK_INPUTS = {"white_matter": "wm_mask", "csf": "csf_mask", "global_signal": "global_mask"}


@with_parameters(DenoiseSettings)
class DenoiseInputs(MaskedSeriesInputs):
    mask_threshold = traits.Range(
        low=0.0, value=0.5, usedefault=True, desc="The brain is its mask above this."
    )
    motion_file = InputFile("Six motion parameters, in SPM's order and units.")
    wm_mask = InputFile("Where to take the white-matter signal: a mask, or probabilities.")
    csf_mask = InputFile("Where to take the CSF signal.")
    global_mask = InputFile("Where to take the global signal. Unset: the brain.")
    confounds_file = InputFile(
        "A table with fMRIPrep's column names. It supplies the signals that no other input does."
    )
    own_confounds_file = InputFile("A table of further regressors, with or without a header.")
    events_file = InputFile("A BIDS events table, for `task_terms`.")
    tr = tr_input()
    head_radius = head_radius_input()


@dataclass
class NuisanceSources:
    """The masks, signals and regressors that a nuisance model is built from."""

    masks: dict[str, np.ndarray]  # By signal.
    signals: dict[str, np.ndarray] = field(default_factory=dict)  # From tables.
    regressors: dict[str, np.ndarray] = field(default_factory=dict)  # The task's and the user's.


def check_for_surface(options: DenoiseSettings) -> None:
    """Refuse the resolved methods that read tissue which only a volume has."""
    if options.acompcor != "none":
        raise InputError(
            "surface data have no white matter or CSF for acompcor. Name fMRIPrep's components, "
            'such as "w_comp_cor_00", in confound_columns, or choose another strategy.'
        )
    if options.ica != "none":
        raise InputError(
            "ICA-AROMA judges components by the CSF and the brain's edge, which surface data do "
            "not have. Choose another strategy."
        )


class SourceReader(MaskedStep):
    """The part of Denoise that reads its masks and tables."""

    def read_sources(self, image: Image, options: DenoiseSettings, tr: float) -> NuisanceSources:
        """Read the masks, motion, confounds and events that the nuisance model needs."""
        if isinstance(image, SurfaceImage):
            self._refuse_volume_methods(options)
        sources = NuisanceSources(self._masks(image, options))
        path = self.given("confounds_file")
        table = FrameTable(path, image.n_frames) if path else None
        if options.tissue_terms:
            for column in nuisance.TISSUE_COLUMNS:
                if column not in sources.masks and table is None:
                    if isinstance(image, SurfaceImage):
                        raise InputError(
                            "the model regresses tissue signals, which surface data do not hold. "
                            "Give them in confounds_file, or set tissue_terms=[]."
                        )
                    raise InputError(
                        f"the model regresses tissue signals, but {MASK_INPUTS[column]} is not "
                        "set. Give it or confounds_file, or set tissue_terms=[]."
                    )
                if column not in sources.masks and table:
                    sources.signals[column] = table.column(column)
        takes_motion = nuisance.needs_motion(options) and not self.given("motion_file")
        if table and not (sources.signals or takes_motion or options.confound_columns):
            raise InputError(
                f"nothing of {path} would be regressed. Name its columns in confound_columns."
            )
        motion, moved = self._motion(image, options, tr)
        if motion is not None:
            sources.signals |= dict(zip(MOTION_COLUMNS, motion.T, strict=True))
            sources.signals["framewise_displacement"] = moved["fd_power"]
            if options.fd != "power":
                sources.signals[f"fd_{options.fd}"] = moved[f"fd_{options.fd}"]
        chosen = self._chosen_columns(image, options, table)
        if motion is not None and options.filters_motion:
            chosen = self._of_filtered_motion(chosen, motion, moved)
        sources.regressors = self._task(image, options, tr)
        sources.regressors |= {f"confound_{name}": values for name, values in chosen.items()}
        return sources

    def _refuse_volume_methods(self, options: DenoiseSettings) -> None:
        check_for_surface(options)
        for name in ("wm_mask", "csf_mask"):
            if self.given(name):
                raise InputError(
                    f"surface data have no white matter or CSF, so {name} cannot be used. Give "
                    "those signals in confounds_file."
                )

    def _masks(self, image: Image, options: DenoiseSettings) -> dict[str, np.ndarray]:
        tissues = bool(options.tissue_terms) or options.acompcor != "none"
        masks, order = {}, SPLINE_ORDERS[options.mask_interpolation]
        for column, is_used, threshold, layers in (
            ("white_matter", tissues, options.wm_threshold, options.wm_erosion),
            ("csf", tissues or options.ica != "none", options.csf_threshold, options.csf_erosion),
            ("global_signal", options.global_signal, options.global_threshold, 0),
        ):
            if is_used and (path := self.given(MASK_INPUTS[column])):
                masks[column] = peel(read_mask(path, image.grid, threshold, order), layers)
                if not masks[column].any():
                    raise InputError(f"{path}: nothing of it is left after erosion. Erode it less.")
            elif options.acompcor != "none" and column in nuisance.TISSUE_COLUMNS:
                raise InputError(
                    f"acompcor needs {MASK_INPUTS[column]}, which is not set. Give it."
                )
        return masks

    def _motion(
        self, image: Image, options: DenoiseSettings, tr: float
    ) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """Return the motion parameters, filtered if that is asked, and their displacements."""
        path, is_needed = self.given("motion_file"), nuisance.needs_motion(options)
        path = path or (is_needed and self.given("confounds_file"))
        if not path and is_needed:
            raise InputError(
                "the model needs head motion, but motion_file is not set. "
                "Give it or confounds_file, or set motion_terms=[] and no fd_threshold or "
                "motion_filter."
            )
        if not path:
            return None, {}
        motion, source = read_any_motion(path, image.n_frames)
        center = read_center(path, None) if source == "spm" else np.zeros(3)
        if source == "spm" and options.fd == "jenkinson":
            question_center(self, path, None)
        if options.filters_motion:
            motion = without_respiration(self, motion, tr)
        return motion, displacements(motion, center, self.inputs.head_radius)

    def _of_filtered_motion(
        self, chosen: dict[str, np.ndarray], motion: np.ndarray, moved: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Compute again those of a table's columns that were made of unfiltered motion."""
        remade = nuisance.motion_columns(motion)
        remade |= {"framewise_displacement": moved["fd_power"], "rmsd": moved["fd_jenkinson"]}
        if any(standard_name(name).startswith("motion_outlier") for name in chosen):
            self.note(
                "The motion_outlier columns were chosen by unfiltered motion. To censor by the "
                "filtered motion, set fd_threshold in their place.",
                Code.OUTLIERS_UNFILTERED,
            )
        return {name: remade.get(standard_name(name), values) for name, values in chosen.items()}

    def _task(self, image: Image, options: DenoiseSettings, tr: float) -> dict[str, np.ndarray]:
        """Return the task regressors by name: each condition's expected response, expanded."""
        if not options.task_terms:
            return {}
        if not self.given("events_file"):
            raise InputError("task_terms needs events_file, which is not set. Give it.")
        frames = self.source_frames(image.n_frames)
        events = read_events(self.inputs.events_file, frames.stop * tr)
        if not events:
            self.note(
                "The events table is empty, so no task is regressed.", Code.EVENTS_TABLE_EMPTY
            )
        offset = frame_offset(self.metadata(), tr)
        responses = {
            f"task_{k}": expected_response(v, frames, tr, offset) for k, v in events.items()
        }
        return nuisance.expand(responses, dict.fromkeys(responses, options.task_terms))

    def _chosen_columns(
        self, image: Image, options: DenoiseSettings, table: FrameTable | None
    ) -> dict[str, np.ndarray]:
        """Return the regressors that the user chose from the confounds tables, by name."""
        tables = [table] if table else []
        if options.order != "filter" and (path := self.given("own_confounds_file")):
            metadata = self.metadata()
            frames = self.source_frames(image.n_frames)
            tables.insert(0, read_user_confounds(path, frames, metadata.get("SourceVolumes")))
            wanted = options.confound_columns or tables[0].names
        elif (wanted := options.confound_columns) and not tables:
            raise InputError("confound_columns names columns of confounds_file. Give that too.")
        return choose_columns(tables, wanted)
