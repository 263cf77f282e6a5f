"""A run over time: its motion, and its voxels before and after denoising."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps

from brant_nipype.core.grayordinates import LEFT, RIGHT, Grayordinates
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.core.view.series import (
    choose_voxels,
    on_original_time,
    pair_correlations,
    z_scores,
)
from brant_nipype.io.images import Image, open_image, read_on_grid
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import read_tsv_numbers
from brant_nipype.io.timeline import read_timeline
from brant_nipype.plotting.colors import Scale
from brant_nipype.plotting.reports import charts, pictures
from brant_nipype.plotting.reports.charts import Axis, Chart
from brant_nipype.plotting.reports.sources import Files, RunFiles

_CARPET = Scale(colormaps["gray"](np.linspace(0, 1, 256)), -2, 2, "")
_CARPET_ROWS, _CARPET_COLUMNS, _CARPET_HEIGHT = 260, 900, 170
_BRAIN, _N_OF_BRAIN = "Brain", 800
_CORTICES, _SUBCORTEX = {LEFT: "Left", RIGHT: "Right"}, "Subcortex"


@dataclass(frozen=True)
class Timecourses:
    charts: list[Chart]
    correlations: Chart | None
    is_censored: bool
    noun: str = "voxel"


def sample_voxels(files: Files, image: Image) -> dict[str, np.ndarray]:
    """Choose voxels of each tissue. The first are from the brain without the others."""
    names = {_BRAIN: "mask_file", "WM": "wm_mask", "CSF": "csf_mask"}
    masks = {k: read_on_grid(files[f], image.grid) > 0 for k, f in names.items() if f in files}
    if isinstance(image.grid, Grayordinates):
        return _sample_structures(masks[_BRAIN], image.grid)
    for tissue in masks.keys() - {_BRAIN}:
        masks[tissue] &= masks[_BRAIN]
        masks[_BRAIN] &= ~masks[tissue]
    return choose_voxels({k: (masks[k], _N_OF_BRAIN if k == _BRAIN else 130) for k in masks})


def _sample_structures(mask: np.ndarray, grid: Grayordinates) -> dict[str, np.ndarray]:
    """Choose grayordinates of each hemisphere and the subcortex, in proportion to their sizes."""
    masks = {name: np.zeros_like(mask) for name in (*_CORTICES.values(), _SUBCORTEX)}
    for part, places in grid.parts():
        masks[_CORTICES.get(part.name, _SUBCORTEX)][places] = mask[places]
    total = max(mask.sum(), 1)
    return choose_voxels({k: (m, _N_OF_BRAIN * m.sum() // total or 1) for k, m in masks.items()})


def strategy_of(files: Files) -> str:
    label = files["denoised_file"].entities["desc"]
    return "" if label == "denoised" else label


def _carpet(title: str, axis: Axis, scores: np.ndarray, parts: Mapping[str, Any]) -> Chart:
    shown = scores.T[:: 1 + scores.shape[1] // _CARPET_ROWS]
    # Of a long run, the most extreme of a few frames, so that no spike is passed over.
    if (width := 1 + len(scores) // _CARPET_COLUMNS) > 1:
        starts = np.arange(0, len(scores), width)
        high, low = np.fmax.reduceat(shown, starts, 1), np.fmin.reduceat(shown, starts, 1)
        shown = np.where(high > -low, high, low)
    y = Axis(0, scores.shape[1], 20, 20 + _CARPET_HEIGHT)
    ends = y.place(np.cumsum([0, *map(len, parts.values())])).tolist()
    rows = list(zip(parts, ends, ends[1:], strict=False))
    return Chart(
        title, axis, y, image=pictures.painted((shown * 16).round() / 16, _CARPET), rows=rows
    )


def _motion(run: RunFiles, axis: Axis, times: np.ndarray) -> list[Chart]:
    columns: dict[str, np.ndarray] = {}
    regressors = run.denoisings[0].get("regressors_file") if run.denoisings else None
    # The last wins: the parameters are shown as they were estimated.
    tables = (run.files.get("framewise_file"), regressors, run.files.get("motion_file"))
    for path in filter(None, tables):
        names, values = read_tsv_numbers(path)
        columns |= dict(zip(names, values.T, strict=True))
    asked = read_sidecar(run.denoisings[0]["denoised_file"])["Parameters"] if run.denoisings else {}
    made, fd = [], asked.get("fd", "power")
    if MOTION_COLUMNS[0] in columns:
        shifts = dict(zip("xyz", map(columns.__getitem__, MOTION_COLUMNS), strict=False))
        angles = (np.degrees(columns[name]) for name in MOTION_COLUMNS[3:])
        turns = dict(zip(("pitch", "roll", "yaw"), angles, strict=True))
        made.append(charts.line_chart("Translation", axis, times, shifts, "mm"))
        made.append(charts.line_chart("Rotation", axis, times, turns, "degrees"))
    censored_by = "framewise_displacement" if fd == "power" else f"fd_{fd}"
    if (moved := columns.get(censored_by, columns.get(f"fd_{fd}"))) is not None:
        source = regressors if censored_by in columns else run.files.get("framewise_file")
        filtered = ", filtered" if source and "MotionStopBand" in read_sidecar(source) else ""
        title = f"Framewise displacement ({fd.replace('_', ' ').title()}{filtered})"
        made.append(
            charts.line_chart(title, axis, times, {"": moved}, "mm", 70, asked.get("fd_threshold"))
        )
    if np.isfinite(change := columns.get("dvars_percent", np.array([np.nan]))).any():
        made.append(
            charts.line_chart("DVARS", axis, times, {"": np.append(np.nan, change[1:])}, "%")
        )
    return made


def draw_timecourses(
    run: RunFiles, parts: Mapping[str, np.ndarray], before: np.ndarray
) -> Timecourses:
    """Draw motion and carpet plots. `before` is the preprocessed series at those voxels."""
    tr = read_sidecar(run.files["bold_file"]).get("RepetitionTime")
    step, n_brain = tr or 1, sum(len(v) for k, v in parts.items() if k not in ("WM", "CSF"))
    noun = "grayordinate" if parts.keys() & {*_CORTICES.values(), _SUBCORTEX} else "voxel"
    rows = f"{noun.capitalize()}s"
    times = np.arange(len(before)) * step
    axis = Axis(-step / 2, times[-1] + step / 2, charts.LEFT, 985)
    made = _motion(run, axis, times)
    made.append(
        _carpet(f"{rows} before denoising, detrended", axis, z_scores(before, times), parts)
    )
    samples, censored = {"Before": pair_correlations(before[:, :n_brain])}, []
    for files in run.denoisings:
        image, name = open_image(files["denoised_file"]), strategy_of(files)
        timeline = read_timeline(image)
        after = image.read_voxels(np.concatenate(list(parts.values())))[
            timeline.keep[timeline.stored]
        ]
        scores = on_original_time(z_scores(after), timeline.keep)
        carpet = _carpet(f"{rows} after denoising{name and f' ({name})'}", axis, scores, parts)
        made.append(carpet.with_bands(~timeline.keep, step))
        samples[f"After{name and f' ({name})'}"] = pair_correlations(after[:, :n_brain])
        censored.append(~timeline.keep)
    if censored:  # The lines are marked like the first strategy, whose threshold they show.
        made = [chart if chart.image else chart.with_bands(censored[0], step) for chart in made]
    made[-1] = replace(made[-1], x=replace(axis, label="Time, s" if tr else "Frame, from 0"))
    title = f"Correlations between {noun}s, with their mean ± SD"
    correlations = charts.histogram(title, "Pearson r", samples) if n_brain > 1 else None
    return Timecourses(made, correlations, bool(np.any(censored)), noun)
