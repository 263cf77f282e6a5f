"""Atlases by name: those in nilearn's cache, and random ones. Nothing is downloaded unasked."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.regions.parcellation import random_parcels
from brant_nipype.errors import InputError
from brant_nipype.io.atlases import distinct_names
from brant_nipype.io.images import open_image, read_on_grid, read_volume
from brant_nipype.io.label_tables import read_labels
from brant_nipype.io.templates import read_brain_mask, read_priors, standard_grid
from brant_nipype.settings.regions import FetchAtlasSettings

Named = tuple[np.ndarray, Grid, dict[int, str]]

_HARVARD_OXFORD = {"cortl": "Cortical-Lateralized", "sub": "Subcortical"}
_NOT_NUCLEI = re.compile("Cerebral|Ventric")


@dataclass(frozen=True)
class _Source:
    files: list[str]  # In nilearn's cache.
    fetch: Callable[[Any], Any]  # Given `nilearn.datasets`.
    read: Callable[..., Named]


def _xml_labels(path: Path) -> list[ElementTree.Element]:
    try:
        return list(ElementTree.parse(path).iter("label"))
    except ElementTree.ParseError:
        raise InputError(f"{path}: it is damaged. Delete it, and download it again.") from None


def _read_aal(image: Path, table: Path) -> Named:
    rows = _xml_labels(table)
    return *read_volume(image), {int(r.findtext("index", "")): r.findtext("name", "") for r in rows}


def _read_harvard_oxford(cortex: Path, cortex_table: Path, deep: Path, deep_table: Path) -> Named:
    """Each hemisphere's cortex, then the nuclei and the brain stem."""
    names, nuclei = (
        {int(row.attrib["index"]) + 1: (row.text or "").strip() for row in _xml_labels(table)}
        for table in (cortex_table, deep_table)
    )
    labels, grid = read_volume(cortex)
    deep_labels = read_on_grid(deep, grid)
    for number, name in nuclei.items():
        if not _NOT_NUCLEI.search(name):
            names[max(names) + 1] = name
            labels[deep_labels == number] = max(names)
    return labels, grid, names


def _read_craddock(path: Path, count: int) -> Named:
    """The file has a volume for each size that was asked of the clustering."""
    image = open_image(path)
    largest = np.array([frame.max() for frame in image.frames()], dtype=int)
    if abs(largest[(best := int(np.abs(largest - count).argmin()))] - count) > 0.03 * count:
        raise InputError(f"{path}: it has no level of {count} regions, only {largest.tolist()}.")
    (labels,) = image.volumes(best, best + 1)
    return labels, image.grid, {int(n): str(int(n)) for n in np.unique(labels) if n}


def _source(name: str) -> _Source:
    count = int(re.sub(r"\D", "", name) or 0)
    if name == "aal":
        files = [f"aal_SPM12/aal/atlas/AAL.{extension}" for extension in ("nii", "xml")]
        return _Source(files, lambda sets: sets.fetch_atlas_aal("SPM12", verbose=0), _read_aal)
    if name == "harvardoxford":
        maps = {f"{part}-maxprob-thr25-2mm": table for part, table in _HARVARD_OXFORD.items()}
        return _Source(
            [
                f"fsl/data/atlases/HarvardOxford{ending}"
                for key, table in maps.items()
                for ending in (f"/HarvardOxford-{key}.nii.gz", f"-{table}.xml")
            ],
            lambda sets: [sets.fetch_atlas_harvard_oxford(key, verbose=0) for key in maps],
            _read_harvard_oxford,
        )
    if name.startswith("schaefer"):
        stem = f"schaefer_2018/Schaefer2018_{count}Parcels_7Networks_order"
        return _Source(
            [f"{stem}_FSLMNI152_2mm.nii.gz", f"{stem}.txt"],
            lambda sets: sets.fetch_atlas_schaefer_2018(count, 7, 2, verbose=0),
            lambda image, table: (*read_volume(image), read_labels(table)),
        )
    return _Source(
        ["craddock_2012/tcorr05_2level_all.nii.gz"],
        lambda sets: sets.fetch_atlas_craddock_2012(
            homogeneity="temporal", grp_mean=False, verbose=0
        ),
        lambda image: _read_craddock(image, count),
    )


def _cached(source: _Source) -> list[Path]:
    from nilearn.datasets import get_data_dirs

    for folder in get_data_dirs():
        paths = [Path(folder, name) for name in source.files]
        if all(map(Path.is_file, paths)):
            return paths
    return []


def check_available(options: FetchAtlasSettings) -> None:
    """Refuse a named atlas that is not in nilearn's cache and may not be downloaded."""
    if options.name.startswith("random") or options.download:
        return
    if not _cached(source := _source(options.name)):
        raise InputError(
            f"The atlas {options.name} is not in nilearn's cache, which lacks {source.files[0]}. "
            f'Where you are online, write it as {{name = "{options.name}", download = true}}; '
            "or point NILEARN_DATA at a filled cache; or give atlas_file."
        )


def _random_atlas(count: int, seed: int) -> Named:
    grid = standard_grid()
    gray = (read_priors(grid)[0] > 0.25) & read_brain_mask(grid)
    names = {number: str(number) for number in range(1, count + 1)}
    return random_parcels(gray, grid, count, seed), grid, names


def load_named_atlas(options: FetchAtlasSettings) -> Named:
    """Return a named atlas's labels, grid and region names, downloading it if allowed."""
    if options.name.startswith("random"):
        return _random_atlas(int(options.name.removeprefix("random")), options.seed)
    check_available(options)
    source, cause = _source(options.name), "its files are not where nilearn used to put them"
    if not _cached(source):
        from nilearn import datasets

        try:
            source.fetch(datasets)
        except (OSError, ValueError) as error:
            cause = type(error).__name__
    if not (paths := _cached(source)):
        raise InputError(
            f"The atlas {options.name} could not be downloaded ({cause}). "
            "Try again, or give atlas_file."
        )
    labels, grid, names = source.read(*paths)
    return labels.round().astype(np.int32), grid, distinct_names(names)
