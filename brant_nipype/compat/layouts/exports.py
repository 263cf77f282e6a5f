"""What each of our files is in BRANT: its name there, and how it is written."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from brant_nipype.compat.layouts.base import (
    Export,
    Source,
    as_text_table,
    copy_image,
    copy_upright,
)
from brant_nipype.compat.layouts.measures import atlas_exports, map_exports, region_exports
from brant_nipype.compat.layouts.networks import write_network
from brant_nipype.compat.layouts.series import denoised_exports, motion_exports, series_name
from brant_nipype.compat.layouts.statistics import result_exports
from brant_nipype.io.files import is_surface_data, split_extension


def exports_of(source: Source) -> Iterator[Export]:
    """Yield what a file becomes in BRANT: nothing, if BRANT does not have it."""
    step, port, who = source.facts.get("Step"), source.port, source.subject
    extension = split_extension(source.path)[1]
    if is_surface_data(source.path):
        return
    if step in ("TSNR", "GroupTSNR") and port == "tsnr_file":
        yield (
            f"TSNR_{who}.nii" if step == "TSNR" else "mean_TSNR.nii",
            partial(copy_upright, source.path, np.nan),
        )
    elif step == "Denoise":
        yield from denoised_exports(source)
    elif source.output.field == "bold_file":
        yield f"{who}/{series_name(source)}.nii", partial(copy_image, source.path)
    elif (source.output.run and source.output.field == "motion_file") or (
        step == "Realign" and port == "motion_file"
    ):
        yield f"{who}/rp_{series_name(source)}.txt", as_text_table(source.path, " ")
    elif step in ("ROIConnectivity", "SeriesConnectivity") and extension == ".tsv":
        yield from region_exports(source)
    elif step in ("DrawROIs", "ROICoordinates"):
        yield from atlas_exports(source)
    elif step == "MotionSummary":
        yield from motion_exports(source)
    elif step in ("NetworkMetrics", "RunNetworks") and source.entities.get("net") == "global":
        yield f"{who}_network.mat", partial(write_network, source)
    elif step == "GroupTest":
        yield from result_exports(source)
    elif extension == ".nii.gz" and step not in ("MeanMap", "Standardize"):
        yield from map_exports(source)
