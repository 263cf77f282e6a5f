"""The record of a saved file, and the one way in which its name is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from pathlib import Path
from typing import Any

from brant_nipype.core.grid import Grid
from brant_nipype.io.entities import join_entities, split_name
from brant_nipype.io.files import StrPath, split_extension
from brant_nipype.io.images import open_image
from brant_nipype.measures import MEASURES, Measure

Entities = Mapping[str, str]

COPIES_OF_TABLES = (".pconn.nii", ".ptseries.nii")  # Each has the name and sidecar of its table.


class OutputKind(StrEnum):
    """What a file holds."""

    MAP = auto()
    MATRIX = auto()
    TABLE = auto()
    SERIES = auto()  # Over time, as an image or a table.
    MASK = auto()
    IMAGE = auto()  # Any other, such as the mean BOLD image.
    TRANSFORM = auto()
    OTHER = auto()


_KINDS_BY_SUFFIX = {
    **dict.fromkeys(("boldmap", "anatmap", "dwimap"), OutputKind.MAP),
    **dict.fromkeys(("relmat", "qcfc"), OutputKind.MATRIX),
    **dict.fromkeys(("metrics", "values", "edges", "summary"), OutputKind.TABLE),
    **dict.fromkeys(
        ("quality", "subjects", "denoising", "participants", "covariates"), OutputKind.TABLE
    ),
    **dict.fromkeys(("results", "clusters", "design"), OutputKind.TABLE),
    **dict.fromkeys(("bold", "timeseries"), OutputKind.SERIES),
    **dict.fromkeys(("T1w", "boldref", "dwi", "dwiref", "fieldmap"), OutputKind.IMAGE),
    **dict.fromkeys(("probseg", "components", "epiref", "T2starmap"), OutputKind.IMAGE),
    "mask": OutputKind.MASK,
    "xfm": OutputKind.TRANSFORM,
}


def kind_of(suffix: str, otherwise: OutputKind = OutputKind.OTHER) -> OutputKind:
    """Return the kind of file that a BIDS suffix stands for."""
    return _KINDS_BY_SUFFIX.get(suffix, otherwise)


def without(entities: Entities, *keys: str) -> dict[str, str]:
    """Return the entities apart from these."""
    return {key: value for key, value in entities.items() if key not in keys}


@dataclass(frozen=True)
class SavedFile:
    """A file of the output folder, as its stage's manifest stores it."""

    name: str  # Its path within the output folder, which can therefore be moved.
    kind: OutputKind
    entities: dict[str, str]
    suffix: str
    field: str = ""  # The field of its stage's outputnode.
    measure: str = ""  # The step of `MEASURES` whose result it is, if the group may use it.
    run: str = ""  # Without the subject.
    is_deleted: bool = False  # By `keep = "group"`. Its sidecar is still there.
    mask_name: str = ""  # Of a map that has another mask than its run's.


@dataclass(frozen=True, kw_only=True)
class Output(SavedFile):
    """A saved file, with its place on this machine and what it was made by."""

    root: Path
    stage: str = ""  # The kind of stage.
    launch: str = ""
    mask: Path | None = None  # Where a map has values.
    combines: tuple[str, ...] = ()  # The runs behind it, if it is of several.

    @classmethod
    def of_file(cls, path: StrPath) -> "Output":
        """Describe a file that no manifest lists. Its name is then all that is known."""
        parts = split_name(split_extension(path)[0])
        return cls(Path(path).name, OutputKind.OTHER, parts, "", root=Path(path).parent)

    def __fspath__(self) -> str:
        return f"{self.root}/{self.name}"

    @property
    def path(self) -> Path:
        return self.root / self.name

    @property
    def uri(self) -> str:
        """Its BIDS URI within the output folder."""
        return f"bids::{self.name}"

    @property
    def subject_id(self) -> str:
        return f"sub-{self.entities['sub']}" if "sub" in self.entities else ""

    @property
    def geometry(self) -> Grid:
        """The grid of an image. With `mask`, this gives the elements that a map has values for."""
        return open_image(self.path).grid

    @property
    def declaration(self) -> Measure | None:
        return MEASURES.get(self.measure)

    @property
    def is_averaged(self) -> bool:
        """Whether the group stage makes its mean."""
        if not self.declaration or self.kind not in (OutputKind.MAP, OutputKind.MATRIX):
            return False
        return not self._has_any(self.declaration.not_averaged)

    @property
    def is_tested(self) -> bool:
        """Whether the group's contrasts apply to it."""
        return bool(self.declaration and not self._has_any(self.declaration.not_tested))

    @property
    def zero_is_missing(self) -> bool:
        return bool(self.declaration and self.declaration.zero_is_missing)

    @property
    def is_directed(self) -> bool:
        """Whether it is a matrix that is not symmetric."""
        return bool(self.declaration and self.entities.get("stat") in self.declaration.directed)

    def _has_any(self, values: Mapping[str, tuple[str, ...]]) -> bool:
        return any(self.entities.get(key) in listed for key, listed in values.items())


@dataclass(frozen=True)
class Destination:
    """Where a stage's files go, and what their names start with."""

    folder: str  # Within the output folder.
    prefix: str = ""
    entities: Entities = field(default_factory=dict)  # Those of the prefix and the folder.
    sources: tuple[str, ...] = ()  # BIDS URIs, for the sidecars.
    run: str = ""
    spatial_reference: str = ""
    mask_name: str = ""  # For copies of maps on a surface, whose meshes are in that mask.


@dataclass(frozen=True)
class OutputName:
    """How the files in one field of a stage's outputnode are named and described."""

    suffix: str  # Empty if the step states one for each file, as a group test does.
    entities: Entities = field(default_factory=dict)
    # Unless None, the entities that the step gave each file follow, and then these.
    after_step: Entities | None = None
    measure: str = ""
    kind: OutputKind = OutputKind.OTHER  # Where the suffix does not say.
    only: tuple[str, ...] = ()  # Save just the files with these suffixes.
    has_sidecar: bool = True

    def after(self, entities: Entities) -> "OutputName":
        """Return the same name, with further entities in front."""
        return replace(self, entities={**entities, **self.entities})

    def describe(
        self, field: str, extension: str, sidecar: Mapping[str, Any], to: Destination
    ) -> SavedFile:
        """Return the record, and so the name, of a step's file in the output folder."""
        entities, suffix = dict(self.entities), self.suffix or sidecar["Suffix"]
        if self.after_step is not None:
            entities |= sidecar.get("Entities", {}) | dict(self.after_step)
        stem = "_".join(filter(None, (to.prefix, join_entities(entities), suffix)))
        is_other = extension in (".npy", *COPIES_OF_TABLES)
        kind = OutputKind.OTHER if is_other else kind_of(suffix, self.kind)
        name = f"{to.folder}/{stem}{extension}"
        every_entity = {**to.entities, **entities}
        file = SavedFile(name, kind, every_entity, suffix, field, self.measure, to.run)
        return replace(file, mask_name=to.mask_name) if kind is OutputKind.MAP else file
