"""The parameters of network analysis, and the conventions of the toolkits that define it."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from brant_nipype.settings.ranges import MOST_STEPS, stepped
from brant_nipype.settings.section import FileName, Positive, Section, Seed

Metric = Literal[
    "degree",
    "neighbor_degree",
    "clustering",
    "transitivity",
    "path_length",
    "global_efficiency",
    "local_efficiency",
    "betweenness",
    "assortativity",
    "fault_tolerance",
    "vulnerability",
    "hierarchy",
    "synchronization",
    "modularity",
    "rich_club",
    "resilience",
]
Comparable = Literal[
    "transitivity",
    "global_efficiency",
    "local_efficiency",
    "assortativity",
    "hierarchy",
    "synchronization",
    "modularity",
    "rich_club",
]
Toolkit = Literal["brant", "gretna", "bct"]

# In the order of `Toolkit`. Where one lacks a measure, it has another's definition.
CONVENTIONS: dict[str, tuple[Any, Any, Any]] = {
    "backbone": (True, False, False),
    "edge_rounding": ("nearest", "up", "nearest"),
    "ties": ("keep", "keep", "cut"),
    "clustering": ("barrat", "onnela", "onnela_unscaled"),
    "transitivity": ("brant", "onnela_unscaled", "onnela_unscaled"),
    "local_efficiency": ("subgraph", "subgraph", "wang"),
    "betweenness": ("normalized", "pairs", "ordered_pairs"),
    "assortativity": ("strength", "weighted_degree", "strength"),
    "rich_club": ("above", "above", "at_least"),
    "modules": ("greedy", "greedy", "spectral"),
    "module_nodes": ("all", "largest_component", "all"),
    "small_world_path": ("arithmetic", "harmonic", "arithmetic"),
    "connected_nulls": (True, False, False),
}
USUAL_SPARSITIES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
_QUICK_TO_COMPARE = ("global_efficiency", "assortativity", "hierarchy", "rich_club")
_NUMBER = r"[0-9]{0,12}\.?[0-9]{1,12}"
_RANGE = re.compile(rf"({_NUMBER})(?::({_NUMBER}):({_NUMBER}))?")


def _as_list(value: Any) -> Any:
    """Also from one number, or from MATLAB's `0.05:0.01:0.4`. Parsed, never evaluated."""
    if not isinstance(value, str):
        return (value,) if isinstance(value, int | float) else value
    bare, numbers = re.sub(r"\s*:\s*", ":", value).strip("[] ,;"), list[float]()
    for item in re.split(r"[\s,;]+", bare):
        if not (match := _RANGE.fullmatch(item)):
            raise ValueError(f"cannot read '{item}'. Write thresholds like 0.05:0.01:0.4")
        if not (values := stepped(match[1], match[2], match[3] or item)):
            raise ValueError(f"'{item}' must count up, in under {MOST_STEPS} steps")
        numbers += map(float, values)
    return tuple(numbers)


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    """Without the error in, say, 3 × 0.05, which could cost or add an edge."""
    return tuple(sorted({float(f"{value:.14g}") for value in values}))


_LISTED = Field(max_length=MOST_STEPS), BeforeValidator(_as_list), AfterValidator(_ascending)
Sparsities = Annotated[tuple[Annotated[float, Field(gt=0, le=1)], ...], *_LISTED]
Intensities = Annotated[tuple[Annotated[float, Field(ge=0)], ...], *_LISTED]


Symmetrize = Annotated[
    Literal["mean", "triangle"] | None,
    Field(
        description="Average the two directions, or mirror a matrix that has only one triangle. "
        "Unset: an asymmetric matrix is refused."
    ),
]


class Threshold(NamedTuple):
    """One threshold of a network: its kind, "sparsity" or "intensity", and its value."""

    kind: str
    value: float


def _by_convention(description: str) -> Any:
    return Field(default=None, description=f"{description} Unset: as in `convention`.")


class EdgeSettings(Section):
    """How a matrix's values become edge weights."""

    edges: Literal["absolute", "positive", "negative"] = Field(
        default="absolute", description="The values that count. A weight is always their size."
    )
    symmetrize: Symmetrize = None
    intensity: Intensities = Field(
        default=(), description="Keep the edges of at least each of these weights."
    )


class GraphSettings(EdgeSettings):
    """How edge weights are thresholded into networks."""

    sparsity: Sparsities | None = Field(
        default=None,
        description="Keep each of these shares of all pairs, the strongest first. A range is "
        'written `"0.05:0.01:0.4"`. Unset: 0.05 to 0.5 by 0.05, unless `intensity` is set.',
    )
    weighted: bool = Field(default=False, description="Edges keep their weights.")
    convention: Toolkit = Field(
        default="brant", description="Whose definitions hold where the toolkits differ."
    )
    backbone: bool | None = _by_convention("Always keep the maximum spanning tree.")
    edge_rounding: Literal["nearest", "up"] | None = _by_convention(
        "From a sparsity to a number of edges."
    )
    ties: Literal["keep", "cut"] | None = _by_convention(
        "Keep all edges that tie with a sparsity's weakest, or only the first ones."
    )

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if not self.thresholds:
            raise ValueError("there is no threshold. Set sparsity or intensity")
        return self

    @property
    def thresholds(self) -> list[Threshold]:
        usual = () if self.intensity else USUAL_SPARSITIES
        kinds = {
            "sparsity": usual if self.sparsity is None else self.sparsity,
            "intensity": self.intensity,
        }
        return [Threshold(kind, value) for kind, values in kinds.items() for value in values]

    def resolved(self) -> Self:
        """With the convention's choice for each option that is unset."""
        column = get_args(Toolkit).index(self.convention)
        unset = (name for name, value in self if value is None and name in CONVENTIONS)
        return self.model_copy(update={name: CONVENTIONS[name][column] for name in unset})


class NetworkMetricsSettings(GraphSettings):
    """The network measures to compute, their definitions, and the null networks."""

    metrics: tuple[Metric, ...] | None = Field(
        default=None, description="What to measure. Unset: everything."
    )
    clustering: Literal["barrat", "onnela", "onnela_unscaled"] | None = _by_convention(
        "Weighted clustering."
    )
    transitivity: Literal["brant", "onnela_unscaled"] | None = _by_convention(
        "Weighted transitivity."
    )
    local_efficiency: Literal["subgraph", "wang"] | None = _by_convention(
        "Weighted local efficiency."
    )
    betweenness: Literal["normalized", "pairs", "ordered_pairs"] | None = _by_convention(
        "The scale of betweenness."
    )
    assortativity: Literal["strength", "weighted_degree"] | None = _by_convention(
        "Weighted assortativity."
    )
    rich_club: Literal["above", "at_least"] | None = _by_convention(
        "The degrees in the weighted rich club of level k."
    )
    modules: Literal["greedy", "spectral", "louvain", "networks"] | None = _by_convention(
        "How modules are found; or `networks`, to take the regions' networks for them."
    )
    modules_file: FileName | None = Field(
        default=None,
        description="Your own modules: a list with one for each node, or a table with the nodes' "
        "names and a column `module` or `network`.",
    )
    module_nodes: Literal["all", "largest_component"] | None = _by_convention(
        "The nodes that get a module."
    )
    n_nulls: Annotated[int, Field(ge=0, le=100_000)] = Field(
        default=100, description="Random networks at each threshold, for small-worldness."
    )
    null_model: Literal["rewired", "correlation", "time_series"] = Field(
        default="rewired",
        description="Swap edges, keeping every degree; or threshold a random correlation matrix, "
        "or that of series with random phases.",
    )
    null_metrics: tuple[Comparable, ...] | None = Field(
        default=None,
        description="What else to compare with the nulls. Unset: global efficiency, assortativity, "
        "hierarchy and the rich club, if they are measured.",
    )
    swaps_per_edge: Annotated[Positive, Field(le=10_000)] = Field(
        default=10.0, description="Swaps that are tried for a rewired null, per edge."
    )
    connected_nulls: bool | None = _by_convention(
        "A rewired null has no more components than the network."
    )
    small_world_path: Literal["arithmetic", "harmonic"] | None = _by_convention(
        "The mean path length in lambda and sigma."
    )
    seed: Seed = Field(default=0, description="Seed of the nulls, and of Louvain's method.")
    graphml: bool = Field(
        default=False, description="Also save each network, with its measures, as GraphML."
    )

    @model_validator(mode="after")
    def _check_modules(self) -> Self:
        if self.modules_file and self.modules not in (None, "networks"):
            raise ValueError("modules_file gives the modules, so leave out modules")
        if self.has_fixed_modules and "modularity" not in self.measured:
            raise ValueError('the modules are those of the metric "modularity", so add that')
        if self.has_fixed_modules and "modularity" in self.compared:
            raise ValueError(
                "a null network has no given modules. Take modularity out of null_metrics"
            )
        return self

    @property
    def has_fixed_modules(self) -> bool:
        """Whether the modules are given, and are not found in each network."""
        return bool(self.modules_file) or self.modules == "networks"

    def resolved(self) -> Self:
        fixed = {"modules": "networks", "module_nodes": "all"} if self.has_fixed_modules else {}
        return super().resolved().model_copy(update=fixed)

    @property
    def compared(self) -> tuple[str, ...]:
        """The metrics that the nulls get, apart from clustering and path length."""
        if not self.n_nulls:
            return ()
        usual = (m for m in _QUICK_TO_COMPARE if self.metrics is None or m in self.metrics)
        return tuple(dict.fromkeys(usual if self.null_metrics is None else self.null_metrics))

    @property
    def measured(self) -> tuple[str, ...]:
        small_world = ("clustering", "path_length") if self.n_nulls else ()
        wanted = (*(self.metrics or ()), *small_world, *self.compared)
        return tuple(m for m in get_args(Metric) if self.metrics is None or m in wanted)


class NetworkConnectivitySettings(Section):
    """The parameters of mean connectivity within and between networks."""

    networks_file: FileName | None = Field(
        default=None,
        description="Your own networks: a list with one for each region; a table with the regions' "
        "names and a column `network`; or their atlas in MNI space. Unset: the regions' own.",
    )
    negative_edges: Literal["zero", "keep"] = Field(
        default="zero",
        description="In segregation, set negative values to 0, as Chan et al. did, or keep them. "
        "The means always keep them.",
    )
    fisher_z: bool | None = Field(
        default=None,
        description="Take the Fisher z of the values first. Unset: if they are correlations.",
    )
    symmetrize: Symmetrize = None
