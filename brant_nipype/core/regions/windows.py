"""Sliding windows that are alike across runs of any TR, and the connectivity within them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.regions.connectivity import finite_fisher_z, unit_signals, window_starts
from brant_nipype.errors import InputError
from brant_nipype.settings.states import USUAL_WINDOW_SECONDS, DynamicStatesSettings

_FEWEST_FRAMES = 4


@dataclass(frozen=True, eq=False)
class Windows:
    """The sliding windows of one run."""

    keep: np.ndarray  # For each frame of the run, whether it was not censored.
    length: int  # In frames.
    starts: np.ndarray  # Each window's first frame.
    is_used: np.ndarray  # Whether enough of each is left.

    @classmethod
    def of_run(cls, keep: np.ndarray, length: int, step: float, max_censored: float) -> "Windows":
        starts, before = window_starts(len(keep), length, step), np.append(0, np.cumsum(keep))
        n_kept = before[starts + length] - before[starts]
        fewest = max(length * (1 - max_censored) - 1e-9, _FEWEST_FRAMES)
        return cls(keep, length, starts, n_kept >= fewest)

    def edges(self, signals: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the chosen windows × edges, as Fisher z in float32.

        `signals` is kept frames × regions. The edges are the upper triangle, row by row, and are
        NaN where a region is missing or flat.
        """
        frames, n_regions = np.flatnonzero(self.keep), signals.shape[1]
        upper = np.flatnonzero(np.triu(np.ones((n_regions, n_regions), dtype=bool), 1))
        edges = np.empty((len(chosen), len(upper)), dtype=np.float32)
        for row, start in enumerate(self.starts[chosen]):
            inside = signals[slice(*np.searchsorted(frames, [start, start + self.length]))]
            unit = unit_signals(inside, np.ones(len(inside)))[0]
            edges[row] = finite_fisher_z((unit.T @ unit).take(upper))
        return edges


def window_frames(
    options: DynamicStatesSettings, trs: Sequence[float | None]
) -> list[tuple[int, float]]:
    """Return the length and the step of each run's windows, in its own frames.

    Windows in seconds follow each other at the same pace in every run, so that a short TR gives
    neither more windows nor more chances to change state.
    """
    if options.window_length:
        return [(options.window_length, options.window_step)] * len(trs)
    known = [tr for tr in trs if tr]
    if len(known) < len(trs):
        raise InputError(
            f"windows in seconds need each run's repetition time (TR), and {len(trs) - len(known)} "
            f'of {len(trs)} lack it. Add "RepetitionTime" to their JSON sidecars; or set tr (in a '
            "study, under [input]); or give the windows in frames, with window_length."
        )
    seconds, slowest = options.window_seconds or USUAL_WINDOW_SECONDS, max(known)
    if round(seconds / slowest) < _FEWEST_FRAMES:
        raise InputError(
            f"a window of {seconds:g} s has under {_FEWEST_FRAMES} frames at TR {slowest:g} s. "
            "Raise window_seconds."
        )
    return [(round(seconds / tr), options.window_step * slowest / tr) for tr in known]


def sample_windows(
    runs: Sequence[Windows], owners: Sequence[str], size: int, seed: int
) -> list[np.ndarray]:
    """Choose about `size` windows, evenly spread within each run. Returns each run's.

    Every participant gives as many as the others, unless they have fewer.
    """
    usable = [np.flatnonzero(run.is_used) for run in runs]
    counts, people = np.array(list(map(len, usable))), np.unique(owners, return_inverse=True)[1]
    totals = np.bincount(people, counts)[people]
    shares = counts / np.maximum(totals, 1) * size / len(set(people[counts > 0]))
    quotas = np.minimum(np.diff(np.round(np.cumsum(shares)), prepend=0), counts).astype(int)
    phases = np.random.default_rng(seed).random(len(runs))
    return [
        windows[((np.arange(quota) + phase) * len(windows) / max(quota, 1)).astype(int)]
        for windows, quota, phase in zip(usable, quotas, phases, strict=True)
    ]
