"""The parameters of group statistics: the corrections, and those of each step."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from brant_nipype.settings.designs import (
    Matching,
    MetaMethod,
    Model,
    Names,
    Tail,
    Variance,
    split_names,
)
from brant_nipype.settings.regions import Atlas
from brant_nipype.settings.section import FileName, Neighbors, Positive, Section, Seed, Text

Correction = Literal[
    "cluster_size", "cluster_mass", "tfce", "grf", "monte_carlo", "nbs", "nbs_mass"
]
Alpha = Annotated[
    float, Field(gt=0, le=0.5, description="The corrected level; intervals cover 1 − alpha.")
]
ICCMethod = Annotated[
    Literal["anova", "mixed"],
    Field(description="The ICC by one-way ANOVA, or from a random intercept fitted by REML."),
]


class Clustering(Section):
    """The significance level, and how clusters are formed and simulated."""

    alpha: Alpha = 0.05
    cluster_p: Annotated[float, Field(gt=0, le=0.1)] = Field(
        default=0.001,
        description="The p that forms clusters or components; two-sided if the test is.",
    )
    neighbors: Neighbors = Field(
        default=26, description="Neighbours through which a cluster connects."
    )
    n_simulations: Annotated[int, Field(ge=19, le=1_000_000)] = Field(
        default=1000, description="Random maps, for `monte_carlo`."
    )
    seed: Seed = Field(default=0, description="Seed of the permutations and random maps.")


class Presence(Section):
    """The share of participants that an element needs to be analysed."""

    min_share: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0.5, description="Take the voxels, edges and cells that this share of people have."
    )


class Inference(Clustering, Presence):
    """The variance, permutations and corrections of a group test."""

    variance: Variance = Field(
        default="pooled",
        description="One variance for everyone, as in BRANT; or Welch's statistic, which lets it "
        "differ between groups, sites and people.",
    )
    n_permutations: Annotated[int, Field(ge=0, le=1_000_000)] = Field(
        default=5000,
        description="For the max-t and cluster corrections; 0 for none. If no more exist, "
        "each is used once.",
    )
    corrections: Annotated[tuple[Correction, ...], BeforeValidator(split_names)] = Field(
        default=("cluster_size", "nbs"),
        description="Beside FDR, Bonferroni and max-t. The last two are for matrices, and the "
        "others for maps.",
    )


class GroupTestSettings(Inference, Matching, Model):
    """The parameters of one group test: its model, matching and corrections."""


class StatisticsSettings(Inference, Matching):
    """The parameters that hold for every contrast of a study."""

    table_file: FileName | None = Field(
        default=None, description="The subjects' table. Unset: the input's `participants.tsv`."
    )
    atlas: Atlas | None = Field(
        default=None,
        description="Names the clusters; written as an entry of `atlases`. Unset: the first of "
        "those that is an image with names or, in MNI space, `aal116`.",
    )
    joint: Names = Field(
        default=(),
        description='Also correct across all measures of these contrasts; `"all"` for every one.',
    )
    retest: Text | None = Field(
        default=None, description="Also give each measure's ICC across this, such as `ses`."
    )

    retest_method: ICCMethod = "anova"

    @model_validator(mode="after")
    def _check_atlas(self) -> Self:
        if (atlas := self.atlas) and not (atlas.is_fetched or atlas.labels_file):
            raise ValueError("atlas needs names: give a named atlas, or atlas_file and labels_file")
        if atlas and atlas.volume:
            raise ValueError("atlas takes no volume. Write that one to a file with ExtractROIs")
        return self


class MetaAnalysisSettings(Section):
    """The parameters of a meta-analysis across sites."""

    methods: Annotated[
        tuple[MetaMethod, ...], BeforeValidator(split_names), Field(min_length=1)
    ] = Field(default=("mixed",), description="How the sites are combined.")
    tail: Tail = "both"
    alpha: Alpha = 0.05
    remove_strings: Names = Field(
        default=(), description="Text to take out of the files' names, to leave the site's."
    )


class MultipleComparisonsSettings(Clustering):
    """The parameters of correcting a ready-made statistic."""

    statistic: Literal["t", "f", "z", "p"] | None = Field(
        default=None, description="What the file holds. Unset: from its sidecar, or SPM's header."
    )
    df: Positive | tuple[Positive, Positive] | None = Field(
        default=None, description="The degrees of freedom of t, or both of F. Unset: likewise."
    )
    tail: Tail = "both"
    corrections: Annotated[
        tuple[Literal["grf", "monte_carlo"], ...], BeforeValidator(split_names)
    ] = Field(default=(), description="For maps, beside FDR and Bonferroni.")
    fwhm: Positive | tuple[Positive, Positive, Positive] | None = Field(
        default=None,
        description="The noise's smoothness in mm. Unset: from `residual_files`, the sidecar, or "
        "the map itself.",
    )


class ComBatSettings(Matching):
    """The parameters of ComBat harmonisation."""

    batch_column: Text = Field(default="site", description="Where the sites are named.")
    covariates: Names = Field(default=(), description="Columns whose effects are to be kept.")


class ICCSettings(Presence, Matching):
    """The parameters of the intraclass correlation."""

    method: ICCMethod = "anova"
    session_column: Text = Field(default="ses", description="Where the sessions are named.")
    pair_column: Text | None = Field(
        default=None, description="Who a scan is of. Unset: `paired_t_idx`, or the identifier."
    )
    covariates: Names = Field(default=(), description="Fixed effects of the mixed model.")

    @model_validator(mode="after")
    def _check_covariates(self) -> Self:
        if self.covariates and self.method != "mixed":
            raise ValueError('covariates need method = "mixed"')
        return self


class MotionConnectivitySettings(Presence, Matching):
    """The parameters of QC-FC, the correlation of connectivity with head motion."""

    motion_column: Text = Field(default="mean_fd_power", description="Each person's head motion.")
    covariates: Names = Field(default=(), description="Columns to control for.")
