"""The parameters of denoising, its built-in strategies, and the list of strategies to compare."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    create_model,
    model_serializer,
    model_validator,
)

from brant_nipype.settings.measures import Band
from brant_nipype.settings.section import Count, Label, Positive, Section, Seed, Text, simplified

# What a strategy can set, and the value that turns it off.
NO_MODEL: dict[str, Any] = {
    "global_signal": False,
    "trend_order": 0,
    "tissue_terms": (),
    "motion_terms": (),
    "acompcor": "none",
    "tcompcor": False,
    "ica": "none",
}
STRATEGIES: dict[str, dict[str, Any]] = {
    name: NO_MODEL | {"bridge_signals": True} | model
    for name, model in tomllib.loads(
        Path(__file__).with_name("strategies.toml").read_text("utf-8")
    ).items()
}

Term = Literal["signal", "squared", "derivative", "derivative_squared", "lag", "lag_squared"]
Order = Literal["regress_filter", "filter_regress", "simultaneous", "regress", "filter"]
Filter = Literal["brant", "dpabi", "gretna", "conn", "butterworth"]
Bridge = Literal["linear", "nearest", "spline", "pchip"]
CompCor = Literal["none", "pooled", "per_tissue", "per_tissue_pca"]
Threshold = Annotated[float, Field(ge=0)]
Few = Annotated[int, Field(ge=0, le=50)]

_NO_REGRESSION = NO_MODEL | {"task_terms": (), "confound_columns": ()}
_TAKEN_NAMES = ("preproc", "denoised", "confounds", "motion", "quality", "source", "mean")


def strategy_name(name: Any) -> Any:
    """Return our spelling of a strategy such as `Friston-24` or `aCompCor`."""
    if isinstance(name, tuple):
        raise ValueError(
            'strategy takes one name. For several, write strategies = ["brant", "36P"]'
        )
    known = {key.lower(): key for key in STRATEGIES}
    return known.get(simplified(name), name)


if TYPE_CHECKING:
    StrategyName = str
else:
    StrategyName = Annotated[Literal[*STRATEGIES], BeforeValidator(strategy_name)]


def recipe_of(strategy: Any) -> dict[str, Any]:
    """Return a strategy's values for the keys that cannot be unset, such as `filter`."""
    values = STRATEGIES.get(strategy_name(str(strategy)), {})
    return {k: v for k, v in values.items() if DenoiseSettings.model_fields[k].default is not None}


def with_recipe(given: Mapping[str, Any]) -> dict[str, Any]:
    """Add the values that the strategy has for keys that cannot be unset, where none is given.

    Forms and saved files spell out every default. If all those keys have theirs, none was chosen.
    """
    recipe, fields = recipe_of(given.get("strategy")), DenoiseSettings.model_fields
    if all(key in given and given[key] == fields[key].default for key in recipe):
        return dict(given) | recipe
    return recipe | dict(given)


class MotionFilter(Section):
    """The filter that takes respiration out of the motion parameters."""

    motion_filter: Literal["none", "notch", "low_pass"] = Field(
        default="none",
        description="Filter respiration out of the motion parameters, before framewise "
        "displacement and regressors are made of them.",
    )
    band_stop_min: Annotated[float, Field(ge=1)] | None = Field(
        default=None,
        description="The notch's lower edge, or the low-pass cutoff, in breaths per minute.",
    )
    band_stop_max: Annotated[float, Field(ge=1)] | None = Field(
        default=None, description="The notch's upper edge, in breaths per minute."
    )

    @property
    def filters_motion(self) -> bool:
        return self.motion_filter != "none"

    @model_validator(mode="after")
    def _check_stop_band(self) -> Self:
        kind, low, high = self.motion_filter, self.band_stop_min, self.band_stop_max
        if kind == "none" and (low or high):
            raise ValueError("band_stop_min and band_stop_max belong to motion_filter, so set that")
        if kind == "notch" and not (low and high and low < high):
            raise ValueError(
                "a notch needs band_stop_min and a higher band_stop_max, in breaths per minute, "
                "such as 12 and 18 for adults"
            )
        if kind == "low_pass" and (high or not low):
            raise ValueError(
                "a low-pass motion_filter needs band_stop_min alone, in breaths per minute, "
                "such as 6"
            )
        return self


class DenoiseSettings(MotionFilter, Band):
    """The parameters of one denoising: nuisance model, filter and censoring."""

    strategy: StrategyName = Field(
        default="brant", description="The nuisance model. `none` removes the mean alone."
    )
    order: Order = Field(
        default="regress_filter",
        description="Regression then filter; the reverse; both in one model; or either alone.",
    )
    filter: Filter = Field(
        default="brant", description="Whose ideal filter to use, or a Butterworth filter."
    )
    butterworth_order: Annotated[int, Field(ge=1, le=10)] = Field(
        default=2, description="The order of that filter, which runs forwards and backwards."
    )
    global_signal: bool | Literal["both"] | None = Field(
        default=None,
        description="Regress the brain's mean signal; `both` gives a result with and without. "
        "Unset: the strategy's.",
    )
    trend_order: Annotated[int, Field(ge=0, le=5)] | None = Field(
        default=None, description="Highest power of time to regress. Unset: the strategy's."
    )
    tissue_terms: tuple[Term, ...] | None = Field(
        default=None, description="Regressors made from each tissue signal. Unset: the strategy's."
    )
    motion_terms: tuple[Term, ...] | None = Field(
        default=None,
        description="Regressors made from each motion parameter. Unset: the strategy's.",
    )
    task_terms: tuple[Term, ...] = Field(
        default=(), description="Regressors made from the expected response to each trial type."
    )
    confound_columns: tuple[Text, ...] = Field(
        default=(),
        description="Columns of the confounds tables to regress; wildcards work. "
        "Unset: all of `own_confounds_file`.",
    )
    acompcor: CompCor | None = Field(
        default=None,
        description="Components of white matter and CSF: of both together (DPABI); each one's "
        "mean and residual components (CONN); or each one's components. Unset: the strategy's.",
    )
    tcompcor: bool | None = Field(
        default=None,
        description="Components of the 2% of voxels that vary most. Unset: the strategy's.",
    )
    compcor_components: Count = Field(default=5, description="Regressors from each CompCor mask.")
    ica: Literal["none", "nonaggressive", "aggressive"] | None = Field(
        default=None,
        description="Remove independent components that look like motion: what only they explain, "
        "or all that they do. Unset: the strategy's.",
    )
    ica_components: Annotated[int, Field(ge=2)] | None = Field(
        default=None, description="How many components to find. Unset: estimated."
    )
    seed: Seed = Field(default=0, description="Seed of the independent component analysis.")
    despike: bool = Field(default=False, description="First shrink each voxel's outliers.")
    fd_threshold: Positive | None = Field(
        default=None,
        description="Censor frames whose displacement reaches this, in mm. Unset: none.",
    )
    fd: Literal["power", "jenkinson", "van_dijk"] = Field(
        default="power", description="Whose displacement `fd_threshold` means."
    )
    dvars_threshold: Positive | None = Field(
        default=None, description="Censor frames whose DVARS reaches this. Unset: none."
    )
    dvars_unit: Literal["standardized", "percent"] = Field(
        default="standardized",
        description="About 1 without artefacts, as fMRIPrep's; or percent of the mean signal.",
    )
    censor_before: Few = Field(default=0, description="Also censor this many frames before each.")
    censor_after: Few = Field(default=0, description="Also censor this many frames after each.")
    min_seconds: Positive | None = Field(
        default=None, description="Skip a run that has less time than this left."
    )
    target_dof: Annotated[float, Field(ge=2)] | None = Field(
        default=None,
        description="Shorten every run until this many effective degrees of freedom are left, and "
        "skip one that has fewer. Unset: runs keep all that they have.",
    )
    censoring: Literal["cut", "spikes", "interpolate"] = Field(
        default="cut",
        description="Remove censored frames at the end, regress one indicator for each, or keep "
        "them interpolated.",
    )
    interpolation: Bridge = Field(default="linear", description="How censored frames are bridged.")
    bridge_signals: bool | None = Field(
        default=None,
        description="Bridge the tissue signals too, before their derivatives and lags are taken. "
        "Unset: yes, except in BRANT's strategy.",
    )
    wm_threshold: Threshold = Field(default=0.5, description="White matter is its mask above this.")
    csf_threshold: Threshold = Field(default=0.5, description="CSF is its mask above this.")
    global_threshold: Threshold = Field(default=0.5, description="The same for `global_mask`.")
    wm_erosion: Few = Field(default=0, description="Layers of the run's voxels to peel off it.")
    csf_erosion: Few = Field(default=0, description="The same for CSF.")
    mask_interpolation: Literal["nearest", "linear", "cubic"] = Field(
        default="nearest", description="How a mask on another grid is resliced."
    )

    @model_validator(mode="before")
    @classmethod
    def _add_recipe(cls, values: Any) -> Any:
        return with_recipe(values) if isinstance(values, dict) else values

    @model_serializer(mode="wrap")
    def _keep_overrides(self, dump: Callable[[Self], dict[str, Any]], info: Any) -> dict[str, Any]:
        """Where defaults are left out, keep those that take the place of the strategy's values."""
        kept = recipe_of(self.strategy) if info.exclude_defaults else {}
        return dump(self) | {key: getattr(self, key) for key in kept}

    @model_validator(mode="after")
    def _check_filter(self) -> Self:
        for name, off in _NO_REGRESSION.items():
            if self.order == "filter" and getattr(self, name) not in (None, off):
                raise ValueError(f'order = "filter" regresses nothing, so leave out {name}')
        if self.order == "simultaneous" and self.filter == "butterworth":
            raise ValueError(
                'order = "simultaneous" has no Butterworth filter, so set filter = "brant" or '
                "another order"
            )
        return self

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if self.target_dof and self.censoring != "cut":
            raise ValueError('target_dof removes frames, so set censoring = "cut"')
        if self.target_dof and (self.ica or STRATEGIES[self.strategy]["ica"]) != "none":
            raise ValueError("target_dof cannot foresee what ica removes, so leave out one of them")
        return self

    @lru_cache(maxsize=64)  # noqa: B019  # Each run of a study asks several times.
    def resolved(self) -> "DenoiseSettings":
        """With the strategy's values for those that are unset, and nothing that `order` omits."""
        values = STRATEGIES[self.strategy] | self.model_dump(exclude_none=True)
        values |= _NO_REGRESSION if self.order == "filter" else {}
        values |= {"high_pass": 0, "low_pass": 0} if self.order == "regress" else {}
        return DenoiseSettings(**values)

    def each_global_signal(self) -> dict[str, "DenoiseSettings"]:
        """By what is added to the strategy's name."""
        if self.global_signal != "both":
            return {"": self}
        choices = {"NoGSR": False, "GSR": True}
        return {k: self.model_copy(update={"global_signal": v}) for k, v in choices.items()}


class _NamedStrategy(Section):
    name: Label | None = Field(
        default=None, description="Its `desc` in file names. Unset: that of `strategy`."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, values: Any) -> Any:
        if isinstance(values, str):
            return {"strategy": values}
        if isinstance(values, dict) and strategy_name(str(values.get("name"))) in STRATEGIES:
            return {"strategy": values["name"]} | values if values.get("name") else values
        return values


if TYPE_CHECKING:
    Strategy = _NamedStrategy
else:
    Strategy = create_model(
        "Strategy",
        __base__=_NamedStrategy,
        __doc__="A name, and those keys of [denoise] in which it differs.",
        **{
            name: (
                Annotated[field.annotation, None, *field.metadata] | None,
                Field(None, description=field.description),
            )
            for name, field in DenoiseSettings.model_fields.items()
        },
    )


def _inherited(shared: DenoiseSettings, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of [denoise] that still hold for a strategy with these keys of its own."""
    values = dict(shared)
    if overrides.get("strategy", shared.strategy) != shared.strategy:
        implied = [key for key, value in recipe_of(shared.strategy).items() if values[key] == value]
        for key in {*implied, *recipe_of(overrides["strategy"])}:
            del values[key]
    if overrides.get("motion_filter", shared.motion_filter) != shared.motion_filter:
        del values["band_stop_min"], values["band_stop_max"]
    return values


def name_strategies(
    shared: DenoiseSettings, strategies: Sequence[Strategy]
) -> dict[str, DenoiseSettings]:
    """Return each denoising's settings by its `desc`, with its overrides applied.

    The `desc` is empty if [denoise] alone describes the only one.
    """
    if not strategies and shared.global_signal != "both":
        return {"": shared}
    named: dict[str, DenoiseSettings] = {}
    for strategy in strategies or [Strategy()]:
        overrides = strategy.model_dump(exclude_none=True, exclude={"name"})
        try:
            settings = DenoiseSettings(**_inherited(shared, overrides) | overrides)
        except ValidationError as error:
            raise ValueError(f"In strategies, {error.errors()[0]['ctx']['error']}") from None
        for ending, variant in settings.each_global_signal().items():
            name = (strategy.name or settings.strategy) + ending
            if name.lower() in (*map(str.lower, named), *_TAKEN_NAMES):
                raise ValueError(f"In strategies, the name '{name}' is taken. Give it another")
            named[name] = variant
    return named
