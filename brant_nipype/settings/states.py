"""The parameters of dynamic connectivity states."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from brant_nipype.settings.section import Count, Positive, Section, Seed, Share

USUAL_WINDOW_SECONDS = 44.0  # Allen and others' 22 frames of 2 s.
StateCount = Annotated[int, Field(ge=2, le=20)]


class DynamicStatesSettings(Section):
    """The sliding windows, and how they are clustered into states."""

    n_states: StateCount = Field(default=4, description="How many states to find.")
    window_seconds: Positive | None = Field(
        default=None, description="A window's length in seconds. Unset: 44, or `window_length`."
    )
    window_length: Annotated[int, Field(ge=4)] | None = Field(
        default=None, description="A window's length in frames instead, for runs without a TR."
    )
    window_step: Count = Field(
        default=1,
        description="Frames from one window to the next. With windows in seconds, these are "
        "frames of the longest TR.",
    )
    max_censored: Annotated[float, Field(ge=0, le=0.5)] = Field(
        default=0.25, description="A window is left out if a larger share of it is censored."
    )
    min_share: Share = Field(
        default=0.9, description="A region is used if at least this share of the runs have it."
    )
    distance: Literal["euclidean", "correlation"] = Field(
        default="euclidean",
        description="Compare windows by their Fisher z, or by its pattern, whatever its mean and "
        "spread.",
    )
    max_states: StateCount = Field(
        default=8, description="Also try each number of states up to this, to help you choose."
    )
    n_restarts: Count = Field(default=20, description="Runs of k-means, of which the best is kept.")
    seed: Seed = Field(default=0, description="Seed of the clustering.")

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.window_seconds and self.window_length:
            raise ValueError("window_seconds and window_length are one length, so set only one")
        return self
