"""Whether a run is long enough for the denoising and measures, and has the files that they read."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from brant_nipype.core.alff import band_bins
from brant_nipype.core.contrasts import contrast_weights
from brant_nipype.core.denoising.cleaning import band_fraction
from brant_nipype.core.denoising.nuisance import count_regressors, needs_motion
from brant_nipype.core.networks.weights import FEWEST_NODES
from brant_nipype.core.regions.connectivity import sliding_windows
from brant_nipype.datasets.scans import Scan
from brant_nipype.errors import InputError, NothingLeftError, prefix_errors
from brant_nipype.io.events import label_conditions, read_events
from brant_nipype.io.frame_tables import FrameTable, choose_columns
from brant_nipype.io.images import open_volume
from brant_nipype.settings.connectivity import Connectivity
from brant_nipype.settings.denoising import DenoiseSettings
from brant_nipype.workflows.routes import Route

SourceCounts = Mapping[tuple[str, str], int]  # By measure and atlas.


def check_run_files(scan: Scan, route: Route, n_frames: int, tr: float) -> None:
    """`n_frames` counts the volumes that will be dropped too."""
    files = dict(scan.user_files)
    for name in (name for name in files if name.endswith(("_mask", "limit_file"))):
        open_volume(files[name])
    tables = [FrameTable(scan.confounds, None)] if scan.confounds else []
    if path := files.get("own_confounds_file"):
        tables.insert(0, own := FrameTable.of_anyone(path))
        if len(own.rows) > n_frames or len(own.rows) < n_frames / 2:
            own.require_rows(n_frames)
    for options in route.denoisings.values():
        if options.confound_columns and not tables:
            raise InputError(
                f"{scan.path}: confound_columns needs a table, and it has none. "
                "Set own_confounds_file under [run_files]."
            )
        choose_columns(tables, options.confound_columns)
    if path := files.get("events_file"):
        _check_events(path, route, n_frames * tr)


def _check_events(path: Path, route: Route, seconds: float) -> None:
    events = read_events(path, seconds)
    if "first_level" in route.settings.measures and events:
        with prefix_errors(path):
            contrast_weights(route.settings.first_level.contrasts, list(events))
    for options in (getattr(route.settings, measure) for measure in route.measures):
        if isinstance(options, Connectivity) and options.conditions and events:
            label_conditions(events, options.conditions, path)


def _freedom(options: DenoiseSettings, n_frames: int, tr: float) -> float:
    """At most, since nothing is known of censoring yet."""
    fraction, n_regressors = band_fraction(options, n_frames, tr), count_regressors(options)
    if options.order in ("filter_regress", "simultaneous"):
        return n_frames * fraction - n_regressors + 2
    return n_frames - n_regressors - 2


def check_denoising(n_frames: int, tr: float, route: Route) -> None:
    denoisings = [options.resolved() for options in route.denoisings.values()]
    if any(map(needs_motion, denoisings)) and not route.has_motion:
        raise InputError(
            "its head motion is not known, but the strategy, motion_terms or fd_threshold needs "
            "it. Supply its motion file, or leave those out of [denoise]."
        )
    if route.lacks_tissues and route.needs_tissue_masks:
        raise InputError(
            "the strategy needs tissue signals, and an animal has no masks of them. Give "
            "wm_mask_file and csf_mask_file under [run_files], or choose another."
        )
    if denoisings and max(_freedom(options, n_frames, tr) for options in denoisings) < 1:
        raise NothingLeftError(
            f"{n_frames} frames are too few for {min(map(count_regressors, denoisings))} nuisance "
            "regressors and the band. Choose a smaller model under [denoise]."
        )


def check_measures(n_frames: int, tr: float, route: Route, counts: SourceCounts) -> None:
    settings = route.settings
    for measure in route.measures:
        section = getattr(settings, measure)
        for _, last in (w for w in getattr(section, "windows", ()) if w[1] > n_frames):
            raise InputError(
                f"it has {n_frames} frames, but {measure}.frames ends at {last}. "
                "Shorten the window."
            )
        if isinstance(section, Connectivity):
            most = max(counts[measure, atlas.name] for atlas in route.regions_of(measure))
            shares = [band_fraction(o.resolved(), n_frames, tr) for o in route.denoisings.values()]
            check_connectivity(section, n_frames, most, min(shares, default=1))
    if "roi_connectivity" in route.measures:
        for atlas in route.regions_of("roi_connectivity"):
            check_networks(route, counts["roi_connectivity", atlas.name])
    for first, last in (settings.alff.windows or [(1, n_frames)]) * ("alff" in settings.measures):
        for edges in settings.alff.edges.values():
            band_bins(last - first + 1, tr, *edges)


def check_networks(route: Route, n_regions: int) -> None:
    if route.has_networks and n_regions < FEWEST_NODES:
        raise InputError(
            f"{n_regions} regions are too few for network_metrics. Give {FEWEST_NODES} or more."
        )


def check_connectivity(
    options: Connectivity, n_frames: int, n_sources: int, band_share: float = 1
) -> None:
    if options.window_length:
        next(sliding_windows(np.arange(0), n_frames, options.window_length, options.window_step))
    if options.inverts and not options.shrinkage and n_sources >= n_frames * band_share:
        raise InputError(
            f"it has about {n_frames * band_share:.0f} degrees of freedom, too few to control for "
            f'{n_sources} regions. Use fewer, or set shrinkage = "ledoit_wolf".'
        )
