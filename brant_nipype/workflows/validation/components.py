"""What group ICA and dual regression need, checked before any work."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from brant_nipype.core.components.dual_regression import SpatialDesign
from brant_nipype.core.denoising.cleaning import band_fraction
from brant_nipype.datasets.scans import Scan, ScanKind
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.io.acquisition import find_tr
from brant_nipype.io.components import name_maps, open_maps
from brant_nipype.io.images import open_image
from brant_nipype.measures import GROUP_ICA
from brant_nipype.settings import Settings
from brant_nipype.settings.components import StudyICASettings
from brant_nipype.workflows.group.ica import describe_ica

_MOST_VOXELS_CHECKED = 100_000


def count_own_maps(settings: Settings) -> int:
    """Count the maps under [dual_regression]."""
    path = settings.dual_regression.components_file
    return open_image(path).n_frames if path else 0


def check_own_maps(settings: Settings) -> None:
    """Require that the maps under [dual_regression] can be read, named and told apart."""
    options = settings.dual_regression
    if not options.components_file:
        return
    image = open_maps(options.components_file)
    names = np.array(list(name_maps(image, options.labels_file).values()))
    with prefix_errors(image.path):
        # Random sums of the voxels keep any dependence between the maps, in little memory.
        random = np.random.default_rng(0)
        bins = random.integers(_MOST_VOXELS_CHECKED, size=image.grid.size)
        weights = random.normal(size=image.grid.size)
        flat = (volume.ravel("F") for volume in image.finite_volumes())
        maps = np.array([np.bincount(bins, weights * values) for values in flat])
        if not (is_used := maps.any(axis=1)).any():
            raise InputError("its maps hold only 0 or NaN. Check the image.")
        SpatialDesign.of(maps[is_used], names[is_used].tolist())


def preview_ica(settings: Settings, scans: Mapping[str, Sequence[Scan]]) -> Iterator[str]:
    """Say what group ICA will add. Raises `InputError` if these runs cannot have one."""
    if GROUP_ICA in settings.measures:
        _check_runs(settings, [scan for found in scans.values() for scan in found])
        yield describe_ica(settings)
    elif settings.group_ica != StudyICASettings():
        yield '[group_ica] is not used, since measures lacks "group_ica".'


def _check_runs(settings: Settings, scans: Sequence[Scan]) -> None:
    """Require runs in a standard space, of which at least one is long enough."""
    count, is_normalized = settings.group_ica.n_components, "normalize" not in settings.skip
    runs = [scan for scan in scans if scan.kind is ScanKind.BOLD and (scan.space or is_normalized)]
    if not runs:
        raise InputError(
            "group_ica needs BOLD images in a standard space, and there are none. Leave it out."
        )
    most = 0.0
    for run in runs:
        if (most := max(most, _most_freedom(settings, run))) > count:
            return
    raise InputError(
        f"n_components under [group_ica] is {count}, but no run will have over {most:.0f} degrees "
        "of freedom for its dual regression. Lower it, or widen the band under [denoise]."
    )


def _most_freedom(settings: Settings, run: Scan) -> float:
    """Return an upper limit on a run's degrees of freedom. Censoring is not known yet."""
    try:
        image = run.open_run()
        tr = find_tr(image, run.read_metadata())
    except InputError:  # It is yet to be converted, or has been archived.
        return np.inf
    if "denoise" in settings.skip or not tr:
        return image.n_frames - 1
    shares = (band_fraction(o.resolved(), image.n_frames, tr) for o in settings.denoisings.values())
    return image.n_frames * max(shares)
