"""Each measure, declared once. The workflows, the group stage and the reports all read this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from brant_nipype.cost_models import Cost, ICACost, NetworkCost
from brant_nipype.measure_sentences import (
    ODF_MODELS,
    describe_alff,
    describe_connectivity,
    describe_dual_regression,
    describe_fcd,
    describe_first_level,
    describe_group_ica,
    describe_networks,
    describe_reho,
    describe_segregation,
    describe_smoothing,
    describe_states,
    edge_rule,
    element,
    over_frames,
)
from brant_nipype.prose import Facts
from brant_nipype.settings.connectivity import CORRELATIONS

# The port that a measure reads. As in BRANT, amplitudes are taken before the band-pass filter.
Series = Literal["denoised_file", "unfiltered_file", "bold_file", "other"]


@dataclass(frozen=True, kw_only=True)
class Measure:
    """All that a study needs to know of one step of a measure."""

    step: str  # The interface's class name, which its sidecars store.
    name: str  # In the settings' `measures`. Its section of the settings has that name too.
    series: Series
    ports: tuple[str, ...]  # Outputs that the postprocessing workflow offers by their own names.
    labels: Mapping[str, str]  # For figures, by the `stat` entity.
    cost: Cost
    methods: Callable[[Facts], str]  # Its sentence, from the parameters that it ran with.
    more_inputs: tuple[str, ...] = ()  # Further ports of the denoising workflow that it reads.
    # The group averages and tests every map and matrix, and tests every table, apart from these.
    not_averaged: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # By entity.
    not_tested: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    directed: tuple[str, ...] = ()  # The `stat` of each matrix that is not symmetric.
    zero_is_missing: bool = False
    correlations: tuple[str, ...] = ()  # Each `stat` that runs are averaged in as Fisher z.
    concatenates: bool = False  # Whether it may be taken of runs that are joined in time.
    # What a voxel's value depends on: itself; its neighbours; some region; its mirror image; or
    # the whole mask. The group needs that to make maps comparable where masks differ.
    reach: Literal["voxel", "neighbors", "region", "mirror", "mask"] | None = None
    primary: str = ""  # The one result that `brant init` suggests testing, as `select` takes it.

    @property
    def is_postprocessing(self) -> bool:
        """Whether it reads a run after denoising."""
        return self.series in ("denoised_file", "unfiltered_file")


DUAL_REGRESSION, GROUP_ICA = "dual_regression", "group_ica"
ICA_COST = ICACost("standard", 20, 0.2, square_copies=8, max_threads=4)
NETWORK_COST = NetworkCost("standard", 40, 0.25, max_threads=16)  # A first use compiles its loops.
_ONE_PASS = Cost("standard", 5, 0.1, masked_copies=1.2, max_threads=4, values_per_thread=2e7)
_FACTORS = Cost(
    "standard", 15, 0.15, masked_copies=2.3, square_copies=16, max_threads=4, values_per_thread=1e7
)
_ALL_PAIRS = Cost(
    "standard",
    60,
    0.45,
    masked_copies=2.3,
    square_copies=16,
    max_threads=64,
    values_per_thread=5e5,
    pairwise=True,
)
_CONNECTIVITY_LABELS = {
    "pearson": "Pearson r",
    "pearsonz": "Fisher z",
    "partial": "Partial r",
    "partialz": "Partial Fisher z",
    "semipartial": "Semipartial r",
    "semipartialz": "Semipartial Fisher z",
    "bivariateregression": "Bivariate regression slope",
    "multivariateregression": "Multivariate regression slope",
    "windowmeanz": "Mean Fisher z of windows",
    "windowsdz": "SD of Fisher z over windows",
}
_AS_FISHER_Z = {"stat": CORRELATIONS}  # The group takes their Fisher z instead.
_DIRECTED = ("semipartial", "semipartialz", "bivariateregression", "multivariateregression")

# In the order of the methods text. A measure's main step comes before its others.
_DECLARED = (
    Measure(
        step="ALFF",
        name="alff",
        series="unfiltered_file",
        ports=("alff", "falff"),
        labels={"alff": "ALFF", "falff": "fALFF"},
        cost=_ONE_PASS,
        methods=describe_alff,
        reach="voxel",
        primary="stat-alff_norm-z_fwhm",
    ),
    Measure(
        step="ReHo",
        name="reho",
        series="denoised_file",
        ports=("reho",),
        labels={"reho": "ReHo"},
        cost=Cost("standard", 15, 0.2, masked_copies=1.7, max_threads=4, values_per_thread=2e7),
        methods=describe_reho,
        concatenates=True,
        reach="neighbors",
        primary="stat-reho_norm-z_fwhm",
    ),
    Measure(
        step="Amplitude",
        name="amplitude",
        series="unfiltered_file",
        ports=("am", "sd", "variance"),
        labels={"am": "AM", "sd": "SD", "variance": "Variance"},
        cost=_ONE_PASS,
        methods=lambda facts: (
            f"The amplitude, SD and variance of each {element(facts)} were mapped"
            f"{over_frames(facts)}."
        ),
        reach="voxel",
    ),
    Measure(
        step="PerAF",
        name="peraf",
        series="denoised_file",
        more_inputs=("mean_file",),
        ports=("peraf",),
        labels={"peraf": "PerAF"},
        cost=_ONE_PASS,
        methods=lambda facts: (
            f"The percent amplitude of fluctuation (Jia et al., 2020) "
            f"was mapped{over_frames(facts)}."
        ),
        reach="voxel",
    ),
    Measure(
        step="VMHC",
        name="vmhc",
        series="denoised_file",
        ports=("vmhc",),
        labels={"vmhc": "VMHC", "vmhcz": "VMHC, Fisher z"},
        cost=Cost("standard", 10, 0.15, masked_copies=1.4, max_threads=4, values_per_thread=2e7),
        methods=lambda facts: (
            f"Voxel-mirrored homotopic connectivity (Zuo et al., 2010) "
            f"was mapped{over_frames(facts)}."
        ),
        zero_is_missing=True,  # On the midline, and where a voxel has no partner.
        correlations=("vmhc",),
        concatenates=True,
        reach="mirror",
    ),
    Measure(
        step="FCD",
        name="fcd",
        series="denoised_file",
        ports=("gfcd", "lfcd", "lrfcd", "fcs"),
        labels={
            "gfcd": "gFCD",
            "lfcd": "lFCD",
            "lrfcd": "lrFCD",
            "fcs": "FCS",
            "fcssum": "FCS sum",
            "fcsabs": "FCS of |r|",
            "fcsabssum": "FCS sum of |r|",
        },
        cost=_ALL_PAIRS,
        methods=describe_fcd,
        concatenates=True,
        reach="mask",
        primary="stat-gfcd_norm-z_fwhm",
    ),
    Measure(
        step="DegreeCentrality",
        name="degree_centrality",
        series="denoised_file",
        ports=(),
        labels={"degree": "Degree centrality"},
        cost=_ALL_PAIRS,
        methods=lambda facts: (
            f"Degree centrality (Buckner et al., 2009) was computed with {edge_rule(facts)}."
        ),
        concatenates=True,
        reach="mask",
    ),
    Measure(
        step="EigenvectorCentrality",
        name="eigenvector_centrality",
        series="denoised_file",
        ports=(),
        labels={"ecm": "Eigenvector centrality"},
        cost=_FACTORS,
        methods=lambda facts: (
            f"Eigenvector centrality (Wink et al., 2012) was mapped{over_frames(facts)}."
        ),
        concatenates=True,
        reach="mask",
    ),
    Measure(
        step="VoxelCorrelation",
        name="voxel_correlation",
        series="denoised_file",
        ports=(),
        labels={
            "lcor": "Local correlation",
            "gcor": "Global correlation",
            "intrinsic": "Intrinsic connectivity",
            "rcc": "Radial correlation contrast",
            "rccaxes": "Radial correlation contrast by axis",
            "rsc": "Radial similarity contrast",
            "rscaxes": "Radial similarity contrast by axis",
        },
        cost=_FACTORS,
        methods=lambda facts: (
            "CONN's voxel-to-voxel measures (Whitfield-Gabrieli and Nieto-Castanon, 2012) were "
            f"mapped{over_frames(facts)}."
        ),
        concatenates=True,
        reach="mask",
    ),
    Measure(
        step="SeedConnectivity",
        name="seed_connectivity",
        series="denoised_file",
        ports=(),
        labels=_CONNECTIVITY_LABELS,
        cost=Cost("standard", 120, 0.4, masked_copies=2.2),
        methods=lambda facts: describe_connectivity(facts, f"of each {element(facts)} with {{}}"),
        correlations=CORRELATIONS,
        concatenates=True,
        reach="region",
    ),
    Measure(
        step="DualRegression",
        name=DUAL_REGRESSION,
        series="denoised_file",
        ports=(),
        labels=_CONNECTIVITY_LABELS | {"beta": "Standardised β"},
        cost=Cost("standard", 20, 0.4, masked_copies=2, max_threads=4, values_per_thread=2e7),
        methods=lambda facts: describe_dual_regression(facts, "a set of supplied maps"),
        not_averaged=_AS_FISHER_Z,
        not_tested=_AS_FISHER_Z,
        correlations=CORRELATIONS,
        reach="mask",
        primary="stat-beta",
    ),
    Measure(
        step="GroupICA",
        name=GROUP_ICA,
        series="other",  # The group stage reads the denoised series of all runs.
        ports=(),
        labels={},  # What is tested comes from dual regression.
        cost=ICA_COST,
        methods=describe_group_ica,
        primary="seg-ica",
    ),
    Measure(
        step="Smooth",
        name="smooth_series",
        series="bold_file",
        ports=(),
        labels={},  # A smoothed map keeps its label.
        cost=Cost("standard", 5, 0.1, surface_copies=2.2),
        methods=describe_smoothing,
    ),
    Measure(
        step="ROIConnectivity",
        name="roi_connectivity",
        series="denoised_file",
        ports=(
            *("timeseries_file", "matrix_file", "fisher_z_file", "matrices", "condition_files"),
            *("windows_file", "window_mean_file", "variability_file"),
        ),
        labels=_CONNECTIVITY_LABELS,
        cost=Cost("standard", 20, 0.3, masked_copies=1.5),
        methods=lambda facts: describe_connectivity(facts, "between {}"),
        not_averaged=_AS_FISHER_Z,
        not_tested=_AS_FISHER_Z,
        directed=_DIRECTED,
        correlations=CORRELATIONS,
        concatenates=True,
        primary="stat-pearsonz",
    ),
    Measure(
        step="SeriesConnectivity",
        name="roi_connectivity",
        series="other",
        ports=(),
        labels=_CONNECTIVITY_LABELS,
        cost=Cost("standard", 20, 0.2),
        methods=lambda facts: describe_connectivity(
            facts, "between {}, which were made elsewhere,"
        ),
        not_averaged=_AS_FISHER_Z,
        not_tested=_AS_FISHER_Z,
        directed=_DIRECTED,
        correlations=CORRELATIONS,
        concatenates=True,
    ),
    Measure(
        step="FirstLevel",
        name="first_level",
        series="bold_file",
        ports=(),
        labels={"effect": "Effect, %", "t": "t", "z": "z", "variance": "Variance"},
        cost=Cost("standard", 60, 0.5, masked_copies=2.5),
        methods=describe_first_level,
        reach="region",
    ),
    Measure(
        step="Morphometry",
        name="morphometry",
        series="other",
        ports=(),
        labels={"gmvolume": "Grey-matter volume", "volumes": "Tissue volumes"},
        cost=Cost("head", 20, 0.6, copies=3),
        methods=lambda facts: (
            f"Grey matter was warped to {facts['voxel_size']:g} mm voxels and modulated by the "
            f"Jacobian (Ashburner and Friston, 2000), with a smoothing of {facts['fwhm']:g} mm "
            "FWHM."
        ),
        primary="stat-gmvolume_fwhm",
    ),
    Measure(
        step="FitTensor",
        name="diffusion",
        series="other",
        ports=(),
        labels={"fa": "FA", "md": "MD", "ad": "AD", "rd": "RD"},
        cost=Cost("run", 120, 0.5, copies=4),
        methods=lambda _: (
            "Tensors were fitted by weighted least squares with DIPY (Garyfallidis et al., 2014)."
        ),
        primary="stat-fa",
    ),
    Measure(
        step="FitODF",
        name="diffusion",
        series="other",
        ports=(),
        labels={},  # The reports draw no fibre directions.
        cost=Cost("run", 1800, 0.6, copies=6),
        methods=lambda facts: f"Fibre directions were estimated by {ODF_MODELS[facts['model']]}.",
    ),
    Measure(
        step="Track",
        name="diffusion",
        series="other",
        ports=(),
        labels={},
        cost=Cost("run", 600, 1.5),
        methods=lambda facts: (
            f"Streamlines were tracked deterministically from {facts['seeds_per_voxel']} seeds per "
            f"voxel, until FA fell below {facts['stop_fa']:g} or they turned by over "
            f"{facts['max_angle']:g}°."
        ),
    ),
    Measure(
        step="StructuralMatrix",
        name="diffusion",
        series="other",
        ports=(),
        labels={
            "count": "Streamlines",
            "density": "Streamlines per mL",
            "length": "Mean length, mm",
        },
        cost=Cost("standard", 120, 1.0),
        methods=lambda facts: (
            f"Those that ended within {facts['reach']:g} mm of two {facts['seg']} regions were "
            "counted."
        ),
        not_averaged={"stat": ("length",)},  # It is undefined where there is no streamline.
        not_tested={"stat": ("length",)},
    ),
    Measure(
        step="ImportMatrix",
        name="roi_connectivity",
        series="other",
        ports=(),
        labels={},  # Their `stat` is the user's.
        cost=Cost("standard", 5, 0.6),
        methods=lambda _: "The connectivity matrices were made elsewhere.",
        not_averaged={"stat": ("r", *CORRELATIONS)},
        directed=_DIRECTED,
        correlations=("r", *CORRELATIONS),
    ),
    Measure(
        step="RunNetworks",
        name="network_metrics",
        series="other",
        ports=(),
        labels={},  # Its tables are titled by their matrix.
        cost=NETWORK_COST,
        methods=describe_networks,
        not_tested={"net": ("resilience",)},  # Its rows differ between participants.
        primary="net-globalauc",
    ),
    Measure(
        step="RunNetworkConnectivity",
        name="network_connectivity",
        series="other",
        ports=(),
        labels={},
        cost=Cost("standard", 10, 0.3),
        methods=describe_segregation,
        primary="net-segregation",
    ),
    Measure(
        step="DynamicStates",
        name="dynamic_states",
        series="other",  # The group stage reads the region series of all runs.
        ports=(),
        labels={
            "statez": "Mean Fisher z",
            "states": "Occupancy and dwell time of states",
            "statetransitions": "Transitions between states",
        },
        cost=Cost("standard", 300, 1.0, max_threads=4),
        methods=describe_states,
        primary="stat-states",
    ),
)

MEASURES = {measure.step: measure for measure in _DECLARED}
MAIN_STEPS = {measure.name: measure for measure in reversed(_DECLARED)}
LABELS = {stat: label for measure in _DECLARED for stat, label in measure.labels.items()}
