"""Whether a run is long enough for the denoising and measures, and has the files that they read."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from brant_nipype.core.alff import band_bins
from brant_nipype.core.contrasts import contrast_weights
from brant_nipype.core.denoising.cleaning import band_fraction
from brant_nipype.core.denoising.nuisance import count_regressors, needs_motion
from brant_nipype.core.filtering import motion_stop_band
from brant_nipype.core.networks.weights import FEWEST_NODES
from brant_nipype.core.regions.connectivity import sliding_windows
from brant_nipype.datasets.scans import Scan
from brant_nipype.errors import InputError, NothingLeftError, prefix_errors
from brant_nipype.io.events import label_conditions, read_events
from brant_nipype.io.frame_tables import FrameTable, choose_columns
from brant_nipype.io.images import open_volume
from brant_nipype.io.partitions import choose_partition
from brant_nipype.io.region_networks import RegionInfo
from brant_nipype.settings import Settings
from brant_nipype.settings.connectivity import Connectivity
from brant_nipype.settings.denoising import DenoiseSettings
from brant_nipype.workflows.pipeline import RunPipeline

SourceCounts = Mapping[tuple[str, str], int]  # By measure and atlas.


def confound_tables(scan: Scan) -> list[FrameTable]:
    """Read the tables in which `confound_columns` are looked for: the user's, then fMRIPrep's."""
    own = dict(scan.user_files).get("own_confounds_file")
    tables = [FrameTable.of_anyone(own)] if own else []
    return tables + ([FrameTable(scan.confounds, None)] if scan.confounds else [])


def check_run_files(scan: Scan, pipeline: RunPipeline, n_frames: int, tr: float) -> None:
    """Check the user's masks, confounds and events. `n_frames` includes dropped volumes."""
    files = dict(scan.user_files)
    for name in (name for name in files if name.endswith(("_mask", "limit_file"))):
        open_volume(files[name])
    tables = confound_tables(scan)
    if "own_confounds_file" in files and not n_frames / 2 <= len(tables[0].rows) <= n_frames:
        tables[0].require_rows(n_frames)
    for options in pipeline.denoisings.values():
        if options.confound_columns and not tables:
            raise InputError(
                f"{scan.path}: confound_columns needs a table, and it has none. "
                "Set own_confounds_file under [run_files]."
            )
        choose_columns(tables, options.confound_columns)
    if path := files.get("events_file"):
        _check_events(path, pipeline, n_frames * tr)


def _check_events(path: Path, pipeline: RunPipeline, seconds: float) -> None:
    events = read_events(path, seconds)
    if "first_level" in pipeline.settings.measures and events:
        with prefix_errors(path):
            contrast_weights(pipeline.settings.first_level.contrasts, list(events))
    for options in (getattr(pipeline.settings, measure) for measure in pipeline.measures):
        if isinstance(options, Connectivity) and options.conditions and events:
            label_conditions(events, options.conditions, path)


def _most_dof(options: DenoiseSettings, n_frames: int, tr: float) -> float:
    """Return the most degrees of freedom that can be left. Censoring is not known yet."""
    fraction, n_regressors = band_fraction(options, n_frames, tr), count_regressors(options)
    if options.order in ("filter_regress", "simultaneous") and options.filter != "butterworth":
        return n_frames * fraction - n_regressors + 2
    return n_frames - n_regressors - 2


def check_denoising(n_frames: int, tr: float, pipeline: RunPipeline) -> None:
    """Require that a run has what its strategies need, and enough frames for one of them."""
    denoisings = [options.resolved() for options in pipeline.denoisings.values()]
    if any(map(needs_motion, denoisings)) and not pipeline.has_motion:
        raise InputError(
            "its head motion is not known, but the strategy, motion_terms, motion_filter or "
            "fd_threshold needs it. Supply its motion file, or leave those out of [denoise]."
        )
    for options in (*denoisings, pipeline.settings.motion_filter):
        if options.filters_motion and pipeline.has_motion:
            motion_stop_band(options, tr)
    if pipeline.surface and pipeline.needs_tissue_masks:
        raise InputError(
            "the strategy needs tissue signals, which a surface lacks, and no table of the run "
            "has white_matter and csf. Choose another strategy, or set tissue_terms = []."
        )
    if pipeline.lacks_tissues and pipeline.needs_tissue_masks:
        raise InputError(
            "the strategy needs tissue signals, and an animal has no masks of them. Give "
            "wm_mask_file and csf_mask_file under [run_files], or choose another."
        )
    if denoisings and max(_most_dof(options, n_frames, tr) for options in denoisings) < 1:
        raise NothingLeftError(
            f"{n_frames} frames are too few for {min(map(count_regressors, denoisings))} nuisance "
            "regressors and the band. Choose a smaller model under [denoise], or only preprocess "
            'it, with preset = "task".'
        )


def check_measures(n_frames: int, tr: float, pipeline: RunPipeline, counts: SourceCounts) -> None:
    """Require that a run is long enough for each measure's windows, regions and bands."""
    settings = pipeline.settings
    for measure in pipeline.measures:
        section = getattr(settings, measure)
        for _, last in getattr(section, "windows", ()):
            if last > n_frames:
                raise InputError(
                    f"it has {n_frames} frames, but {measure}.frames ends at {last}. "
                    "Shorten the window."
                )
        if isinstance(section, Connectivity):
            most = max(counts[measure, atlas.name] for atlas in pipeline.regions_of(measure))
            shares = [
                band_fraction(o.resolved(), n_frames, tr) for o in pipeline.denoisings.values()
            ]
            check_connectivity(section, n_frames, most, min(shares, default=1))
    if "roi_connectivity" in pipeline.measures:
        for atlas in pipeline.regions_of("roi_connectivity"):
            check_networks(pipeline, counts["roi_connectivity", atlas.name])
    if "alff" in settings.measures:
        for first, last in settings.alff.windows or [(1, n_frames)]:
            for edges in settings.alff.edges.values():
                band_bins(last - first + 1, tr, *edges)


def check_networks(pipeline: RunPipeline, n_regions: int) -> None:
    """Require enough regions for network analysis, if that is asked for."""
    if pipeline.has_networks and n_regions < FEWEST_NODES:
        raise InputError(
            f"{n_regions} regions are too few for network_metrics. Give {FEWEST_NODES} or more."
        )


def check_partitions(
    settings: Settings, names: Sequence[str], info: RegionInfo, has_graphs: bool
) -> None:
    """Require that regions can be sorted into the networks or modules that the measures need."""
    if "network_connectivity" in settings.measures:
        choose_partition(names, info, settings.network_connectivity.networks_file, "networks_file")
    if has_graphs and settings.network_metrics.has_fixed_modules:
        choose_partition(names, info, settings.network_metrics.modules_file, "modules_file")


def check_connectivity(
    options: Connectivity, n_frames: int, n_sources: int, band_share: float = 1
) -> None:
    """Require enough frames for the sliding windows, and for partial correlations."""
    if options.window_length:
        next(sliding_windows(np.arange(0), n_frames, options.window_length, options.window_step))
    if options.inverts and not options.shrinkage and n_sources >= n_frames * band_share:
        raise InputError(
            f"it has about {n_frames * band_share:.0f} degrees of freedom, too few to control for "
            f'{n_sources} regions. Use fewer, or set shrinkage = "ledoit_wolf".'
        )
