"""How far the head moved, by each author's measure. Motion is in SPM's convention."""

from collections.abc import Iterator

import numpy as np

from brant_nipype.core.grid import move_points
from brant_nipype.core.motion import HEAD_RADIUS_MM, framewise_displacement, to_matrices

_BALL_PER_HEAD = 80 / 50  # Jenkinson's radius over Power's.
EXCLUSION_LIMITS = tuple(np.arange(5, 0, -0.5).tolist())  # BRANT's, in mm or degrees.


def _change(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=values[:1])


def _ball_rms(matrices: np.ndarray, center: np.ndarray, radius: float) -> np.ndarray:
    """The root-mean-square distance that each matrix moves the points of a ball."""
    change = (matrices - np.eye(4))[:, :3]
    linear = (change[:, :, :3] ** 2).sum(axis=(1, 2)) * (_BALL_PER_HEAD * radius) ** 2 / 5
    return np.sqrt(linear + ((change @ [*center, 1]) ** 2).sum(axis=1))


def displacements(
    motion: np.ndarray, center: np.ndarray, radius: float = HEAD_RADIUS_MM
) -> dict[str, np.ndarray]:
    """Return each frame's displacement in mm, by measure. `center` is Jenkinson's ball's."""
    matrices = to_matrices(motion)
    inverses = np.linalg.inv(matrices)
    before = np.concatenate([matrices[:1], matrices[:-1]])
    jenkinson = _ball_rms(before @ inverses, center, radius)
    jenkinson[0] = 0  # Not rounding noise.
    return {
        "fd_power": framewise_displacement(motion, radius),
        "fd_jenkinson": jenkinson,
        "fd_van_dijk": np.abs(_change(np.linalg.norm(motion[:, :3], axis=1))),
        "rms_absolute": _ball_rms(inverses, center, radius),
    }


def summarize_motion(
    motion: np.ndarray,
    center: np.ndarray,
    radius: float = HEAD_RADIUS_MM,
    filtered: np.ndarray | None = None,
) -> dict[str, float]:
    """Return BRANT's and DPABI's summaries of a run's motion.

    Those of changes are over the n − 1 changes, as in BRANT. The displacements are those of the
    `filtered` parameters, if there are any.
    """
    shifts, angles = np.abs(motion[:, :3]), np.degrees(np.abs(motion[:, 3:]))
    steps = np.linalg.norm(np.diff(motion[:, :3], axis=0), axis=1)
    turns = np.diff(motion[:, 3:], axis=0)
    cosines = np.cos(turns)
    trace = (cosines * np.roll(cosines, 1, axis=1)).sum(axis=1) + np.sin(turns).prod(axis=1)
    series = displacements(motion if filtered is None else filtered, center, radius)
    power = series["fd_power"][1:]
    summary = {
        "n_frames": len(motion),
        "max_translation": shifts.max(),
        "max_rotation": angles.max(),
        "mean_translation": shifts.mean(),
        "mean_rotation": angles.mean(),
        "mean_rms_absolute": series["rms_absolute"].mean(),
        "max_step": steps.max(),
        "mean_step": steps.mean(),
        "n_steps_over_0p1": (steps > 0.1).sum(),
        "mean_turn": np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1))).mean(),
        **{f"mean_{name}": series[name][1:].mean() for name in series if name.startswith("fd_")},
    }
    for limit, label in ((0.2, "0p2"), (0.5, "0p5")):
        summary[f"n_fd_from_{label}"] = (power >= limit).sum()
        summary[f"percent_fd_from_{label}"] = 100 * (power >= limit).mean()
    if filtered is not None:
        summary["mean_fd_power_unfiltered"] = framewise_displacement(motion, radius)[1:].mean()
    return {name: float(value) for name, value in summary.items()}


def voxel_displacements(
    motion: np.ndarray, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, by frame, each point's distance in mm from the reference and the frame before."""
    before = None
    for matrix in np.linalg.inv(to_matrices(motion)):
        offset = move_points(matrix - np.eye(4), points)
        step = offset - (offset if before is None else before)
        yield np.linalg.norm(offset, axis=-1), np.linalg.norm(step, axis=-1)
        before = offset
