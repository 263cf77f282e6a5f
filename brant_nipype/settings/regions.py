"""Which regions to use: drawn, named, or from a file."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from brant_nipype import limits
from brant_nipype.settings.section import (
    Count,
    FileName,
    Label,
    Neighbors,
    Positive,
    Section,
    Seed,
    Text,
    plain,
    simplified,
)

CoordinateSet = Literal["power264", "dosenbach160", "seitzman300"]
Regions = Text | Annotated[tuple[Count | Text, ...], Field(min_length=1)]
Download = Annotated[
    bool, Field(description="Fetch it if TemplateFlow's or nilearn's cache lacks it.")
]
ParcelSeed = Annotated[Seed, Field(description="Seed of a random parcellation.")]

Volume = Annotated[
    Count | None, Field(description="The volume to take, from 1, of a 4D stack of atlases.")
]

ATLAS_NAMES = (
    "aal116, aal3, hcpex, aal, harvardoxford, hocpa, hocpal, hospa, cerebra, massp20, mial67, "
    "difumo64 to difumo1024, schaefer100 to schaefer1000, schaefer100x17, craddock200 or random200"
)
_LABELS_ALONE = "labels_file names the regions of atlas_file, so set that too"
_FETCHED = re.compile(
    r"aal(116|3)?|hcpex|harvardoxford|ho(cpal?|spa)|cerebra|massp20|mial67"
    r"|difumo(64|128|256|512|1024)|schaefer([1-9]|10)00(x17)?|(craddock|random)[1-9][0-9]{0,3}"
)
_IMAGE = re.compile(r"\.(nii|nii\.gz|img|hdr|(func|shape|label)\.gii)$", re.IGNORECASE)


def is_image_name(name: str) -> bool:
    """Return whether a name ends like that of a NIfTI, Analyze, CIFTI or GIFTI image."""
    return bool(_IMAGE.search(name))


def atlas_name(name: Any) -> Any:
    """Return our spelling of an atlas such as `Harvard-Oxford` or `AAL`."""
    ours = simplified(name)
    return ours if _FETCHED.fullmatch(ours) or ours in get_args(CoordinateSet) else name


def _points(value: Any) -> Any:
    """Also from one point, or from BRANT's `5,5,10;10,15,10`."""
    if isinstance(value, str) and re.fullmatch(r"[-+.,;\s0-9]+", value):
        points = (part.replace(",", " ").split() for part in value.split(";"))
        return tuple(tuple(map(float, point)) for point in points if point)
    is_one_point = isinstance(value, tuple) and value and not isinstance(value[0], tuple)
    return (value,) if is_one_point else atlas_name(value)


Points = Annotated[tuple[tuple[float, float, float], ...], Field(min_length=1)]


class DrawROIsSettings(Section):
    """The parameters of drawing spheres or cubes around coordinates."""

    coordinates: Annotated[CoordinateSet | Points, BeforeValidator(_points)] = Field(
        default="power264", description="A named set of centres, or your own, in mm."
    )
    coordinates_file: FileName | None = Field(
        default=None, description="In their place, a table of `x`, `y`, `z` and optionally `label`."
    )
    shape: Literal["sphere", "cube"] = Field(default="sphere", description="Of each region.")
    radius: Positive = Field(default=5.0, description="Of a sphere; or half a cube's edge.")
    unit: Literal["mm", "voxels"] = Field(default="mm", description="Of the radius.")

    @model_validator(mode="after")
    def _check_centers(self) -> Self:
        if self.coordinates_file and self.coordinates != "power264":
            raise ValueError("set coordinates or coordinates_file, not both")
        return self


class FetchAtlasSettings(Section):
    """The choice of a named atlas."""

    name: Annotated[Label, BeforeValidator(atlas_name)] = Field(
        default="aal", description=f"{ATLAS_NAMES}; the last two take other numbers."
    )
    download: Download = False
    seed: ParcelSeed = 0
    space: Text | None = Field(
        default=None,
        description="Your data's variant of MNI space, such as `MNI152NLin2009cAsym`. The atlas is "
        "taken in that one if it exists there.",
    )

    @model_validator(mode="after")
    def _check_name(self) -> Self:
        if not _FETCHED.fullmatch(self.name):
            raise ValueError(f"there is no atlas '{self.name}'. Choose {ATLAS_NAMES}")
        return self


class Atlas(DrawROIsSettings):
    """An entry of `atlases` or `seeds`. A name or an image's path can stand for it."""

    name: Label = Field(
        default="",
        description="A named atlas or set of centres; or, for your own, its `seg` in file names.",
    )
    atlas_file: FileName | None = Field(
        default=None, description="Your own numbered regions, or 4D probabilistic maps."
    )
    labels_file: FileName | None = Field(default=None, description="Their numbers and names.")
    volume: Volume = None
    clusters: bool = Field(
        default=False, description="`atlas_file` is a thresholded map, and each cluster a region."
    )
    merge_files: tuple[FileName, ...] = Field(
        default=(), description="In place of `atlas_file`, masks or atlases to join."
    )
    regions: Regions | None = Field(
        default=None, description="Keep only these: numbers, names, or ranges such as `1:90`."
    )
    download: Download = False
    seed: ParcelSeed = 0

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, values: Any) -> Any:
        """Expand a bare name or path into a table, and fill in the entry's name."""
        if isinstance(values, str):
            values = {"atlas_file" if is_image_name(values) else "name": values}
        if not isinstance(values, dict):
            return values
        file = values.get("atlas_file") or values.get("coordinates_file")
        name, centers = values.get("name"), atlas_name(plain(values.get("coordinates")))
        if values.get("merge_files"):
            return values | {"name": name or "merged"}
        if file:
            stem = re.sub("[^A-Za-z0-9]", "", Path(str(file)).name.split(".")[0])[:40]
            return values | {"name": name or stem or "own"}
        if not name and centers is not None:
            shapes = f"{values.get('shape', 'sphere')}s"
            return values | {"name": centers if centers in get_args(CoordinateSet) else shapes}
        if centers is None and atlas_name(name) in get_args(CoordinateSet):
            return values | {"name": atlas_name(name), "coordinates": name}
        if centers is None and not _FETCHED.fullmatch(str(atlas_name(name))):
            known = ", ".join((*get_args(CoordinateSet), ATLAS_NAMES))
            raise ValueError(f"there is no atlas '{name}'. Choose {known}; or set atlas_file")
        return values | {"name": atlas_name(name)} if centers is None else values

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        """Refuse keys that belong to different kinds of atlas."""
        if self.labels_file and not self.atlas_file:
            raise ValueError(_LABELS_ALONE)
        if self.clusters and (self.labels_file or not self.atlas_file):
            raise ValueError("clusters are found in atlas_file, so set that, and no labels_file")
        if self.volume and (self.clusters or not self.atlas_file):
            raise ValueError(
                "volume picks an atlas out of atlas_file, so set that, and no clusters"
            )
        if self.atlas_file and self.merge_files:
            raise ValueError("set atlas_file or merge_files, not both")
        for key, field in DrawROIsSettings.model_fields.items():
            if getattr(self, key) != field.default and (self.is_user_image or self.is_fetched):
                raise ValueError(f"'{self.name}' is an atlas and is not drawn, so leave out {key}")
        return self

    @property
    def is_user_image(self) -> bool:
        """Whether the regions come from the user's image files."""
        return bool(self.atlas_file or self.merge_files)

    @property
    def is_fetched(self) -> bool:
        """Whether it is a named atlas, such as AAL."""
        return not (self.is_user_image or self.coordinates_file) and bool(
            _FETCHED.fullmatch(self.name)
        )

    @property
    def has_names(self) -> bool:
        """Whether it can name clusters: an image of labels that have names, not only numbers."""
        if self.is_fetched:
            return not self.name.startswith(("random", "craddock", "difumo"))
        has_table = (self.atlas_file or "").endswith((".dlabel.nii", ".label.gii"))
        return bool(self.labels_file or has_table) and not (self.volume or self.clusters)

    @property
    def needs_mni(self) -> bool:
        """Whether it is a named atlas or set of centres, which are in MNI space."""
        is_named = isinstance(self.coordinates, str) and not self.coordinates_file
        return not self.is_user_image and is_named


class ExtractSettings(Section):
    """The region means and edges to list in tables for the group."""

    atlas_file: FileName | None = Field(
        default=None, description="List each run's mean of each map in these regions."
    )
    labels_file: FileName | None = Field(default=None, description="Their numbers and names.")
    edges: bool = Field(default=False, description="List each run's edges of each matrix.")

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        if self.labels_file and not self.atlas_file:
            raise ValueError(_LABELS_ALONE)
        return self


class ExtractROIsSettings(Section):
    """The regions to take out of an atlas."""

    regions: Regions | None = Field(
        default=None, description="Numbers, names, or ranges such as `1:90`. Unset: all."
    )
    volume: Volume = None


class RandomParcellationSettings(Section):
    """The parameters of a random parcellation."""

    n_regions: Annotated[int, Field(ge=1, le=limits.NODES)] = Field(
        default=200, description="How many regions to make."
    )
    seed: Seed = Field(default=0, description="Seed of their starting places.")


class ROICoordinatesSettings(Section):
    """The parameters of finding the centres of regions or clusters."""

    clusters: bool = Field(
        default=False, description="Each separate cluster of nonzero voxels is a region."
    )
    neighbors: Neighbors = Field(
        default=18, description="Neighbours through which a cluster connects."
    )
    min_voxels: Count = Field(default=1, description="The fewest voxels that a region may have.")
