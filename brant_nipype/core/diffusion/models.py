"""Fitting tensors and orientation distributions to voxels × volumes of diffusion signal."""

import warnings

import numpy as np

from brant_nipype.core.diffusion.scheme import Scheme
from brant_nipype.errors import InputError

N_PEAKS = 3
_RESPONSE_VOXELS, _LEAST_RESPONSE_FA = 300, 0.4


def fit_tensors(signal: np.ndarray, scheme: Scheme) -> dict[str, np.ndarray]:
    """Fit tensors by weighted least squares; return their maps. Diffusivities are in mm²/s."""
    from dipy.reconst.dti import TensorModel

    volumes = scheme.for_tensor()
    floor = float(signal[signal > 0].min())
    fit = TensorModel(scheme.table(volumes), min_signal=floor).fit(signal[:, volumes])
    maps = {"fa": fit.fa, "md": fit.md, "ad": fit.ad, "rd": fit.rd, "v1": fit.evecs[..., 0]}
    return {
        name: np.nan_to_num(v) for name, v in (maps | {"tensor": fit.lower_triangular()}).items()
    }


def _single_fibre(
    signal: np.ndarray, scheme: Scheme, volumes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The mean tensor of the most anisotropic voxels that are bright enough to be tissue."""
    shell = Scheme(scheme.values[volumes], scheme.directions[volumes])
    b0, maps = signal[:, shell.is_b0].mean(axis=1), fit_tensors(signal, shell)
    is_sound = (b0 > 0.5 * np.median(b0)) & (maps["fa"] < 0.95) & (maps["rd"] > 1e-5)
    best = np.flatnonzero(is_sound)[np.argsort(-maps["fa"][is_sound])]
    best = best[: min(_RESPONSE_VOXELS, max(len(signal) // 10, 1))]
    if not len(best) or maps["fa"][best].mean() < _LEAST_RESPONSE_FA:
        raise InputError(
            'no voxel looks like a single fibre. Check the mask, or use model = "odf".'
        )
    along, across = maps["ad"][best].mean(), maps["rd"][best].mean()
    return np.array([along, across, across]), float(b0[best].mean())


def fit_odfs(
    signal: np.ndarray, scheme: Scheme, model: str, order: int | None
) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """Fit orientation distributions; return their harmonics, their peaks, and metadata.

    The harmonics are in MRtrix's basis. The peaks are voxels × 9, and their lengths are their
    shares of the largest.
    """
    from dipy.data import default_sphere
    from dipy.direction import peaks_from_model
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
    from dipy.reconst.shm import CsaOdfModel

    volumes, order = scheme.for_odf(order)
    shell_signal, table = signal[:, volumes].astype(float), scheme.table(volumes)
    with warnings.catch_warnings(action="ignore"):  # Of its own older basis.
        if model == "fod":
            fitter = ConstrainedSphericalDeconvModel(
                table, _single_fibre(shell_signal, scheme, volumes), sh_order_max=order
            )
        else:
            fitter = CsaOdfModel(table, order)
        found = peaks_from_model(
            fitter,
            shell_signal,
            default_sphere.subdivide(n=1),
            relative_peak_threshold=0.4 if model == "fod" else 0.5,
            min_separation_angle=25,
            sh_order_max=order,
            sh_basis_type="tournier07",
            legacy=False,
            npeaks=N_PEAKS,
            normalize_peaks=True,
        )
    lengths = np.linalg.norm(found.peak_dirs, axis=-1, keepdims=True)
    peaks = found.peak_dirs / np.maximum(lengths, 1e-12) * found.peak_values[..., None]
    facts = {
        "HarmonicOrder": order,
        "Shell": float(np.median(scheme.values[volumes][~table.b0s_mask])),
    }
    return found.shm_coeff, np.nan_to_num(peaks).reshape(len(signal), -1), facts
