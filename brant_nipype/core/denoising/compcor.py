"""CompCor: the principal components of voxels that hold noise. Only kept frames are used."""

from collections.abc import Mapping

import numpy as np

from brant_nipype.core.denoising.nuisance import design_matrix, nuisance_basis, trends
from brant_nipype.core.parallel import each_block
from brant_nipype.errors import InputError
from brant_nipype.settings.denoising import CompCor

_NOISIEST_SHARE = 0.02
_BLOCK = 1024
_STEMS = {"white_matter": "w_comp_cor", "csf": "c_comp_cor"}  # fMRIPrep's.


def _residuals(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    block = block.astype(np.float64) - block[0]
    return block - basis @ (basis.T @ block)


def _trend_basis(keep: np.ndarray, order: int) -> np.ndarray:
    return nuisance_basis(design_matrix(trends(len(keep), order), keep))


def _components(
    series: np.ndarray,
    keep: np.ndarray,
    voxels: np.ndarray,
    basis: np.ndarray,
    count: int,
    scaled: bool = True,
) -> np.ndarray:
    """Components × kept frames, of unit length, after `basis` is regressed from each voxel."""

    def gram(some: slice) -> np.ndarray:
        block = _residuals(series[np.ix_(keep, voxels[some])], basis)
        if scaled:
            block /= np.maximum(np.linalg.norm(block, axis=0), 1e-150)
        return block @ block.T

    values, vectors = np.linalg.eigh(sum(each_block(gram, len(voxels), _BLOCK, 1)))
    leading = vectors.T[values > 1e-10 * values[-1]][::-1][:count]
    if len(leading) < count:
        raise InputError(
            f"a CompCor mask with {len(voxels)} voxels gives too few components. "
            "Lower compcor_components, or give a larger mask."
        )
    peaks = np.take_along_axis(leading, np.abs(leading).argmax(axis=1)[:, None], axis=1)
    return leading * np.sign(peaks)


def _named(stem: str, components: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{stem}_{number:02}": values for number, values in enumerate(components)}


def anatomical_compcor(
    series: np.ndarray,
    keep: np.ndarray,
    tissues: Mapping[str, np.ndarray],
    method: CompCor,
    count: int,
    known: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the aCompCor regressors over the kept frames, by column name.

    `tissues` selects columns of `series`. CONN's components avoid the `known` regressors.
    """
    line = _trend_basis(keep, 1)
    if method == "pooled":
        pooled = np.flatnonzero(np.any(list(tissues.values()), axis=0))
        return _named("a_comp_cor", _components(series, keep, pooled, line, count))
    columns: dict[str, np.ndarray] = {}
    for tissue, inside in tissues.items():
        voxels = np.flatnonzero(inside)
        if method == "per_tissue_pca":
            found = _components(series, keep, voxels, line, count)
        else:
            mean = series[np.ix_(keep, voxels)].mean(axis=1, dtype=np.float64)
            basis = nuisance_basis(np.column_stack([known, mean - mean.mean()]))
            rest = _components(series, keep, voxels, basis, count - 1, scaled=False)
            found = np.vstack([mean, rest])
        columns |= _named(_STEMS[tissue], found)
    return columns


def temporal_compcor(series: np.ndarray, keep: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Return Behzadi's tCompCor regressors, from the voxels that vary most about a parabola."""
    basis, n_voxels = _trend_basis(keep, 2), series.shape[1]

    def spread(voxels: slice) -> np.ndarray:
        return np.linalg.norm(_residuals(series[keep, voxels], basis), axis=0)

    spreads = np.concatenate(list(each_block(spread, n_voxels, _BLOCK, 1)))
    noisiest = np.flatnonzero(spreads >= np.quantile(spreads, 1 - _NOISIEST_SHARE))
    return _named("t_comp_cor", _components(series, keep, noisiest, basis, count))
