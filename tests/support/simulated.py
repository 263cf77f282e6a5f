"""Small simulated scans, for the tests that cannot afford the demo's."""

import json
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.demo.simulation import NETWORKS
from brant_nipype.io.templates import read_brain_mask, read_priors, standard_grid
from helpers import save

GRID = standard_grid(6)
FMRIPREP_SPACE = "space-MNI152NLin2009cAsym"
N_FRAMES = 60


def world_points(shape, affine):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape[:3]), 0, -1))


@cache
def standard_head():
    """The mean BOLD image of the template's brain on GRID, and the brain."""
    brain = read_brain_mask(GRID)
    return np.tensordot([1000, 780, 1400], read_priors(GRID), 1) * brain, brain


def standard_run(seed=0, n_frames=N_FRAMES):
    """A preprocessed run on GRID, with the demo's networks."""
    random, (head, _) = np.random.default_rng(seed), standard_head()
    points, change = GRID.points(), random.normal(0, 0.005, (*GRID.shape, n_frames))
    for centers in NETWORKS.values():
        inside = np.min([np.linalg.norm(points - c, axis=-1) for c in centers], axis=0) < 14
        change[inside] += ndimage.gaussian_filter1d(random.normal(0, 0.05, n_frames), 1.5)
    return (head[..., None] * (1 + change)).astype(np.float32)


def wandering(seed=0, n_frames=N_FRAMES, size=1.0):
    steps = np.random.default_rng(seed).normal(0, 0.03 * size, (n_frames, 6))
    steps[0] = 0
    return np.cumsum(steps, axis=0) * np.repeat([1, np.radians(1)], 3)


def write_fmriprep_run(root, label, series, motion=None):
    start = Path(root, f"sub-{label}/func/sub-{label}_task-rest")
    save(f"{start}_{FMRIPREP_SPACE}_desc-preproc_bold.nii", series, GRID.affine)
    save(f"{start}_{FMRIPREP_SPACE}_desc-brain_mask.nii.gz", standard_head()[1], GRID.affine)
    Path(f"{start}_{FMRIPREP_SPACE}_desc-preproc_bold.json").write_text(
        json.dumps({"RepetitionTime": 2.0})
    )
    n_frames = series.shape[3]
    table = pd.DataFrame(wandering(0, n_frames) if motion is None else motion, None, MOTION_COLUMNS)
    table[["white_matter", "csf", "std_dvars"]] = np.random.default_rng(1).random((n_frames, 3))
    table["non_steady_state_outlier00"] = np.eye(n_frames)[0]
    table.to_csv(f"{start}_desc-confounds_timeseries.tsv", sep="\t", index=False)


@cache
def _texture():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(100, 100, 100)), 3)
    return texture / texture.std()


def textured_head(points, radii=(42, 50, 38)):
    """The brightness of an ellipsoid about the origin, at any points."""
    outline = 1 / (1 + np.exp((np.linalg.norm(points / radii, axis=-1) - 1) * 20))
    values = ndimage.map_coordinates(_texture(), np.moveaxis(points / 2 + 50, -1, 0), order=2)
    return (outline * (1000 + 200 * values)).astype(np.float32)


def centered_affine(linear, shape, center=(0, 0, 0)):
    return nib.affines.from_matvec(linear, center - linear @ (np.array(shape) - 1) / 2)


def planted_field(points):
    """In Hz: a gentle slope, and a peak above the sinuses."""
    return 0.1 * points[..., 2] + 130 * np.exp(-((points - [0, 40, -20]) ** 2).sum(axis=-1) / 1200)


def distort(volume, shift, axis):
    """Move each voxel's signal by `shift` voxels along an axis, so that none is lost."""
    lines, shifts = (np.moveaxis(array, axis, -1) for array in (volume, shift))
    distorted, n = np.empty_like(lines), lines.shape[-1]
    edges = np.arange(n + 1) - 0.5
    for index in np.ndindex(lines.shape[:-1]):
        moved = np.maximum.accumulate(edges + np.interp(edges, np.arange(n), shifts[index]))
        distorted[index] = np.diff(np.interp(edges, moved, np.r_[0, np.cumsum(lines[index])]))
    return np.moveaxis(distorted, -1, axis)
