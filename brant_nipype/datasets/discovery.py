"""Recognising the layout of an input dataset, and listing its subjects."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from brant_nipype.datasets import bids, dpabi, fmriprep, folders, hcp, listing, region_tables
from brant_nipype.datasets.dicom import headers
from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.modalities import choose_scans
from brant_nipype.datasets.scans import Subject, choose_labels
from brant_nipype.datasets.selection import DWI, FMAP, T1W, Selection, suffixes_named
from brant_nipype.datasets.surfaces import is_surface_series, series_in
from brant_nipype.errors import InputError
from brant_nipype.io.archives import is_archive
from brant_nipype.io.files import split_extension
from brant_nipype.io.surface_templates import is_surface_space
from brant_nipype.notes import Note
from brant_nipype.settings import Settings
from brant_nipype.settings.inputs import InputSettings

_TABLES = (region_tables.SERIES, region_tables.MATRICES)
_BY_WILDCARD = ("dicom", "folders", "dpabi")
_RAW = ("bids", *_BY_WILDCARD)
# The layouts that each key of [input] applies to, unless it applies to all.
_LAYOUTS_OF_KEYS = {
    "bold": (*_BY_WILDCARD, "hcp", *_TABLES),
    "t1w": _BY_WILDCARD,
    "t1w_per": ("bids",),
    "dwi": ("folders",),
    "motion": ("folders",),
    "id_index": ("dicom", "folders"),
    "tr": (*_RAW, "fmriprep", "hcp", region_tables.SERIES),
    "space": (*_RAW, "fmriprep", "hcp"),
    "mesh_files": ("bids", "fmriprep", "hcp", "folders"),
    "regions_in": (region_tables.SERIES,),
}
_LAYOUTS_OF_SUFFIXES = {T1W: _RAW, DWI: ("bids", "folders"), FMAP: ("bids",)}
_NO_FLAGS = Selection()


@dataclass(frozen=True)
class Dataset:
    """A study's input. Its labels are known at once; reading a subject may mean converting it."""

    source: Path
    layout: str
    labels: Collection[str]
    read: Callable[[Sequence[str]], list[Subject]]
    settings: Settings
    places: Collection[Path] = ()  # The subjects' folders, if they lie outside the source.
    notes: Sequence[Note] = ()  # About files that belong to no subject.

    def choose(self, wanted: Sequence[str] | None) -> list[str]:
        return choose_labels(self.labels, wanted, self.source)

    def subjects(
        self, wanted: Sequence[str] | None = None, flags: Selection = _NO_FLAGS
    ) -> list[Subject]:
        """Read subjects, each with the scans that the settings select."""
        found, options = self.read(self.choose(wanted)), self.settings.input
        if len(found) == len(self.labels):  # A few subjects may well lack what is selected.
            Selection(options.select, options.ignore).check(found, f"{self.source}, by [input]")
            flags.check(found, str(self.source))
        return [choose_scans(subject, self.settings, flags) for subject in found]

    def check_keys(self, flags: Selection = _NO_FLAGS) -> None:
        """Refuse a key of `[input]`, or a rule, that this layout would pass over."""
        options, kind = self.settings.input, f"this input's layout is {self.layout}"
        for key, layouts in _LAYOUTS_OF_KEYS.items():
            is_set = getattr(options, key) != InputSettings.model_fields[key].default
            if is_set and self.layout not in layouts:
                other = ", and choose scans with select" if key in ("bold", "t1w", "dwi") else ""
                raise InputError(
                    f"{self.source}: {kind}, and {key} under [input] applies only to "
                    f"{', '.join(layouts)}. Remove that key{other}."
                )
        for suffix in suffixes_named([*options.select, *options.ignore, *flags.select]):
            if self.layout not in _LAYOUTS_OF_SUFFIXES.get(suffix, [self.layout]):
                raise InputError(
                    f"{self.source}: {kind}, in which no {suffix} image can be chosen by its "
                    "entities. Remove the filter for those."
                )


def open_dataset(
    source: Path, settings: Settings, store: DicomStore, ours: Collection[Path] = ()
) -> Dataset:
    """`ours` are the folders that we write to, which are never subjects."""
    if not (source.exists() or listing.is_pattern(source)):
        raise InputError(f"{source}: no such folder or file. Check the path.")
    layout: str = settings.input.layout
    wildcard = settings.input.bold
    if layout == "auto" and source.is_dir() and _is_bids(source) and not _has_scans(source):
        layout = region_tables.guess_layout(source, wildcard) or layout
    try:
        if layout not in _TABLES:
            return _open_images(source, settings, store, ours)
    except InputError:
        if layout != "auto" or not (found := region_tables.guess_layout(source, wildcard)):
            raise
        layout = found
    runs = region_tables.find_tables(source, wildcard, layout)
    notes = region_tables.unused_tables(source, runs, wildcard)
    is_open = layout == region_tables.SERIES and settings.input.regions_in == "auto"
    read = partial(region_tables.as_subjects, runs, asks_others=is_open)
    return Dataset(source, layout, list(runs), read, settings, notes=notes)


def _open_images(
    source: Path, settings: Settings, store: DicomStore, ours: Collection[Path]
) -> Dataset:
    """Open a dataset of images: BIDS, fMRIPrep, HCP, DPABI, DICOM or plain subject folders."""
    layout: str = settings.input.layout
    is_auto = layout == "auto" and source.is_dir()
    if is_auto and not _is_bids(source) and _is_bids(source / "fmriprep"):
        source = source / "fmriprep"  # Before version 21, it wrote a folder of its own.
    if layout in ("bids", "fmriprep") or (is_auto and _is_bids(source)):
        labels = bids.subject_labels(source)
        if is_auto:
            layout = "fmriprep" if fmriprep.is_derivative(source) else "bids"
        if layout == "fmriprep" or _has_only_surfaces(source, settings):
            read = partial(fmriprep.find_subjects, source, wanted_space=settings.input.space)
        else:
            read = partial(bids.find_subjects, source, anatomy=settings.species.contrast)
        return Dataset(source, layout, labels, read, settings)
    if source.is_dir() and (start := dpabi.starting_folder(source)):
        layout, places = "dpabi", listing.label_folders(listing.children(start, ours), 1)

        def find(label: str) -> Subject:
            return dpabi.find_subject(start, label, places[label][0].name, settings, store)
    elif _is_hcp(listed := _places(source, settings, ours), settings):
        places = hcp.label_folders([place for place in listed if hcp.has_runs(place)] or listed)
        read = partial(hcp.find_subjects, listing.top_folder(source), places, settings.input.bold)
        return Dataset(source, "hcp", list(places), read, settings, listed)
    else:
        places = listing.label_folders(listed, settings.input.id_index)
        layout = "dicom" if _is_dicom(next(iter(places.values()))[0], settings) else "folders"
        on_surface = cache(partial(_takes_surfaces, listed, settings))

        def find(label: str) -> Subject:
            if _is_dicom(places[label][0], settings):
                return store.subject(label, places[label], settings)
            find_in = folders.find_surface_subject if on_surface() else folders.find_subject
            return find_in(listing.top_folder(source), label, places[label], settings)

    every_place = [place for subject_places in places.values() for place in subject_places]
    read = partial(_each, find, places)
    return Dataset(source, layout, list(places), read, settings, every_place)


def _each(
    find: Callable[[str], Subject], places: Mapping[str, Sequence[Path]], labels: Sequence[str]
) -> list[Subject]:
    subjects = []
    for label in labels:
        try:
            subject = find(label)
        except InputError as error:
            subject = Subject(label, problems=(str(error),))
        subjects.append(replace(subject, source=str(places[label][0])))
    return subjects


def _has_only_surfaces(root: Path, settings: Settings) -> bool:
    """Return whether a raw BIDS dataset's runs are taken on the surface."""
    tops, on_surface = ("sub-*", "sub-*/ses-*"), is_surface_space(settings.input.space or "")
    if not settings.uses_bold:
        return False
    if not on_surface and any(any(root.glob(f"{top}/func/*_bold.nii*")) for top in tops):
        return False
    return any(is_surface_series(path) for top in tops for path in root.glob(f"{top}/func/sub-*"))


def _is_hcp(places: Sequence[Path], settings: Settings) -> bool:
    """A wildcard or a space that is of volumes takes those, as from any subject folders."""
    options = settings.input
    if options.layout != "auto":
        return options.layout == "hcp"
    is_open = not (options.bold or options.space)
    asks_cifti = "dtseries" in (options.bold or "") or is_surface_space(options.space or "")
    return settings.uses_bold and (is_open or asks_cifti) and any(map(hcp.has_runs, places))


def _takes_surfaces(places: Sequence[Path], settings: Settings) -> bool:
    """Return whether subject folders are a study of surfaces: by its space, or by their files."""
    wildcard, found = settings.input.bold, False
    is_asked = is_surface_space(settings.input.space or "")
    for place in filter(Path.is_dir, places):
        if not is_asked and folders.has_volumes(place, wildcard):
            return False
        found = found or any(map(is_surface_series, listing.matches(place, wildcard or "**/*")))
    return found and settings.uses_bold


def _is_bids(folder: Path) -> bool:
    patterns = ("sub-*/func/sub-*", "sub-*/ses-*/func/sub-*", "sub-*/dwi/sub-*_dwi.*")
    if any(next(folder.glob(pattern), None) for pattern in patterns):
        return True
    return (folder / "dataset_description.json").is_file() and any(folder.glob("sub-*/"))


def _has_scans(folder: Path) -> bool:
    """Return whether a BIDS dataset has a run to start from, and not only denoised ones."""
    patterns = ("func/*bold*.nii*", "func/*.func.gii", "dwi/*_dwi.nii*")
    paths = (
        p for top in ("sub-*", "sub-*/ses-*") for n in patterns for p in folder.glob(f"{top}/{n}")
    )
    return any(fmriprep.is_unprocessed(path) for path in paths)


def _is_dicom(place: Path, settings: Settings) -> bool:
    if settings.input.layout != "auto":
        return settings.input.layout == "dicom"
    if is_archive(place):
        return True
    if (wildcard := settings.input.bold) and folders.images_in(place, wildcard):
        return False
    # Beside DICOM files, a stray image is most often a converted copy or a mask.
    return headers.holds_dicom(place) or (
        not folders.has_images(place) and headers.holds_archive(place)
    )


def _places(source: Path, settings: Settings, ours: Collection[Path]) -> list[Path]:
    """Return each subject's folder or archive, from a glob, a list file or a folder."""
    if listing.is_pattern(source):
        return listing.expand(source, ours)
    if is_archive(source):
        return [source]
    if source.is_file():
        extensions = (".nii", ".nii.gz", ".img", ".hdr", ".dcm")
        if split_extension(source)[1].lower() in extensions or is_surface_series(source):
            raise InputError(f"{source}: this is a single image. Give the folder that holds it.")
        return listing.read_list(source)
    if source.name.startswith("sub-") and _is_bids(source.parent):
        raise InputError(
            f"{source}: it has no sub-* folders. Give {source.parent}, and choose this subject "
            "with --participant-label."
        )
    inner = listing.children(source, ours)
    wildcard = settings.input.bold
    if (
        wildcard
        and (matches := folders.images_in(source, wildcard))
        and not _in_each(inner, wildcard, matches)
    ):
        return [source]
    if folders.split_runs(folders.images_in(source, "*"))[0] or headers.is_one_visit(source, inner):
        return [source]
    if hcp.has_runs(source) or _is_one_surface_subject(source, inner):
        return [source]
    filled = [p for p in inner if is_archive(p) or folders.has_images(p) or _is_dicom(p, settings)]
    if not filled:
        raise InputError(
            f"{source}: it holds no sub-* folders, DICOM files or folders of images. "
            "Give a dataset's top folder, a list of subject folders, or a glob of them."
        )
    return inner


def _is_one_surface_subject(folder: Path, inner: Sequence[Path]) -> bool:
    """A series beside folders that hold runs is a stray file, such as the group's mean."""
    if not any(map(is_surface_series, listing.matches(folder, "*"))):
        return False
    if any(folders.has_volumes(place, None) or series_in(place, None) for place in inner):
        return False
    return bool(series_in(folder, "*"))


def _in_each(inner: Sequence[Path], wildcard: str, matches: Sequence[Path]) -> bool:
    """Return whether the wildcard's first match is also found from one of the subfolders.

    A wildcard such as `**/rest.nii` matches from a study's folder as from a subject's.
    """
    return any(matches[0] in folders.images_in(folder, wildcard) for folder in inner)
