"""Expected responses and condition weights for each frame, from task events, as in CONN."""

import math

import numpy as np
from scipy import ndimage

from brant_nipype.settings.connectivity import Weighting

_STEPS_PER_FRAME = 10
_RESPONSE_SECONDS = 32


def _canonical_response(step: float) -> np.ndarray:
    """SPM's, with unit sum."""
    time = np.arange(int(_RESPONSE_SECONDS / step + 1e-9) + 1) * step
    response = np.exp(-time) * (time**5 / math.gamma(6) - time**15 / math.gamma(16) / 6)
    return response / response.sum()


def expected_response(
    events: np.ndarray, frames: range, tr: float, offset: float | None = None
) -> np.ndarray:
    """Return the haemodynamic response to events, averaged over each acquired frame.

    `events` has rows of onset and duration in seconds. Each average is over one TR, and is centred
    `offset` seconds after the frame's start; by default, half a TR.

    An event is at least a tenth of a frame long, and may begin before the run.
    """
    step, delay = tr / _STEPS_PER_FRAME, 0 if offset is None else tr / 2 - offset
    response = _canonical_response(step)
    edges = np.arange(-len(response), frames.stop * _STEPS_PER_FRAME + 1)
    boxcar = np.zeros(len(edges) - 1)
    for onset, duration in (events + np.array([delay, 0])) / step:
        covered = np.clip(edges, onset, onset + max(duration, 1))
        boxcar += np.diff(covered)
    # Rounded, so that a block that ends on a step leaves no sliver in the next.
    convolved = np.convolve(np.minimum(boxcar.round(6), 1), response)[len(response) : len(boxcar)]
    return convolved.reshape(-1, _STEPS_PER_FRAME).mean(axis=1)[frames.start :]


def condition_weights(
    events: np.ndarray, frames: range, tr: float, weighting: Weighting, offset: float | None = None
) -> np.ndarray:
    """Return each frame's weight in a condition, by HRF, boxcar or Hann weighting."""
    response = np.maximum(expected_response(events, range(frames.stop), tr, offset), 0)
    weights = response if weighting == "hrf" else (response > 0) * 1.0
    if weighting == "hann":
        for (stretch,) in ndimage.find_objects(ndimage.label(weights)[0]):
            length = stretch.stop - stretch.start
            weights[stretch] = np.sin(np.pi * np.arange(1, length + 1) / (length + 1)) ** 2
    return weights[frames.start :]
