"""A subject's scans, in one form for every layout."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from brant_nipype.errors import InputError, format_list, suggest
from brant_nipype.io.entities import bids_entities, inherited, split_name, to_label
from brant_nipype.io.files import split_extension
from brant_nipype.io.hemispheres import open_hemispheres
from brant_nipype.io.images import Image, SurfaceImage, open_series, open_volume, open_volumes
from brant_nipype.io.sidecars import read_json
from brant_nipype.notes import Code, Note
from brant_nipype.settings.arguments import NumberLabel, labels_numbered
from brant_nipype.settings.inputs import RegionsIn

_MOST_NAMED = 60


class ScanKind(StrEnum):
    """What a run holds, which decides the stages that it goes through."""

    BOLD = auto()
    T1W = auto()  # For morphometry.
    DWI = auto()
    SERIES = auto()  # Ready-made region series.
    MATRIX = auto()

    @property
    def is_table(self) -> bool:
        return self in (ScanKind.SERIES, ScanKind.MATRIX)


@dataclass(frozen=True)
class SurfaceFiles:
    """What belongs to a run that lies on a surface. Each list has both hemispheres' files."""

    hemispheres: tuple[Path, ...] = ()  # Of a run in GIFTI.
    native_meshes: tuple[Path, ...] = ()  # For distances and areas. Unset: the next ones.
    mni_meshes: tuple[Path, ...] = ()  # For the vertices' places in MNI space.
    fsaverage_meshes: tuple[Path, ...] | None = None  # Or that template's; empty if it is bundled.
    carried: Literal["", "native", "mni"] = ""  # The space of meshes that the file itself holds.
    is_guessed: bool = False  # Only its number of vertices says that it is on fsaverage.
    cortex_masks: tuple[Path, ...] = ()
    signals: tuple[Path, ...] = ()  # The HCP's files of the white matter's and the CSF's.
    is_cleaned: bool = False  # By ICA-FIX.

    @property
    def is_in_mni(self) -> bool:
        """Whether volumes and coordinates of MNI space can be placed on its vertices."""
        if self.carried:
            return self.carried == "mni"
        return bool(self.mni_meshes) or self.fsaverage_meshes is not None

    @property
    def has_meshes(self) -> bool:
        return bool(self.carried or self.native_meshes or self.is_in_mni)

    @property
    def extras(self) -> list[Path]:
        """The files that are read beside the series."""
        meshes = (*self.native_meshes, *self.mni_meshes, *(self.fsaverage_meshes or ()))
        return list(dict.fromkeys([*meshes, *self.cortex_masks, *self.signals]))


@dataclass(frozen=True)
class Scan:
    """An image of the dataset, and the sidecars that apply to it, most general first."""

    root: Path
    path: Path
    sidecars: tuple[Path, ...] = ()
    name: str = ""  # Its `prefix`, if its own name is not a BIDS name.
    parts: tuple[Path, ...] = ()  # Every file of a run of 3D files.
    converted: bool = False  # From DICOM. Then `root` is the output folder.
    visit: str = ""  # Tells apart the visits of DICOM, which have no session labels.
    tr: float | None = None  # The user's.
    # Every echo of a multi-echo run, by rising EchoTime. `path` and `sidecars` are the first's,
    # and `name` has no `echo`. A layout lists each echo as a run, and `join_echoes` sets this.
    echoes: tuple["Scan", ...] = ()
    # What corrects its distortion: at most one of these two. `attach_fieldmaps` sets them.
    fieldmap: tuple["Scan", ...] = ()  # The magnitude image, then the phases or the map.
    # Two or more 3D or 4D EPI images with opposed phase encoding: `_epi` maps, SBRefs or runs, this
    # one among them if need be. Each has PhaseEncodingDirection and a readout time in its sidecars.
    # The field is estimated on the grid of the first.
    pepolar: tuple["Scan", ...] = ()
    # What earlier preprocessing has done, and left.
    realigned: bool = False
    space: str = ""
    mask: Path | None = None
    motion: Path | None = None
    confounds: Path | None = None
    tissue_columns: tuple[str, ...] = ()  # The nuisance signals that `confounds` has.
    surface: SurfaceFiles | None = None  # Unless it is a volume or a table.
    user_files: tuple[tuple[str, Path], ...] = ()  # Events, masks and so on, by their input.
    n_regions: int = 0  # In its largest matrix, once it has been checked.
    regions_in: RegionsIn = "auto"  # Of region series, if the study's other files tell.
    kind: ScanKind = ScanKind.BOLD
    t1w_index: int = 0  # Which of its subject's T1w images it is registered to.
    problem: str = ""  # Why it cannot be used. That matters only if it is selected.
    is_deferred: bool = False  # The settings select it, but this launch's flags do not.

    @property
    def entities(self) -> dict[str, str]:
        return {} if self.name else bids_entities(self.path)

    @cached_property
    def prefix(self) -> str:
        """Where its outputs go, up to their own entities: `sub-01/func/sub-01_task-rest`."""
        if self.name:
            return self.name
        name = split_extension(self.path)[0].rpartition("_")[0]
        return (self.path.parent.relative_to(self.root) / name).as_posix()

    @property
    def output_entities(self) -> dict[str, str]:
        """The entities that its outputs start with."""
        return split_name(self.prefix.rpartition("/")[2])

    @property
    def session(self) -> str:
        """The label of its session; empty if the study has none."""
        return self.output_entities.get("ses", "")

    @property
    def run_name(self) -> str:
        """Its name without the subject, which is the same for everyone who has this run."""
        return self.prefix.rpartition("/")[2].partition("_")[2]

    @property
    def uri(self) -> str:
        if not self.path.is_relative_to(self.root):
            return self.path.as_uri()
        dataset = "" if self.converted else "raw"
        return f"bids:{dataset}:{self.path.relative_to(self.root).as_posix()}"

    @property
    def pieces(self) -> tuple[Path, ...]:
        """The files that have to be joined to make its series: its volumes, or its hemispheres."""
        return self.surface.hemispheres if self.surface else self.parts

    @property
    def files(self) -> list[Path]:
        """All that is read for it, apart from sidecars."""
        images = list(self.pieces or [self.path])
        headers = [path.with_suffix(".hdr") for path in images if path.suffix == ".img"]
        return [*images, *headers, *self.extras]

    @property
    def extras(self) -> list[Path]:
        """The files that earlier preprocessing left for it."""
        files = [path for path in (self.mask, self.motion, self.confounds) if path]
        return files + (self.surface.extras if self.surface else [])

    @property
    def companions(self) -> list["Scan"]:
        """The other images that it is preprocessed with: later echoes, and those of the field."""
        scans = (*self.echoes, *self.fieldmap, *self.pepolar)
        return [scan for scan in scans if scan.path != self.path]

    def nearest(self, *patterns: str) -> Path | None:
        """The table that it inherits, by BIDS's rule: the nearest and most specific."""
        for folder in (folder for folder in self.path.parents if folder.is_relative_to(self.root)):
            tables = (table for pattern in patterns for table in folder.glob(pattern))
            if fitting := inherited(tables, f"{self.prefix}_scan"):
                return fitting[-1]
        return None

    def without_sidecars(self) -> "Scan":
        """Return it as it can be described when its dataset is no longer there."""
        fieldmap = tuple(scan.without_sidecars() for scan in self.fieldmap)
        return replace(
            self,
            sidecars=(),
            fieldmap=fieldmap[:2],  # No echo time is read then.
            echoes=tuple(scan.without_sidecars() for scan in self.echoes),
            pepolar=tuple(scan.without_sidecars() for scan in self.pepolar),
        )

    def read_metadata(self) -> dict[str, Any]:
        stated = {key: value for path in self.sidecars for key, value in read_json(path).items()}
        return stated | ({"RepetitionTime": self.tr} if self.tr else {})

    def open_run(self) -> Image:
        """For its header alone, since a run of 3D files is not one image yet."""
        if self.kind is ScanKind.T1W:
            return open_volume(self.path)
        if self.surface:
            return self.open_surface()
        if not self.parts:
            return open_series(self.path)
        return replace(open_volumes(self.parts)[0], n_frames=len(self.parts))

    def open_surface(self) -> SurfaceImage:
        if self.surface and self.surface.hemispheres:
            return open_hemispheres(self.surface.hemispheres)
        if not isinstance(image := open_series(self.path), SurfaceImage):
            raise InputError(f"{self.path}: it is named like CIFTI, and is a volume. Rename it.")
        return image


@dataclass(frozen=True)
class Subject:
    """A participant's scans, and what is wrong with them."""

    label: str
    t1w: tuple[Scan, ...] = ()
    runs: tuple[Scan, ...] = ()
    source: str = ""  # The folder or archive, if the label was made from its name.
    problems: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    dwi: tuple[Scan, ...] = ()  # Until they join the runs.
    fieldmaps: tuple[Scan, ...] = ()  # Until they are matched with the runs.
    sbrefs: tuple[Scan, ...] = ()  # The same. Each has its run's prefix, and `_sbref` in its path.
    sessions: tuple[str, ...] = ()  # All that were found, selected or not.
    unselected: tuple[str, ...] = ()  # The names of the runs that the settings leave out.

    def t1w_of(self, run: Scan) -> Scan | None:
        """Return the T1w image that a run is registered to, if any."""
        needs_none = run.space or run.kind.is_table
        return self.t1w[run.t1w_index] if self.t1w and not needs_none else None

    def without_sidecars(self) -> "Subject":
        runs, t1w = (tuple(s.without_sidecars() for s in scans) for scans in (self.runs, self.t1w))
        return replace(self, runs=runs, t1w=t1w)

    @property
    def all_problems(self) -> list[str]:
        """What is wrong with it as a whole, and with each run."""
        return [*self.problems, *(run.problem for run in self.runs if run.problem)]

    @property
    def used_t1w(self) -> list[Scan]:
        """The T1w images that its runs need."""
        used = [self.t1w_of(run) for run in self.runs]
        return [t1w for t1w in self.t1w if t1w in used]


def unused_note(paths: Iterable[Path], reason: str) -> Note:
    """Return the note that names files which were found, and why they are not used."""
    names = format_list((path.name for path in paths), _MOST_NAMED)
    return Note(f"Not used, since {reason}: {names}.", Code.SCAN_UNUSED)


def run_name(label: str, number: int, task: str = "rest") -> str:
    """Numbered even when it is the only one, so that runs match across subjects."""
    return f"sub-{label}/func/sub-{label}_task-{task}_run-{number}"


def t1w_name(label: str) -> str:
    return f"sub-{label}/anat/sub-{label}"


def natural_order(path: Path | str) -> list[int | str]:
    """A key that puts `vol2` before `vol10`."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def choose_labels(labels: Collection[str], wanted: Sequence[str] | None, source: Path) -> list[str]:
    """A participant may be asked for by label, or by the name of its folder."""
    chosen = set()
    for name in wanted or labels:
        if isinstance(name, NumberLabel):
            (name,) = labels_numbered(name, labels) or [name]
        if not (found := [n for n in (name.removeprefix("sub-"), to_label(name)) if n in labels]):
            name = name.removeprefix("sub-")
            raise InputError(f"{source}: it has no participant '{name}'. {suggest(name, labels)}")
        chosen.add(found[0])
    return sorted(chosen)
