"""The parameters of quality control, and the rules that leave runs out of the group."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from brant_nipype.settings.section import FileName, Positive, Section, Share


class TSNRSettings(Section):
    """The parameters of the temporal signal-to-noise mask."""

    threshold: Annotated[float, Field(ge=0)] = Field(
        default=30.0, description="The mask holds the voxels whose tSNR is above this."
    )


class GroupMaskSettings(Section):
    """The parameters of the group mask."""

    fraction: Share = Field(
        default=1.0, description="Keep the voxels that at least this share of the masks have."
    )


class ExcludeSettings(Section):
    """The rules that leave runs out of the group."""

    max_translation: Positive | None = Field(
        default=None, description="The largest translation parameter allowed, in mm."
    )
    max_rotation: Positive | None = Field(
        default=None, description="The largest rotation parameter allowed, in degrees."
    )
    max_mean_fd: Positive | None = Field(
        default=None, description="The largest mean framewise displacement allowed, in mm."
    )
    fd: Literal["power", "jenkinson", "van_dijk"] = Field(
        default="power", description="Whose displacement `max_mean_fd` means."
    )
    min_seconds: Positive | None = Field(
        default=None,
        description="The least time that a session's included runs must keep together, after "
        "censoring.",
    )
    min_coverage: Share | None = Field(
        default=None, description="The least share of the template's brain that a run must cover."
    )
    overlap_sd: Positive | None = Field(
        default=None,
        description="Leave out runs whose overlap with the group is this many SDs below the mean.",
    )
    poor_fits: bool = Field(
        default=False, description="Leave out runs with a registration that was flagged."
    )
    ratings_file: FileName | None = Field(
        default=None,
        description="A table with `participant_id`, `rating` and, if need be, `ses` or `run`.",
    )
    min_rating: float | None = Field(default=None, description="The lowest rating allowed.")
    subjects_file: FileName | None = Field(
        default=None,
        description="Take only these subjects, sessions or runs: one on each line, or a table with "
        "the column `included`.",
    )

    @model_validator(mode="after")
    def _check_ratings(self) -> Self:
        if (self.ratings_file is None) != (self.min_rating is None):
            raise ValueError("ratings_file and min_rating go together, so set both")
        return self
