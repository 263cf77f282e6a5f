"""The parameters of group ICA and dual regression."""

from typing import Annotated, Literal

from pydantic import Field

from brant_nipype.settings.connectivity import Connectivity, Shrinkage
from brant_nipype.settings.section import FileName, Section, Seed


class GroupICASettings(Section):
    """The parameters of group independent component analysis."""

    n_components: Annotated[int, Field(ge=2, le=500)] = Field(
        default=20, description="How many components to find."
    )
    n_restarts: Annotated[int, Field(ge=2, le=1000)] = Field(
        default=10,
        description="Random starts of the ICA. The best is kept, and the others show how stable "
        "each component is.",
    )
    seed: Seed = Field(default=0, description="Of the random starts.")


class ComponentConnectivity(Section):
    """How the components' time courses are connected."""

    kind: Literal["pearson", "partial"] = Field(
        default="pearson", description="The correlation between the components' time courses."
    )
    shrinkage: Shrinkage = Field(
        default=0.0, description=Connectivity.model_fields["shrinkage"].description
    )


class DualRegressionSettings(ComponentConnectivity):
    """The parameters of dual regression on your own maps."""

    components_file: FileName | None = Field(
        default=None, description="A 3D or 4D image of maps in the runs' space, on any grid."
    )
    labels_file: FileName | None = Field(
        default=None, description="Each map's name. Unset: they are named by number."
    )


class StudyICASettings(ComponentConnectivity, GroupICASettings):
    """The group ICA of a study, and the dual regression of every run on its components."""
