"""Outlines on a subject's images, to judge the registrations and the masks by."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from PIL import Image, ImageColor
from scipy import ndimage

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.quality import automask
from brant_nipype.core.resampling import sample
from brant_nipype.core.view.planes import Plane, box_around, gray_levels, survey_planes
from brant_nipype.io.images import read_volume
from brant_nipype.io.medial_wall import whole_cortices
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import TemplateFiles, is_mni
from brant_nipype.io.templates import read_template
from brant_nipype.io.transforms import read_affine, read_warp
from brant_nipype.notes import Code
from brant_nipype.plotting.colors import Scale
from brant_nipype.plotting.reports import pictures
from brant_nipype.plotting.reports.pictures import NO_VALUE, Picture
from brant_nipype.plotting.reports.results import MapDrawer
from brant_nipype.plotting.reports.sources import Files
from brant_nipype.state.outputs import Output

RED, YELLOW, BLUE, GREEN = "#ff4d4d", "#ffd23f", "#38b6ff", "#3ddc84"
SCORES = {
    "AffineCorrelation": "Correlation with the template, after the affine fit",
    "TemplateCorrelation": "Correlation with the template",
    "SmallestJacobian": "Smallest Jacobian",
    "NormalizedMutualInformation": "Normalised mutual information",
    "DetailCorrelation": "Correlation of detail",
    "T1wFitUncorrected": "Fit to the T1w image, uncorrected",
    "T1wFitCorrected": "Fit to the T1w image, corrected",
    "PairCorrelationUncorrected": "Correlation of the opposed images, uncorrected",
    "PairCorrelation": "Correlation of the opposed images, corrected",
    "LargestShift": "Largest shift, in mm",
    "BrainCoverage": "Share of the brain covered",
    "SignalInBrain": "Share of the signal in the template's brain",
}
_PIXELS = 280

Inside = Callable[[Plane, float], np.ndarray]  # Which pixels of this size a shape holds.
Outlines = Mapping[tuple[str, str], Inside]  # By colour and meaning.


def _above(volume: np.ndarray, grid: Grid, move: Callable[..., Any] | None = None) -> Inside:
    def holds(plane: Plane, step: float) -> np.ndarray:
        if move is None:
            return plane.sample(volume, grid, step, 1) > 0.5
        return sample(volume, grid, move(plane.points(step).astype(np.float32))) > 0.5

    return holds


def _shape(path: Output, move: Callable[..., Any] | None = None) -> Inside:
    return _above(*read_volume(path), move)


@cache
def _white_matter(template: TemplateFiles) -> Inside:
    """Return a template's white matter. Without tissue maps, that is its brighter part."""
    if not template.template_file:
        return _above(*read_template("wm"))
    volume, brain, grid = template.read()
    return _above(volume * (0.5 / np.quantile(volume[brain], 0.65)), grid)


def preload(template: TemplateFiles) -> None:
    """Read the bundled template before forking, so that each worker does not."""
    if not template.template_file:
        _white_matter(template)


def _template_outline(path: Output, template: TemplateFiles) -> dict[tuple[str, str], Inside]:
    space = path.entities.get("space", "")
    if not (is_mni(space) or (space and template.template_file)):
        return {}
    if template.scale != 1:
        _, brain, grid = template.read()
        return {(RED, "The template's brain"): _above(brain.astype(np.float32), grid)}
    return {(RED, "The template's white matter"): _white_matter(template)}


def _tile(
    plane: Plane, step: float, gray: np.ndarray, grid: Grid, outlines: Outlines
) -> np.ndarray:
    tile = np.repeat(pictures.as_bytes(plane.sample(gray, grid, step, 1))[..., None], 3, axis=-1)
    for (color, _), holds in outlines.items():
        inside = holds(plane, step)
        tile[inside & ~ndimage.binary_erosion(inside, border_value=1)] = ImageColor.getrgb(color)
    return tile


def _strip(
    planes: Sequence[Plane], step: float, gray: np.ndarray, grid: Grid, outlines: Outlines
) -> pictures.Strip:
    tiles = [_tile(plane, step, gray, grid, outlines) for plane in planes]
    content = pictures.encode(Image.fromarray(pictures.side_by_side(tiles)), "jpeg")
    widths = [tile.shape[1] for tile in tiles]
    return pictures.strip_of(pictures.data_uri(content, "jpeg"), planes, widths)


def _scores(*scored: Output | None) -> dict[str, Any]:
    facts = {key: value for p in scored if p for key, value in read_sidecar(p).items()}
    return {name: facts[key] for key, name in SCORES.items() if key in facts}


def _overlay(
    title: str,
    caption: str,
    path: Output,
    brain: Output | None,
    outlines: Outlines,
    *scored: Output | None,
) -> Picture:
    volume, grid = read_volume(path)
    mask, mask_grid = read_volume(brain) if brain else (None, grid)
    gray = gray_levels(volume, mask > 0 if mask is not None and mask_grid.matches(grid) else None)
    box = box_around(gray > 0.2 if mask is None else mask > 0, mask_grid, 0.05)
    step, planes = float(np.max(box[1] - box[0])) / _PIXELS, survey_planes(box, 5, 2, 2)
    strips = [_strip(row, step, gray, grid, outlines) for row in (planes[:5], planes[5:])]
    return Picture(title, caption, strips, legend=list(outlines), scores=_scores(*scored))


def anatomy_overlays(files: Files, template: TemplateFiles) -> Iterator[Picture]:
    brain = files.get("t1w_mask_file")
    parts = {
        (BLUE, "CSF"): "csf_file",
        (YELLOW, "White matter"): "wm_file",
        (RED, "Brain"): "t1w_mask_file",
    }
    if "t1w_file" in files:
        outlines = {key: _shape(files[field]) for key, field in parts.items() if field in files}
        caption = f"The {template.contrast} image."
        if "wm_file" in files:
            caption += " Grey matter lies between the outlines."
        yield _overlay("Brain and tissues", caption, files["t1w_file"], brain, outlines, brain)
    if fitted := files.get("standard_t1w_file"):
        caption = "The outline should follow the ventricles and the large folds."
        outlines = _template_outline(fitted, template)
        yield _overlay(
            f"{template.contrast} image on the template", caption, fitted, None, outlines, fitted
        )


def _to_t1w(run: Files, anatomy: Files) -> Callable[..., Any] | None:
    """Return the move from a run's outputs to the T1w image; None if that had no part in them."""
    is_standard = "space" in run["mean_file"].entities
    if "wm_file" not in anatomy or "warp_file" in run or "prior_warp_file" in run:
        return None
    if is_standard:
        was_fitted = read_sidecar(run["mask_file"]).get("Step") == "ResampleBOLD"
        return read_warp(anatomy["warp_file"]).move if was_fitted else None
    pull = read_affine(run["coregistration_file"]) if "coregistration_file" in run else np.eye(4)
    return lambda points: move_points(np.linalg.inv(pull), points)


def run_overlays(run: Files, anatomy: Files, template: TemplateFiles) -> Iterator[Picture]:
    mean, brain = run["mean_file"], run["mask_file"]
    image = "mean b0 image" if "dwi_file" in run else "mean BOLD image"
    outlines, title = _template_outline(mean, template), f"M{image[1:]} on the template"
    if move := _to_t1w(run, anatomy):
        outlines = {(YELLOW, "The T1w image's white matter"): _shape(anatomy["wm_file"], move)}
        title = f"M{image[1:]} on the T1w image"
    if outlines:
        caption = "White matter is darker than the cortex, and the ventricles are brighter."
        fits = run.get("warp_file"), run.get("coregistration_file")
        yield _overlay(title, caption, mean, brain, outlines, *fits)
    masks = {
        (RED, "Brain"): "mask_file",
        (GREEN, "Where measures are taken"): "analysis_mask",
        (YELLOW, "White matter for denoising"): "wm_mask",
        (BLUE, "CSF for denoising"): "csf_mask",
    }
    outlines = {key: _shape(run[field]) for key, field in masks.items() if field in run}
    yield _overlay("Masks", f"On the {image}.", mean, brain, outlines, brain)
    if "distorted_file" in run:
        yield _distortion_overlay(run, anatomy)


def surface_overlays(run: Files, drawer: MapDrawer) -> Iterator[Picture]:
    """Draw which grayordinates of a surface run have signal, and its mean."""
    brain, grid = read_volume(run["mask_file"])
    assert isinstance(grid, Grayordinates)
    has_signal, is_told = brain.ravel() > 0, np.ones(grid.size, dtype=bool)
    for _, places in whole_cortices(grid):  # Their wall cannot be told from lost signal.
        is_told[places] = has_signal[places]
    gray = "Medial wall" if is_told.all() else "Medial wall, or no signal"
    is_used = read_volume(run.get("analysis_mask", run["mask_file"]))[0].ravel() > 0
    kinds = has_signal * (1.0 + is_used)
    legend = [(RED, "No signal"), (YELLOW, "Outside the analysis mask"), (BLUE, "Measured")]
    scale = Scale(to_rgba_array([RED, YELLOW, BLUE]).repeat([85, 86, 85], axis=0), 0, 2, "")
    yield Picture(
        "Coverage",
        strips=drawer.strips(kinds, scale, is_told),
        legend=[*(legend[int(kind)] for kind in np.unique(kinds[is_told])), (NO_VALUE, gray)],
        scores=_scores(run["mask_file"]),
        empty=drawer.remark,
    )
    if Code.ALREADY_PROCESSED not in read_sidecar(run["mask_file"])["NoteCodes"]:
        picture = drawer.draw(run["mean_file"], "Mean BOLD signal")
        yield replace(picture, caption="It is low where signal drops out.")


def _distortion_overlay(run: Files, anatomy: Files) -> Picture:
    """Draw the same planes of the mean before and after distortion correction."""
    before, after = (read_volume(run[field]) for field in ("distorted_file", "undistorted_file"))
    head = automask(after[0])
    pull = read_affine(run["coregistration_file"]) if "coregistration_file" in run else np.eye(4)
    to_t1w = partial(move_points, np.linalg.inv(pull))
    parts = {
        (YELLOW, "The T1w image's white matter"): "wm_file",
        (RED, "The T1w image's brain"): "t1w_mask_file",
    }
    outlines = {key: _shape(anatomy[f], to_t1w) for key, f in parts.items() if f in anatomy} or {
        (RED, "The corrected image's outline"): _above(head.astype(np.float32), after[1])
    }
    box = box_around(head, after[1], 0.08)
    step, planes = float(np.max(box[1] - box[0])) / _PIXELS, survey_planes(box, 3, 0, 2)
    strips = [
        _strip(planes, step, gray_levels(volume, head), grid, outlines)
        for volume, grid in (before, after)
    ]
    scores = _scores(run["distorted_file"], run["fieldmap_file"])
    scores[SCORES["LargestShift"]] = read_sidecar(run["undistorted_file"])["LargestShift"]
    caption = "The mean BOLD image before the correction (above) and after it (below)."
    return Picture("Distortion correction", caption, strips, legend=list(outlines), scores=scores)
