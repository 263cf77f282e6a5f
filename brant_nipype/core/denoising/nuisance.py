"""The regressors of a nuisance model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import orth

from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.settings.denoising import DenoiseSettings, Term

TISSUE_COLUMNS = ("white_matter", "csf")
GLOBAL_COLUMN = "global_signal"


def _derivative(signal: np.ndarray) -> np.ndarray:
    return np.diff(signal, prepend=signal[0])


def _lag(signal: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], signal[:-1]])


# Each term's column suffix (fMRIPrep's, where it has one) and its formula.
_TERMS: dict[Term, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "signal": ("", lambda x: x),
    "squared": ("_power2", lambda x: x**2),
    "derivative": ("_derivative1", _derivative),
    "derivative_squared": ("_derivative1_power2", lambda x: _derivative(x) ** 2),
    "lag": ("_lag1", _lag),
    "lag_squared": ("_lag1_power2", lambda x: _lag(x) ** 2),
}


def signal_terms(options: DenoiseSettings) -> dict[str, tuple[Term, ...]]:
    """Return the signals that resolved settings need, and the terms made from each."""
    terms: dict[str, Any] = dict.fromkeys(TISSUE_COLUMNS, options.tissue_terms)
    if options.global_signal:
        terms[GLOBAL_COLUMN] = options.tissue_terms or ("signal",)
    terms |= dict.fromkeys(MOTION_COLUMNS, options.motion_terms)
    return {name: used for name, used in terms.items() if used}


def needs_motion(options: DenoiseSettings) -> bool:
    """Return whether resolved settings need the motion parameters."""
    has_regressors = bool(options.motion_terms) or options.ica != "none"
    return has_regressors or bool(options.fd_threshold) or options.filters_motion


def count_regressors(options: DenoiseSettings) -> int:
    """Count the regressors that are known without the run's files."""
    n_masks = {"none": 0, "pooled": 1}.get(str(options.acompcor), 2) + bool(options.tcompcor)
    n_terms = sum(len(set(terms)) for terms in signal_terms(options).values())
    return (options.trend_order or 0) + n_terms + n_masks * options.compcor_components


def trends(n_frames: int, order: int) -> dict[str, np.ndarray]:
    """Return the polynomial trends of powers 1 to `order`, by column name."""
    time = np.arange(1.0, n_frames + 1)
    return {f"trend_{power}": time**power for power in range(1, order + 1)}


def expand(
    signals: Mapping[str, np.ndarray], terms: Mapping[str, tuple[Term, ...]]
) -> dict[str, np.ndarray]:
    """Return each signal's terms, such as its derivative and square, by column name."""
    return {
        name + suffix: formula(signals[name])
        for name, used in terms.items()
        for suffix, formula in (_TERMS[term] for term in used)
    }


def motion_columns(motion: np.ndarray) -> dict[str, np.ndarray]:
    """Return every term of frames × 6 motion parameters, by column name."""
    signals = dict(zip(MOTION_COLUMNS, motion.T, strict=True))
    return expand(signals, dict.fromkeys(signals, tuple(_TERMS)))


def design_matrix(regressors: Mapping[str, np.ndarray], keep: np.ndarray) -> np.ndarray:
    """Return kept frames × the regressors that vary there, as z-scores."""
    columns = [np.empty((keep.sum(), 0))]
    for regressor in regressors.values():
        kept = regressor[keep]
        if np.ptp(kept) > 1e-12 * np.abs(kept).max():
            columns.append((kept - kept.mean()) / kept.std())
    return np.column_stack(columns)


def nuisance_basis(design: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the intercept and a design, whatever its rank."""
    return orth(np.column_stack([np.ones(len(design)), design]), rcond=1e-10)
