"""Nuisance regression and censoring. Both are linear, so each is one small matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.core.parallel import over_blocks
from brant_nipype.settings.steps import DenoiseSettings, Term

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


@dataclass(frozen=True)
class NuisanceModel:
    trend_order: int = 0
    tissue_terms: tuple[Term, ...] = ()
    motion_terms: tuple[Term, ...] = ()
    global_signal: bool = False

    @classmethod
    def from_settings(cls, settings: DenoiseSettings) -> "NuisanceModel":
        chosen = settings.model_dump(include=set(cls.__dataclass_fields__), exclude_none=True)
        return replace(STRATEGIES[settings.strategy], **chosen)

    def terms(self) -> dict[str, tuple[Term, ...]]:
        """The signals that the model needs, and the terms that it makes from each."""
        terms = dict.fromkeys(TISSUE_COLUMNS, self.tissue_terms)
        if self.global_signal:
            terms[GLOBAL_COLUMN] = self.tissue_terms or ("signal",)
        terms |= dict.fromkeys(MOTION_COLUMNS, self.motion_terms)
        return {name: used for name, used in terms.items() if used}

    @property
    def n_regressors(self) -> int:
        return self.trend_order + sum(len(set(terms)) for terms in self.terms().values())

    def regressors(self, signals: Mapping[str, np.ndarray], n_frames: int) -> dict[str, np.ndarray]:
        time = np.arange(1.0, n_frames + 1)
        columns = {f"trend_{power}": time**power for power in range(1, self.trend_order + 1)}
        for name, terms in self.terms().items():
            for suffix, formula in (_TERMS[term] for term in terms):
                columns[name + suffix] = formula(signals[name])
        return columns


STRATEGIES = {
    "brant": NuisanceModel(
        trend_order=2,
        tissue_terms=("signal", "squared", "derivative", "derivative_squared"),
        motion_terms=("signal", "squared", "lag", "lag_squared"),
    ),
    "none": NuisanceModel(),
}


def nuisance_basis(regressors: Mapping[str, np.ndarray], keep: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the intercept and regressors on the kept frames.

    It has as many columns as the design has rank, so redundant regressors do no harm.
    """
    columns = [np.ones(keep.sum())]
    for regressor in regressors.values():
        kept = regressor[keep]
        if np.ptp(kept) > 1e-12 * np.abs(kept).max():
            columns.append((kept - kept.mean()) / kept.std())
    return orth(np.column_stack(columns), rcond=1e-10)


def residual_matrix(basis: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The frames × frames matrix that takes residuals, and bridges censored frames with lines.

    Its columns for censored frames are zero: nothing of them reaches the result.
    """
    kept, time = np.flatnonzero(keep), np.arange(len(keep))
    residuals = np.eye(len(kept)) - basis @ basis.T
    matrix = np.zeros((len(keep), len(keep)))
    matrix[:, kept] = np.column_stack([np.interp(time, kept, column) for column in residuals.T])
    return matrix


def apply_to_centered(matrix: np.ndarray, series: np.ndarray, n_threads: int) -> np.ndarray:
    """`matrix @ series` as float32, for a matrix that removes constants.

    Subtracting a used frame first keeps the signal's large offset out of the rounding error.
    """
    anchor = int(np.argmax(matrix.any(axis=0)))
    matrix = matrix.astype(np.float32)
    result = np.empty((len(matrix), series.shape[1]), dtype=np.float32)

    def apply(voxels: slice) -> None:
        result[:, voxels] = matrix @ (series[:, voxels] - series[anchor, voxels])

    over_blocks(apply, series.shape[1], 2048, n_threads)
    return result
