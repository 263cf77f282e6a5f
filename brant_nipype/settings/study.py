"""All of a study's parameters, and its settings file."""

import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self

import tomli_w
from pydantic import Field, ValidationError, field_validator, model_validator

from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.components import DualRegressionSettings, StudyICASettings
from brant_nipype.settings.connectivity import (
    SYMMETRIC,
    ROIConnectivitySettings,
    SeedConnectivitySettings,
)
from brant_nipype.settings.denoising import DenoiseSettings, MotionFilter, Strategy, name_strategies
from brant_nipype.settings.designs import Contrast
from brant_nipype.settings.files import anchored, read_toml
from brant_nipype.settings.inputs import CombineSettings, InputSettings
from brant_nipype.settings.measures import (
    ALFFSettings,
    AmplitudeSettings,
    DegreeCentralitySettings,
    EigenvectorCentralitySettings,
    FCDSettings,
    PerAFSettings,
    ReHoSettings,
    SmoothSettings,
    StandardizeSettings,
    VMHCSettings,
    VoxelCorrelationSettings,
)
from brant_nipype.settings.messages import explain
from brant_nipype.settings.modalities import (
    DiffusionSettings,
    FirstLevelSettings,
    MorphometrySettings,
)
from brant_nipype.settings.networks import NetworkConnectivitySettings, NetworkMetricsSettings
from brant_nipype.settings.preprocessing import (
    BrainExtractSettings,
    CoregisterSettings,
    DistortionSettings,
    DropVolumesSettings,
    NormalizeSettings,
    RealignSettings,
    ResampleBOLDSettings,
    SegmentSettings,
    SliceTimingSettings,
    SpaceSettings,
)
from brant_nipype.settings.quality import ExcludeSettings, GroupMaskSettings, TSNRSettings
from brant_nipype.settings.regions import Atlas, DrawROIsSettings, ExtractSettings
from brant_nipype.settings.run_files import RunFilesSettings
from brant_nipype.settings.section import Section
from brant_nipype.settings.species import SpeciesSettings
from brant_nipype.settings.states import DynamicStatesSettings
from brant_nipype.settings.statistics import StatisticsSettings
from brant_nipype.settings.view import ReportSettings

FORMAT = 1

Measure = Literal[
    "alff",
    "reho",
    "amplitude",
    "peraf",
    "vmhc",
    "fcd",
    "degree_centrality",
    "eigenvector_centrality",
    "voxel_correlation",
    "roi_connectivity",
    "seed_connectivity",
    "dual_regression",
    "group_ica",
    "network_metrics",
    "network_connectivity",
    "dynamic_states",
    "smooth_series",
    "first_level",
    "morphometry",
    "diffusion",
]
OF_MATRICES = ("network_metrics", "network_connectivity")
OTHER_SCANS = ("morphometry", "diffusion")
_PRESETS = {"task": {"measures": ("smooth_series",), "skip": ("denoise",)}}
Skippable = Literal[
    "drop_volumes",
    "slice_timing",
    "realign",
    "fieldmap",
    "anatomy",
    "bias_correct",
    "brain_extract",
    "segment",
    "coregister",
    "normalize",
    "quality",
    "denoise",
    "smooth",
]


@lru_cache(maxsize=8)  # Each run of a study asks several times.
def _as_atlas(regions: DrawROIsSettings) -> Atlas:
    return Atlas(**dict(regions))


class Settings(Section):
    """All parameters of a study: validated and immutable.

    Give each section as a dictionary: ``Settings(fcd={"threshold": 0.5})``.
    """

    format: Literal[1] = Field(default=1, description="Version of the settings format.")
    preset: Literal["rest", "task"] = Field(
        default="rest",
        description="`task` only preprocesses and smooths: it changes the defaults of `measures` "
        "and `skip`.",
    )
    measures: tuple[Measure, ...] = Field(
        default=("alff", "reho", "fcd", "roi_connectivity"),
        description="What to compute. Those of networks and `dynamic_states` bring "
        "`roi_connectivity` with them.",
    )
    skip: tuple[Skippable, ...] = Field(default=(), description="Steps to turn off.")
    keep: Literal["all", "group"] = Field(
        default="all",
        description="`group` deletes a finished participant's large images, apart from those "
        "that the group stage reads. All maps, matrices, tables and reports stay.",
    )
    strategies: tuple[Strategy, ...] = Field(
        default=(), description="Several denoisings, each laid over [denoise]. Unset: that alone."
    )
    atlases: tuple[Atlas, ...] = Field(
        default=(), description="The regions of `roi_connectivity`. Unset: those of [draw_rois]."
    )
    seeds: tuple[Atlas, ...] = Field(default=(), description="The regions of `seed_connectivity`.")
    contrasts: tuple[Contrast, ...] = Field(
        default=(), description="What the group stage tests, on every measure."
    )
    input: InputSettings = InputSettings()
    run_files: RunFilesSettings = RunFilesSettings()
    species: SpeciesSettings = SpeciesSettings()
    space: SpaceSettings = SpaceSettings()
    drop_volumes: DropVolumesSettings = DropVolumesSettings()
    slice_timing: SliceTimingSettings = SliceTimingSettings()
    realign: RealignSettings = RealignSettings()
    distortion: DistortionSettings = DistortionSettings()
    brain_extract: BrainExtractSettings = BrainExtractSettings()
    normalize: NormalizeSettings = NormalizeSettings()
    segment: SegmentSettings = SegmentSettings()
    coregister: CoregisterSettings = CoregisterSettings()
    resample: ResampleBOLDSettings = ResampleBOLDSettings()
    tsnr: TSNRSettings = TSNRSettings()
    denoise: DenoiseSettings = DenoiseSettings()
    alff: ALFFSettings = ALFFSettings()
    reho: ReHoSettings = ReHoSettings()
    amplitude: AmplitudeSettings = AmplitudeSettings()
    peraf: PerAFSettings = PerAFSettings()
    vmhc: VMHCSettings = VMHCSettings()
    fcd: FCDSettings = FCDSettings()
    degree_centrality: DegreeCentralitySettings = DegreeCentralitySettings()
    eigenvector_centrality: EigenvectorCentralitySettings = EigenvectorCentralitySettings()
    voxel_correlation: VoxelCorrelationSettings = VoxelCorrelationSettings()
    smooth: SmoothSettings = SmoothSettings()
    draw_rois: DrawROIsSettings = DrawROIsSettings()
    roi_connectivity: ROIConnectivitySettings = ROIConnectivitySettings()
    seed_connectivity: SeedConnectivitySettings = SeedConnectivitySettings()
    dual_regression: DualRegressionSettings = DualRegressionSettings()
    network_metrics: NetworkMetricsSettings = NetworkMetricsSettings()
    network_connectivity: NetworkConnectivitySettings = NetworkConnectivitySettings()
    dynamic_states: DynamicStatesSettings = DynamicStatesSettings()
    first_level: FirstLevelSettings = FirstLevelSettings()
    morphometry: MorphometrySettings = MorphometrySettings()
    diffusion: DiffusionSettings = DiffusionSettings()
    combine: CombineSettings = CombineSettings()
    group_ica: StudyICASettings = StudyICASettings()
    standardize: StandardizeSettings = StandardizeSettings()
    extract: ExtractSettings = ExtractSettings()
    exclude: ExcludeSettings = ExcludeSettings()
    group_mask: GroupMaskSettings = GroupMaskSettings()
    statistics: StatisticsSettings = StatisticsSettings()
    report: ReportSettings = ReportSettings()
    cluster: ClusterSettings = ClusterSettings()

    def __init__(self, /, **values: Any) -> None:
        version = values.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise InputError(
                f"These settings have format {version}; this release reads up to {FORMAT}. "
                "Upgrade brant-nipype."
            )
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(explain(error, Settings)) from None

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, values: Any) -> Any:
        """Fill in the defaults of the preset and the species, under what the user has set."""
        if not isinstance(values, dict):
            return values
        values = _PRESETS.get(str(values.get("preset")), {}) | values
        with suppress(ValidationError):  # It is refused in its turn.
            species = SpeciesSettings.model_validate(values.get("species", {}))
            for name, defaults in species.defaults().items():
                if isinstance(given := values.get(name, {}), dict):
                    # A template of the user's needs a name of theirs.
                    values[name] = given if "template_file" in given else defaults | given
        return values

    @model_validator(mode="after")
    def _check_modalities(self) -> Self:
        """Refuse a space, strategy or measure that does not suit the species or the steps."""
        species = self.species
        if species.is_animal and (
            self.space.name.startswith("MNI") or (self.input.space or "").startswith("MNI")
        ):
            raise ValueError(f"MNI space is no {species.name}'s. Name another under [space]")
        if not species.is_animal and (species.scale or species.contrast != "T1w"):
            raise ValueError("scale and anatomy under [species] are for animals, so set name")
        if species.is_animal and any(
            options.resolved().ica != "none" for options in self.denoisings.values()
        ):
            raise ValueError(
                "ica knows motion by the shape of a human brain. Choose another strategy"
            )
        needed = {"anatomy", "segment", "normalize"} & set(self.skip)
        if "morphometry" in self.measures and (species.is_animal or needed):
            raise ValueError("morphometry needs a human T1w image that is segmented and normalised")
        if "diffusion" in self.measures and species.is_animal:
            raise ValueError("diffusion in a study is for humans. For animals, use its steps")
        return self

    @model_validator(mode="after")
    def _check_components(self) -> Self:
        if bool(self.dual_regression.components_file) != ("dual_regression" in self.measures):
            raise ValueError(
                'components_file under [dual_regression] and the measure "dual_regression" go '
                'together, so set both. The measure "group_ica" needs neither'
            )
        return self

    @field_validator("measures")
    @classmethod
    def _add_matrices(cls, measures: tuple[Measure, ...]) -> tuple[Measure, ...]:
        needs_them = {*OF_MATRICES, "dynamic_states"} & set(measures)
        lacks_them = needs_them and "roi_connectivity" not in measures
        return ("roi_connectivity", *measures) if lacks_them else measures

    @model_validator(mode="after")
    def _check_networks(self) -> Self:
        if not (asked := [measure for measure in OF_MATRICES if measure in self.measures]):
            return self
        matrices, networks = self.roi_connectivity, self.network_metrics
        if matrices.sources or not set(matrices.kinds) & set(SYMMETRIC):
            raise ValueError(
                f"{asked[0]} needs a symmetric matrix. In [roi_connectivity], leave out "
                'sources, and have "pearson" or "partial" in kind'
            )
        is_plain = "partial" not in matrices.kinds and not matrices.conditions
        reads_series = networks.n_nulls and networks.null_model == "time_series"
        if "network_metrics" in asked and reads_series and not is_plain:
            raise ValueError(
                'null_model = "time_series" is for the Pearson matrix of a whole run. Choose '
                "another, or leave conditions and partial out of [roi_connectivity]"
            )
        return self

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        """Refuse repeated names and conflicts in strategies, atlases, seeds and contrasts."""
        name_strategies(self.denoise, self.strategies)
        for key in ("atlases", "seeds", "contrasts"):
            names = [atlas.name.lower() for atlas in getattr(self, key)]
            for name in names:
                if names.count(name) > 1:
                    raise ValueError(f"In {key}, two are called '{name}'. Give each its own name")
        for name in self.statistics.joint:
            if name not in ("all", *(contrast.name for contrast in self.contrasts)):
                raise ValueError(f"joint under [statistics] names '{name}', which is no contrast")
        if bool(self.seeds) != ("seed_connectivity" in self.measures):
            raise ValueError('seeds and the measure "seed_connectivity" go together, so set both')
        if self.atlases and self.draw_rois != DrawROIsSettings():
            raise ValueError("atlases takes the place of [draw_rois], so move its keys there")
        return self

    def __repr__(self) -> str:
        changed = self.model_dump(exclude_defaults=True, exclude_none=True)
        return f"Settings({', '.join(f'{k}={v!r}' for k, v in changed.items() if v != {})})"

    __str__ = __repr__

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML settings file. Paths in it are relative to its folder."""
        values = read_toml(path)
        with prefix_errors(path):
            if "step" in values:
                raise InputError("these are one step's parameters. Give them to `brant rerun`.")
            return cls(**anchored(values, Path(path).parent))

    @property
    def smooths(self) -> bool:
        return self.smooth.fwhm > 0 and "smooth" not in self.skip

    @property
    def denoisings(self) -> dict[str, DenoiseSettings]:
        return name_strategies(self.denoise, self.strategies)

    @property
    def motion_filter(self) -> MotionFilter:
        """The filter behind the quality measures: that of all strategies, or else of [denoise]."""
        used = {MotionFilter(**options.part(MotionFilter)) for options in self.denoisings.values()}
        return used.pop() if len(used) == 1 else MotionFilter(**self.denoise.part(MotionFilter))

    @property
    def uses_events(self) -> bool:
        sections = (getattr(self, measure, None) for measure in self.measures)
        has_task = any(options.task_terms for options in self.denoisings.values())
        has_task |= "first_level" in self.measures
        return has_task or any(getattr(section, "conditions", ()) for section in sections)

    @property
    def state_options(self) -> DynamicStatesSettings:
        """[dynamic_states], with the windows of [roi_connectivity] unless it has its own."""
        own, matrices = self.dynamic_states, self.roi_connectivity
        if own.window_seconds or own.window_length or not matrices.window_length:
            return own
        step = own.window_step if own.window_step > 1 else matrices.window_step
        return own.model_copy(update={"window_length": matrices.window_length, "window_step": step})

    @property
    def uses_bold(self) -> bool:
        return not self.measures or bool(set(self.measures) - set(OTHER_SCANS))

    @property
    def cluster_atlas(self) -> Atlas | None:
        named = (atlas for atlas in self.atlases if atlas.has_names)
        return self.statistics.atlas or next(named, None)

    @property
    def joint_contrasts(self) -> list[str]:
        """The names of the contrasts that are corrected together."""
        joint = self.statistics.joint
        return [c.name for c in self.contrasts if c.name in joint or "all" in joint]

    def regions_of(self, measure: str) -> tuple[Atlas, ...]:
        if measure == "roi_connectivity" or (
            measure == "diffusion" and self.diffusion.tracking != "none"
        ):
            return self.atlases or (_as_atlas(self.draw_rois),)
        return self.seeds if measure == "seed_connectivity" else ()

    def to_toml(self) -> str:
        """The text of a settings file that holds every value, defaults included."""
        return tomli_w.dumps(self.model_dump(exclude_none=True))
