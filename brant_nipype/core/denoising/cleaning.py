"""Regression, interpolation and filtering in any order, fused into one matrix where linear."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype.core import filtering
from brant_nipype.core.denoising.censoring import Operation, bridge
from brant_nipype.core.denoising.nuisance import nuisance_basis
from brant_nipype.core.parallel import over_blocks
from brant_nipype.settings.denoising import Bridge, DenoiseSettings


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The operations that denoise a run, and the degrees of freedom that they leave.

    Chains of operations that start from the kept frames, so no other can reach a result.
    """

    unfiltered: list[Operation]
    denoised: list[Operation]
    dof: int  # After the regression.
    dof_in_band: float
    spends_band: bool  # Whether the model has as many regressors as the band has frequencies.


def band_fraction(options: DenoiseSettings, n_frames: int, tr: float) -> float:
    """Return the share of the spectrum that these settings' filter keeps."""
    if options.filter == "butterworth":
        band = options.high_pass, options.low_pass
        return filtering.butterworth_fraction(tr, *band, options.butterworth_order)
    convention = None if options.order == "simultaneous" else options.filter
    return filtering.pass_band_fraction(
        n_frames, tr, options.high_pass, options.low_pass, convention
    )


def _band_pass(options: DenoiseSettings, n_frames: int, tr: float) -> np.ndarray:
    band = n_frames, tr, options.high_pass, options.low_pass
    if options.filter == "butterworth":
        return filtering.butterworth_matrix(*band, options.butterworth_order)
    return filtering.band_pass_matrix(*band, options.filter)


def plan_cleaning(
    options: DenoiseSettings,
    design: np.ndarray,
    keep: np.ndarray,
    tr: float,
    first: np.ndarray | None = None,
) -> Cleaning:
    """Build the operations that denoise a run. `design` is kept frames × regressors.

    `first` is a projection that comes before everything, for the data and the design alike.
    """
    n_kept, band = int(keep.sum()), (len(keep), tr, options.high_pass, options.low_pass)
    start: list[Operation] = [] if first is None else [first]
    n_left = n_kept if first is None else round(np.trace(first))
    design = design if first is None else first @ design
    # An indicator regressor leaves its frame at 0, and the others as if it had been cut.
    fill = _unless_whole(keep, None if options.censoring == "spikes" else options.interpolation)
    cut: list[Operation] = [] if keep.all() else [np.eye(len(keep))[keep]]
    fraction = band_fraction(options, len(keep), tr)

    regress, rank = _regression(design)
    unfiltered, dof = [*start, regress, *fill], n_left - rank
    if options.order == "simultaneous":
        regress, rank = _regression(np.hstack([design, filtering.stop_band_waves(*band)[keep]]))
        chain, in_band = [*start, regress], float(n_left - rank)
    elif options.order == "filter_regress":
        band_pass = _band_pass(options, len(keep), tr)
        filtered = [*_unless_whole(keep, options.interpolation), band_pass, *cut]
        # Unfiltered regressors would bring back the frequencies that the filter took out.
        regress, rank = _regression(_run(filtered, design) if design.size else design)
        chain, in_band = [*start, *filtered, regress], n_left * fraction - (rank - 1)
    else:
        chain, in_band = [*unfiltered, _band_pass(options, len(keep), tr)], dof * fraction
    if options.order in ("simultaneous", "filter_regress"):
        chain += [] if options.censoring == "cut" else fill
    else:
        chain += cut if options.censoring == "cut" else []
    denoised, is_spent = _fused(chain), in_band < 1
    if options.filter == "butterworth" and dof > 1:
        # It damps frequencies and removes none, so what is left cannot be counted.
        responses = clean(denoised, np.eye(len(keep)), keep)
        in_band = satterthwaite_dof(responses if options.censoring == "cut" else responses[keep])
    return Cleaning(_fused(unfiltered), denoised, dof, min(in_band, dof), is_spent)


def satterthwaite_dof(responses: np.ndarray) -> float:
    """Return (tr C)² / tr C², for the series that white noise gives through frames × responses."""
    responses = responses - responses.mean(axis=0)
    covariance = (responses @ responses.T).astype(np.float64)
    return float(np.trace(covariance) ** 2 / (covariance**2).sum())


def _unless_whole(keep: np.ndarray, method: Bridge | None) -> list[Operation]:
    return [] if keep.all() else [bridge(keep, method)]


def _regression(design: np.ndarray) -> tuple[np.ndarray, int]:
    basis = nuisance_basis(design)
    return np.eye(len(basis)) - basis @ basis.T, basis.shape[1]


def _fused(chain: Sequence[Operation]) -> list[Operation]:
    fused = [chain[0]]
    for operation in chain[1:]:
        if isinstance(operation, np.ndarray) and isinstance(fused[-1], np.ndarray):
            fused[-1] = operation @ fused[-1]
        else:
            fused.append(operation)
    return [o.astype(np.float32) if isinstance(o, np.ndarray) else o for o in fused]


def _run(chain: Sequence[Operation], values: np.ndarray) -> np.ndarray:
    for operation in chain:
        values = operation @ values if isinstance(operation, np.ndarray) else operation(values)
    return values


def clean(
    chain: Sequence[Operation], series: np.ndarray, keep: np.ndarray, n_threads: int = 1
) -> np.ndarray:
    """Apply a chain to frames × voxels, giving float32."""
    rows = slice(None) if keep.all() else keep

    def cleaned(voxels: slice) -> np.ndarray:
        block = series[rows, voxels]
        # Every chain removes constants. Taking one off first keeps it out of the rounding error.
        return _run(chain, (block - block[0]).astype(np.float32, copy=False))

    result = np.empty((len(cleaned(slice(1))), series.shape[1]), dtype=np.float32)

    def fill(voxels: slice) -> None:
        result[:, voxels] = cleaned(voxels)

    over_blocks(fill, series.shape[1], 1024, n_threads)
    return result
