"""The species, and the defaults that follow from the size of its brain."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from brant_nipype.settings.section import Positive, Section

Scale = Annotated[float, Field(ge=0.5, le=50)]


class _Species(NamedTuple):
    space: str | None
    scale: float  # Makes its brain about as large as a human's.
    head_radius: float
    voxel_size: float
    fwhm: float


_KNOWN = {
    "human": _Species(None, 1, 50, 3, 6),
    "macaque": _Species("NMT31Sym", 2.5, 25, 1.5, 3),
    "rat": _Species("Fischer344", 9, 5, 0.3, 0.6),
}


class SpeciesSettings(Section):
    """The species, with its brain's scale, head radius and anatomical contrast."""

    name: Literal["human", "macaque", "rat"] = Field(
        default="human",
        description="It also sets the template, voxel size and smoothing, unless you do.",
    )
    scale: Scale | None = Field(
        default=None,
        description="Images are fitted as if this many times as large. Unset: 1, 2.5 or 9.",
    )
    head_radius: Positive | None = Field(
        default=None, description="For framewise displacement, in mm. Unset: 50, 25 or 5."
    )
    anatomy: Literal["T1w", "T2w"] | None = Field(
        default=None,
        description="The contrast of the anatomical images and of the template. Unset: T2w for "
        "rats, otherwise T1w.",
    )

    @property
    def is_animal(self) -> bool:
        return self.name != "human"

    @property
    def magnification(self) -> float:
        return self.scale or _KNOWN[self.name].scale

    @property
    def radius(self) -> float:
        return self.head_radius or _KNOWN[self.name].head_radius

    @property
    def contrast(self) -> str:
        return self.anatomy or ("T2w" if self.name == "rat" else "T1w")

    def defaults(self) -> dict[str, dict[str, Any]]:
        """Return the species' defaults for other sections, by section; none for humans."""
        species = _KNOWN[self.name]
        tables: dict[str, dict[str, Any]] = {
            "space": {"name": species.space},
            "resample": {"voxel_size": species.voxel_size},
            "smooth": {"fwhm": species.fwhm},
            "voxel_correlation": {"kernel_fwhm": round(25 / species.scale, 1)},
        }
        return tables if self.is_animal else {}
