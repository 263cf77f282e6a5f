"""The parameters of figures and reports."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from brant_nipype.errors import suggest
from brant_nipype.settings.designs import Matching, Names
from brant_nipype.settings.expressions import parse_condition
from brant_nipype.settings.regions import Regions
from brant_nipype.settings.section import (
    OR_ONE,
    Count,
    Positive,
    Section,
    Share,
    Text,
)

VALUE_NAMES = ("value", "vol", "edge")  # In a threshold, all stand for the same.


def _numeric(value: Any) -> Any:
    is_number = isinstance(value, str) and re.fullmatch(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*", value)
    return float(value) if is_number else value


def _condition(value: Any) -> Any:
    if isinstance(value, str):
        parse_condition(value, VALUE_NAMES)
    return value


def _color(name: str) -> str:
    from matplotlib.colors import CSS4_COLORS, is_color_like

    if not is_color_like(name):
        raise ValueError(f"'{name}' is no colour. {suggest(name, CSS4_COLORS)[:-1]}")
    return name


def _colormap(name: str) -> str:
    from matplotlib import colormaps

    if name not in colormaps:
        raise ValueError(f"matplotlib has no colour map '{name}'. {suggest(name, colormaps)[:-1]}")
    return name


def _ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("give the lower limit first, and a higher one second")
    return limits


Color = Annotated[str, AfterValidator(_color)]
Threshold = Annotated[
    Annotated[float, Field(ge=0)] | Text, BeforeValidator(_numeric), AfterValidator(_condition)
]
Opacity = Annotated[float, Field(ge=0, le=1)]
Columns = Annotated[
    Count | None, Field(description="Panels in a row. Unset: to suit their number.")
]
View = Literal[
    "left_lateral",
    "right_lateral",
    "left_medial",
    "right_medial",
    "left",
    "right",
    "superior",
    "inferior",
    "anterior",
    "posterior",
]
Views = Annotated[
    tuple[View, ...],
    OR_ONE,
    Field(min_length=1, description="A lateral or medial view is of one hemisphere."),
]


class FigureSettings(Section):
    """The parameters shared by all figures: formats, title, size and background."""

    formats: Annotated[tuple[Literal["png", "svg", "pdf"], ...], OR_ONE, Field(min_length=1)] = (
        Field(default=("png", "svg", "pdf"), description="The files to write.")
    )
    title: str = Field(default="", description="Above the figure.")
    width: Annotated[float, Field(ge=50, le=400)] = Field(
        default=180.0, description="The figure's width in mm, before its margins are trimmed."
    )
    dpi: Annotated[int, Field(ge=50, le=1200)] = Field(default=300, description="Pixels per inch.")
    background: Literal["white", "black", "transparent"] = Field(
        default="white", description="The colour of the page."
    )


AllClusters = Annotated[
    bool, Field(description="Of a test's `cluster_labels`, also show those that do not survive.")
]


class Thresholding(Section):
    """Which values a figure shows."""

    threshold: Threshold | None = Field(
        default=None,
        description="Show values of at least this size, or those that meet a condition such as "
        "`vol > 2` or `edge ~= 0`. Unset: all but 0.",
    )
    sign: Literal["both", "positive", "negative"] = Field(
        default="both", description="Show only values of this sign."
    )


class Coloring(Thresholding):
    """How the shown values are coloured."""

    colormap: Annotated[str, AfterValidator(_colormap)] | None = Field(
        default=None, description="One of matplotlib's. Unset: an even one that suits the signs."
    )
    limits: Annotated[tuple[float, float], AfterValidator(_ascending)] | None = Field(
        default=None, description="The values at the ends of the colour bar. Unset: from the data."
    )
    colorbar: bool = Field(default=True, description="Draw the colour bar or legend.")
    colorbar_label: Text | None = Field(
        default=None, description="What the values are. Unset: what the file says."
    )


class Overlay(Coloring):
    """How an image is laid over the anatomy."""

    discrete: bool = Field(default=False, description="Give each whole number its own colour.")
    regions: Regions | None = Field(
        default=None, description="Take the image as an atlas, and show only these regions."
    )
    all_clusters: AllClusters = False
    frame: Count | None = Field(default=None, description="Of a 4D image, counted from 1.")
    opacity: Opacity = Field(default=1.0, description="Of the colours, over the anatomy.")


class SliceMapSettings(FigureSettings, Overlay):
    """The parameters of a map drawn on slices."""

    view: Literal["axial", "coronal", "sagittal", "ortho"] = Field(
        default="axial", description="The direction of the slices; `ortho` gives one of each."
    )
    slices: Annotated[tuple[float, ...], OR_ONE, Field(max_length=100)] = Field(
        default=(), description="Their positions in mm; for `ortho`, x, y, z. Unset: at the values."
    )
    n_slices: Annotated[int, Field(ge=1, le=100)] = Field(
        default=10, description="The most to choose, if `slices` is unset."
    )
    columns: Columns = None
    template: bool = Field(
        default=True, description="Without `anatomy_file`, draw on the built-in template."
    )

    @model_validator(mode="after")
    def _check_point(self) -> Self:
        if self.view == "ortho" and len(self.slices) not in (0, 3):
            raise ValueError("an ortho view goes through one point, so give slices as x, y, z")
        return self


class SceneSettings(FigureSettings):
    """The parameters shared by 3D figures: panels, material and lighting."""

    columns: Columns = None
    material: Literal["dull", "shiny", "metal"] = Field(
        default="dull", description="How surfaces reflect light."
    )
    lighting: Literal["smooth", "flat", "none"] = Field(
        default="smooth", description="Shade each pixel, shade each triangle, or do not shade."
    )


class SurfaceMapSettings(SceneSettings, Overlay):
    """The parameters of a map drawn on a brain surface."""

    views: Views = ("left_lateral", "right_lateral", "left_medial", "right_medial")
    surface: Literal["midthickness", "pial", "white", "inflated", "brain"] = Field(
        default="midthickness",
        description="A cortex of fsaverage, or the template's brain with its cerebellum. Surface "
        "data are drawn on their own `midthickness`, or on that `inflated`.",
    )
    radius: Annotated[float, Field(ge=0, le=20)] = Field(
        default=0.0,
        description="Give each vertex the largest value, of either sign, within this many mm; "
        "or the nearest discrete one. 0: that of its voxel.",
    )


class GlassSettings(SceneSettings):
    """The parameters shared by figures inside a transparent brain."""

    views: Views = ("left", "superior", "right")
    opacity: Opacity = Field(default=0.25, description="Of the brain; 0 leaves it out.")
    legend: bool = Field(default=True, description="Say what the colours and sizes mean.")


class ROIMapSettings(GlassSettings):
    """The parameters of a 3D figure of regions."""

    regions: Regions | None = Field(
        default=None, description="Show only these: numbers, names, or ranges such as `1:90`."
    )
    all_clusters: AllClusters = False


class NodeSettings(Section):
    """Which rows of a table of nodal measures a figure uses."""

    nodal_threshold: float | None = Field(
        default=None, description="Which threshold's rows of `nodal_file`. Unset: the middle one."
    )


class LinkSettings(NodeSettings, Coloring):
    """Which edges a figure shows, and how they are drawn."""

    sparsity: Share | None = Field(
        default=None, description="Of those, show the strongest, up to this share of all pairs."
    )
    edge_color: Literal["sign", "weight", "same"] = Field(
        default="sign", description="What an edge's colour shows."
    )
    positive_color: Color = Field(default="#c0392b", description="A colour's name, or `#rrggbb`.")
    negative_color: Color = Field(default="#2166ac", description="Likewise, for negative edges.")
    thickness: Positive = Field(default=1.0, description="Scales the width of all edges.")


class NetworkViewSettings(GlassSettings, LinkSettings):
    """The parameters of a 3D figure of nodes and edges."""

    node_size: Text = Field(
        default="auto",
        description="`same`; the `degree` or `strength` of the edges shown; or a column of "
        "`nodal_file`. `auto`: the table's `size`, or else the degree.",
    )
    node_scale: Positive = Field(default=1.0, description="Scales the radius of all nodes.")
    node_color: Literal["auto", "module", "table"] | Color = Field(
        default="auto", description="By module, by the table's r, g, b, or one colour."
    )
    labels: bool = Field(default=False, description="Name each node.")
    hide_isolated: bool = Field(default=False, description="Leave out nodes without an edge.")
    min_strength: Positive | None = Field(
        default=None, description="Leave out nodes whose edges' sizes sum to less than this."
    )


class CircosSettings(FigureSettings, LinkSettings):
    """The parameters of a circular figure of a network."""

    labels: bool = Field(default=True, description="Name each node.")
    hemispheres: bool = Field(
        default=True, description="Give each hemisphere its half of the ring, if they are known."
    )


class MatrixPlotSettings(FigureSettings, NodeSettings, Coloring):
    """The parameters of a matrix plot."""

    by_module: bool = Field(default=True, description="Order the nodes by module, if known.")


class ComparisonSettings(FigureSettings, Matching):
    """The parameters shared by plots that compare groups."""

    measures: Names = Field(default=(), description="Columns to draw. Unset: all that vary.")
    nodes: Names = Field(default=(), description="Nodes or regions to draw. Unset: all.")
    groups: Names = Field(default=(), description="In this order. Unset: all of `group_column`.")
    group_column: Text = Field(default="group", description="Where the groups are named.")
    covariates: Names = Field(default=(), description="Columns that the test allows for.")
    paired: bool = Field(default=False, description="The groups are scans of the same people.")
    significance: Literal["p_fdr", "p_bonferroni", "p", "none"] = Field(
        default="p_fdr", description="Which p of `GroupTest` earns the stars."
    )
    error: Literal["ci", "sem", "sd"] = Field(
        default="ci", description="The 95% interval of the mean, its standard error, or the SD."
    )
    columns: Columns = None


class GroupPlotSettings(ComparisonSettings):
    """The parameters of a bar, dot or violin plot of groups."""

    kind: Literal["bar", "dot", "violin"] = Field(
        default="dot", description="Means as bars; each person as a dot; or their density."
    )
    thresholds: Annotated[tuple[float, ...], OR_ONE] = Field(
        default=(), description="Of a table with several, those to draw. Unset: all."
    )


class VisualCheckSettings(Section):
    """The parameters of the slices for checking a registration by eye."""

    point: tuple[float, float, float] | None = Field(
        default=None, description="Where the three slices cross, in mm. Unset: near the middle."
    )
    mask_color: Color = Field(default="#ff3b30", description="A colour's name, or `#rrggbb`.")


class ReportSettings(Section):
    """The parameters of the reports."""

    enabled: bool = Field(default=True, description="Write the subjects' and the study's pages.")
