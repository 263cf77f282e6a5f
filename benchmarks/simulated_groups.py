"""Simulated maps of many people, and a test of them without files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import masked_values
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.inference import infer
from brant_nipype.core.statistics.linear import fit_model
from brant_nipype.core.statistics.results import Result
from brant_nipype.core.statistics.sample import Row
from brant_nipype.interfaces.stat.group_test import plan_designs
from brant_nipype.settings.statistics import GroupTestSettings


def ball(n_voxels: int) -> np.ndarray:
    side = int(2 * (3 * n_voxels / (4 * np.pi)) ** (1 / 3)) + 3
    away = np.linalg.norm(np.indices((side,) * 3) - (side - 1) / 2, axis=0)
    return away.ravel().argsort(kind="stable").argsort().reshape(away.shape) < n_voxels


def smooth_maps(rng: np.random.Generator, mask: np.ndarray, count: int, fwhm: float) -> np.ndarray:
    """People × masked voxels of stationary Gaussian noise. `fwhm` is in voxels."""
    noise = rng.standard_normal((count, *mask.shape), np.float32)
    maps = ndimage.gaussian_filter(noise, fwhm / 2.3548, mode="wrap", axes=(1, 2, 3))
    return np.array([masked_values(own, mask) for own in maps])


def run_test(
    values: np.ndarray, people: Mapping[str, Any], layout: Layout, **options: Any
) -> Result:
    """`people` has a column for each row of `values`, which may be overwritten."""
    settings, cells = GroupTestSettings(**options), zip(*people.values(), strict=True)
    rows = [
        Row(f"{n:05}", f"{n:05}", dict(zip(people, map(str, own), strict=True)), ((n, 1.0),))
        for n, own in enumerate(cells)
    ]
    design = plan_designs(rows, settings, lambda text, code: None)[""]
    if [row.parts for row in design.rows] != [row.parts for row in rows]:
        values = np.array([sum(w * values[scan] for scan, w in row.parts) for row in design.rows])
    return infer(fit_model(values, design, settings.min_share), layout, settings)
