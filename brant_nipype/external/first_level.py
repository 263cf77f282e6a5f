"""nilearn's first-level model, behind functions of arrays. It is slow to import."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.contrasts import contrast_weights
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.core.statistics.distributions import t_to_z
from brant_nipype.errors import InputError
from brant_nipype.settings.modalities import FirstLevelSettings

_BLOCK, _FEWEST_DEGREES = 20_000, 5


@dataclass(frozen=True, eq=False)
class TaskModel:
    """A first-level design matrix, frames × regressors, with its column names and contrasts."""

    names: list[str]
    design: np.ndarray
    contrasts: dict[str, np.ndarray]  # By label, a weight for each column.

    @property
    def df(self) -> int:
        return len(self.design) - int(np.linalg.matrix_rank(self.design))


def make_model(
    events: Mapping[str, np.ndarray],
    times: np.ndarray,
    motion: np.ndarray | None,
    options: FirstLevelSettings,
) -> TaskModel:
    """Build a run's design matrix and contrasts. `times` are the frames', in seconds."""
    import pandas as pd
    from nilearn.glm.first_level import make_first_level_design_matrix

    # nilearn sorts the trial types by name, and has names of its own for the other columns.
    kinds = {f"c{place:04}": kind for place, kind in enumerate(events)}
    rows = [(*row, code) for code, kind in kinds.items() for row in events[kind]]
    with warnings.catch_warnings(action="ignore"):  # Of events without a duration.
        design = make_first_level_design_matrix(
            times,
            pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]),
            f"{options.hrf} + derivative" if options.derivative else options.hrf,
            "cosine" if options.high_pass else None,
            options.high_pass,
            add_regs=motion,
            add_reg_names=None if motion is None else list(MOTION_COLUMNS),
            min_onset=min(-24, min(row[0] for row in rows) - times[0]),
        )
    of_kinds = np.eye(design.shape[1])[[list(design).index(code) for code in kinds]]
    weights = contrast_weights(options.contrasts, list(events))
    model = TaskModel(
        [f"task_{kinds[name[:5]]}{name[5:]}" if name[:5] in kinds else name for name in design],
        design.to_numpy(),
        {label: by_kind @ of_kinds for label, by_kind in weights.items()},
    )
    _require_estimable(model.design, model.contrasts)
    return model


def fit_contrasts(
    series: np.ndarray, model: TaskModel, noise_model: str
) -> dict[str, dict[str, np.ndarray]]:
    """Return each contrast's effect, in percent of the voxel's mean, its variance, t and z."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    mean = series.mean(axis=0, dtype=np.float64)
    if np.median(mean) < np.median(series.std(axis=0)):
        raise InputError("its mean has been taken out. Give the series before denoising.")
    level = np.maximum(mean, 0.01 * np.median(mean))
    found = {label: np.empty((3, len(mean))) for label in model.contrasts}
    for block in (slice(start, start + _BLOCK) for start in range(0, len(mean), _BLOCK)):
        fits = run_glm(100 * series[:, block] / level[block], model.design, noise_model)
        for label, weights in model.contrasts.items():
            made = compute_contrast(*fits, weights, "t")
            found[label][:, block] = np.vstack(
                [made.effect_size(), made.effect_variance(), made.stat()]
            )
    df = np.full(len(mean), model.df)
    return {
        label: {"effect": effect, "variance": variance, "t": t, "z": t_to_z(t, df)}
        for label, (effect, variance, t) in found.items()
    }


def _require_estimable(design: np.ndarray, contrasts: dict[str, np.ndarray]) -> None:
    _, sizes, directions = np.linalg.svd(
        design / np.maximum(np.abs(design).max(axis=0), 1e-3), full_matrices=False
    )
    if len(design) - (sizes > 1e-6 * sizes[0]).sum() < _FEWEST_DEGREES:
        raise InputError(f"{design.shape[1]} regressors are too many for {len(design)} frames.")
    for label, weights in contrasts.items():
        if np.abs(directions[sizes <= 1e-6 * sizes[0]] @ weights).max(initial=0) > 1e-3:
            raise InputError(
                f"the contrast {label} cannot be estimated: a trial type of it lies outside the "
                "run, or always goes with another. Check the onsets."
            )
