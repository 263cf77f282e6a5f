"""The files of BRANT's SPON and FC modules."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from brant_nipype.compat.layouts.base import (
    Export,
    Source,
    as_text_table,
    copy_image,
    copy_upright,
    read_records,
    safe_name,
    to_number,
    write_text_rows,
)
from brant_nipype.io.tables import read_tsv_rows

_MAPS = {
    "alff": "ALFF",
    "falff": "fALFF",
    "reho": "ReHo",
    "am": "AM",
    "sd": "STD",
    "variance": "VAR",
}
_DENSITIES = ("gfcd", "lfcd", "lrfcd", "fcs")
_CORRELATION = re.compile("(pearson|partial)(z?)")


def map_exports(source: Source) -> Iterator[Export]:
    entities, who = source.entities, source.subject
    stat, norm = entities.get("stat", ""), entities.get("norm")
    smoothed = "s" + entities["fwhm"].replace("p", ".") * 3 if "fwhm" in entities else ""
    upright = partial(copy_upright, source.path, np.nan)
    if name := _MAPS.get(stat):
        folder = f"{name}_Normalised_{norm}" if norm else f"{name}_raw"
        yield f"{folder}/{smoothed}{name}_{norm or 'raw'}_{who}.nii", upright
    elif stat in _DENSITIES and norm != "z":
        start = f"Normalized/{smoothed}{stat}_nor" if norm else f"Raw/{smoothed}{stat}"
        yield f"{start}_{who}.nii", partial(copy_image, source.path)
    elif "seed" in entities and (found := _CORRELATION.fullmatch(stat)):
        letter, seed = found[2] or "r", safe_name(source.facts["Seed"])
        yield (
            f"roi2wb_{letter}_{found[1]}_correlation/{seed}/{smoothed}{who}_corr_{letter}.nii",
            upright,
        )


def region_exports(source: Source) -> Iterator[Export]:
    path, who = source.path, source.subject
    if source.port == "timeseries_file":
        yield f"mean_ts/{who}_ts.csv", as_text_table(path)
        yield f"mean_ts/{who}_ts.txt", as_text_table(path, "\t")
        if centers := source.facts.get("RegionCenters"):
            sizes = source.facts["RegionVoxelCounts"]
            rows = zip(centers, read_tsv_rows(path)[0], sizes, strict=True)
            listed = [
                [*(c or [np.nan] * 3), name, size, n] for n, (c, name, size) in enumerate(rows, 1)
            ]
            yield _roi_info(listed)
    elif found := _CORRELATION.fullmatch(source.entities.get("stat", "")):
        letter = found[2] or "r"
        yield (
            f"roi2roi_{letter}_{found[1]}_correlation/{who}_corr_{letter}.txt",
            as_text_table(path),
        )


def _roi_info(rows: Sequence[Sequence[Any]]) -> Export:
    return "brant_roi_info.csv", partial(
        write_text_rows, [[*"xyz", "label", "vox_num", "index"], *rows], ","
    )


def atlas_exports(source: Source) -> Iterator[Export]:
    if source.port != "labels_file":
        return
    regions = read_records(source.path)
    if source.facts["Step"] == "ROICoordinates":
        yield _roi_info(
            [
                [
                    *(to_number(r[a]) for a in "xyz"),
                    r["name"],
                    to_number(r["n_voxels"]),
                    to_number(r["index"]),
                ]
                for r in regions
            ]
        )
        return
    shape, count = source.facts["Parameters"]["shape"], len(regions)
    yield (
        f"brant_{count}_{shape}_rois.nii",
        partial(copy_upright, source.sibling(port="atlas_file"), 0),
    )
    rows = [(region["index"], region["name"]) for region in regions]
    yield f"roi_info_{shape}_{count}_rois.csv", partial(write_text_rows, rows, ",")
