"""Every parameter of a study, declared once with its description, default and range.

Interfaces take their inputs from these sections, and `docs/reference.md` is generated from them.
"""

import os
import shlex
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from brant_nipype.errors import InputError, suggest

FORMAT = 1


def plain(value: Any) -> Any:
    """Lists as tuples and NumPy values as Python's, which is what strict validation expects."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(plain(item) for item in value)
    return value


# TOML has no null, so a filter edge that is off is stored as 0.
Hertz = Annotated[float, Field(ge=0), BeforeValidator(lambda value: 0 if value is None else value)]
Correlation = Annotated[float, Field(ge=0, lt=1)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
Frame = Annotated[int, Field(ge=1)]
Name = Annotated[str, Field(pattern=r"^[^\s-]\S*$")]
Neighbors = Literal[6, 18, 26]
Term = Literal["signal", "squared", "derivative", "derivative_squared", "lag", "lag_squared"]


class Section(BaseModel):
    """A group of parameters: a table of the settings file, and inputs of an interface."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _make_plain(cls, values: Any) -> Any:
        return {k: plain(v) for k, v in values.items()} if isinstance(values, dict) else values


class DropVolumesSettings(Section):
    n_volumes: Annotated[int, Field(ge=0)] | None = Field(
        default=None,
        description="Volumes to drop from the start. Unset: detect the non-steady ones.",
    )


class SliceTimingSettings(Section):
    reference: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0.5,
        description="The time that slices are shifted to: 0 is the first slice's, 1 the last's.",
    )


class Band(Section):
    high_pass: Hertz = Field(default=0.01, description="Lower edge of the band, in Hz; 0 for none.")
    low_pass: Hertz = Field(default=0.08, description="Upper edge of the band, in Hz; 0 for none.")

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if 0 < self.low_pass <= self.high_pass:
            raise ValueError(
                f"high_pass ({self.high_pass:g} Hz) is the band's lower edge, so it must be below "
                f"low_pass ({self.low_pass:g} Hz)"
            )
        return self


class DenoiseSettings(Band):
    strategy: Literal["brant", "none"] = Field(
        default="brant", description="The nuisance model: BRANT's default, or the mean alone."
    )
    global_signal: bool = Field(
        default=False, description="Also regress the mean signal of the mask."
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
    fd_threshold: Positive | None = Field(
        default=None,
        description="Censor frames whose displacement reaches this, in mm. Unset: none.",
    )


class Window(Section):
    frames: tuple[Frame, Frame] | None = Field(
        default=None,
        description="First and last frame to use, counted from 1, inclusive. Unset: all.",
    )

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.frames and self.frames[1] - self.frames[0] < 2:
            raise ValueError(
                f"frames {list(self.frames)} must span at least 3 frames, first to last"
            )
        return self


class ALFFSettings(Window, Band):
    pass


class ReHoSettings(Window):
    neighbors: Neighbors = Field(
        default=26, description="Neighbours that each voxel is ranked with."
    )


class VoxelGraph(Window):
    """Parameters shared by the measures that count edges between voxels."""

    threshold: Correlation | Annotated[tuple[Correlation, ...], Field(min_length=1)] = Field(
        default=0.6,
        description="An edge is a correlation above this. Several values share one pass.",
    )
    sparsity: Fraction | None = Field(
        default=None,
        description="Keep this fraction of all voxel pairs as edges, in place of `threshold`.",
    )
    device: Literal["auto", "gpu", "cpu", "blas"] = Field(
        default="auto",
        description="An OpenCL GPU, an OpenCL CPU, BLAS, or the first of them that works.",
    )

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.threshold if isinstance(self.threshold, tuple) else (self.threshold,)

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if len(set(self.thresholds)) < len(self.thresholds):
            raise ValueError(f"threshold {list(self.thresholds)} must not repeat a value")
        if (
            self.sparsity is not None
            and self.threshold != type(self).model_fields["threshold"].default
        ):
            raise ValueError("set threshold or sparsity, not both")
        return self


class FCDSettings(VoxelGraph):
    neighbors: Neighbors = Field(
        default=26, description="Neighbours through which lFCD's region grows."
    )
    absolute: bool = Field(
        default=False, description="Also compute FCS from absolute correlations."
    )


class DegreeCentralitySettings(VoxelGraph):
    threshold: Correlation | Annotated[tuple[Correlation, ...], Field(min_length=1)] = Field(
        default=0.25, description=VoxelGraph.model_fields["threshold"].description
    )
    signs: Annotated[
        tuple[Literal["positive", "negative", "absolute"], ...], Field(min_length=1)
    ] = Field(
        default=("positive",), description="Edges to count: r > threshold, r < −threshold, or both."
    )
    distance: Positive | None = Field(
        default=None, description="Also split edges into shorter than this and the rest, in mm."
    )


class EigenvectorCentralitySettings(Window):
    pass


class VoxelCorrelationSettings(Window):
    kernel_fwhm: Positive = Field(
        default=25.0, description="Width of the local neighbourhood, in mm."
    )
    n_components: Annotated[int, Field(ge=1)] | None = Field(
        default=None, description="Keep only this many components (CONN keeps 64). Unset: lossless."
    )


class SmoothSettings(Section):
    fwhm: Annotated[float, Field(ge=0, le=50)] = Field(
        default=6.0, description="Full width at half maximum, in mm; 0 for no smoothing."
    )


class DrawROIsSettings(Section):
    coordinates: Literal["power264"] = Field(default="power264", description="The set of centres.")
    radius: Positive = Field(default=5.0, description="Radius of each sphere, in mm.")


class ROIConnectivitySettings(Section):
    kind: Literal["pearson"] = Field(
        default="pearson", description="The measure between two regions."
    )


class ClusterSettings(Section):
    job_per: Literal["subject", "step"] = Field(
        default="subject", description="Submit one job for each subject, or for each step."
    )
    partition: Name | None = Field(
        default=None, description="SLURM's partition, or Grid Engine's queue. Unset: the default."
    )
    account: Name | None = Field(default=None, description="The account to charge.")
    max_jobs: Annotated[int, Field(ge=1)] | None = Field(
        default=None, description="The most jobs to run at once. Unset: no cap."
    )
    memory_gb: Positive | None = Field(
        default=None, description="Memory for every job, in GiB. Unset: estimated for each."
    )
    minutes: Annotated[int, Field(ge=1)] | None = Field(
        default=None, description="Wall time for every job. Unset: estimated for each."
    )
    setup: tuple[str, ...] = Field(
        default=(), description="Shell lines that each job runs first, such as `module load`."
    )
    extra_args: str = Field(default="", description="Further arguments for `sbatch` or `qsub`.")
    gpu_partition: Name | None = Field(
        default=None,
        description="Send FCD and degree centrality, alone, to this partition or queue.",
    )
    gpu_args: str | None = Field(
        default=None, description="How to ask for a GPU. Unset: `--gres=gpu:1`, or `-l gpu=1`."
    )
    parallel_environment: Name = Field(
        default="smp", description="Grid Engine's environment for several cores on one host."
    )
    memory_resource: Name = Field(
        default="mem_free", description="Grid Engine's name for memory per slot, such as `h_vmem`."
    )

    @model_validator(mode="after")
    def _check_quotes(self) -> Self:
        for name in ("extra_args", "gpu_args"):
            try:
                shlex.split(getattr(self, name) or "")
            except ValueError:
                raise ValueError(f"{name} has a quote or backslash that is not closed") from None
        return self


Measure = Literal[
    "alff",
    "reho",
    "fcd",
    "degree_centrality",
    "eigenvector_centrality",
    "voxel_correlation",
    "roi_connectivity",
]


class Settings(Section):
    """All parameters of a study: validated and immutable.

    Give each section as a dictionary: ``Settings(fcd={"threshold": 0.5})``.
    """

    format: Literal[1] = Field(default=1, description="Version of the settings format.")
    measures: tuple[Measure, ...] = Field(
        default=("alff", "reho", "fcd", "roi_connectivity"),
        description="What to compute from the denoised series.",
    )
    drop_volumes: DropVolumesSettings = DropVolumesSettings()
    slice_timing: SliceTimingSettings = SliceTimingSettings()
    denoise: DenoiseSettings = DenoiseSettings()
    alff: ALFFSettings = ALFFSettings()
    reho: ReHoSettings = ReHoSettings()
    fcd: FCDSettings = FCDSettings()
    degree_centrality: DegreeCentralitySettings = DegreeCentralitySettings()
    eigenvector_centrality: EigenvectorCentralitySettings = EigenvectorCentralitySettings()
    voxel_correlation: VoxelCorrelationSettings = VoxelCorrelationSettings()
    smooth: SmoothSettings = SmoothSettings()
    draw_rois: DrawROIsSettings = DrawROIsSettings()
    roi_connectivity: ROIConnectivitySettings = ROIConnectivitySettings()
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

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML settings file, such as the `settings.toml` of an output folder."""
        try:
            return cls(**tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check the settings file's path.") from None
        except UnicodeDecodeError:
            raise InputError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not valid TOML: {error}. Correct that line.") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def to_toml(self) -> str:
        """The text of a settings file that holds every value, defaults included."""
        return tomli_w.dumps(self.model_dump(exclude_none=True))


def allowed_values(section: type[Section], name: str) -> str:
    """A parameter's type and range, in words."""
    field = section.model_fields[name]
    return _describe(field.annotation, field.metadata)


def _describe(annotation: Any, limits: list[Any]) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _describe(parts[0], [m for part in parts[1:] for m in getattr(part, "metadata", [])])
    if origin is Literal:
        return "one of " + ", ".join(f'"{p}"' if isinstance(p, str) else str(p) for p in parts)
    if origin is tuple:
        size = "a list" if parts[-1] is ... else f"a list of {len(parts)}"
        return f"{size}, each {_describe(parts[0], [])}"
    if parts:
        return ", or ".join(_describe(part, []) for part in parts if part is not type(None))
    signs = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
    bounds = [
        f"{s} {getattr(m, key):g}" for key, s in signs.items() for m in limits if hasattr(m, key)
    ]
    if any(hasattr(limit, "pattern") for limit in limits):
        return "a name without spaces"
    noun = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
    return f"{noun.get(annotation, 'a table of settings')} {' and '.join(bounds)}".strip()


def _keys(section: type[Section]) -> dict[str, type[Section] | None]:
    """Each key of a section, with the section that it holds if it is a table."""
    return {
        name: type(field.default) if isinstance(field.default, Section) else None
        for name, field in section.model_fields.items()
    }


def explain(error: ValidationError, root: type[Section]) -> str:
    """One plain sentence for each setting that was refused."""
    sentences: dict[str, str] = {}
    for problem in error.errors():
        section, location, prefix = root, [str(part) for part in problem["loc"]], ""
        if location and (table := _keys(root).get(location[0])):
            section, prefix = table, f"{location.pop(0)}."
        key = prefix + location[0] if location else prefix.rstrip(".")
        if problem["type"] == "extra_forbidden":
            sentence = f"Unknown setting '{key}'. {_suggest_key(location[0], section, root)}"
        elif problem["type"] == "value_error":
            sentence = f"{f'In [{key}], ' if key else ''}{problem['ctx']['error']}."
        else:
            wanted = allowed_values(section, location[0]) if location else "a table of settings"
            sentence = f"Setting '{key}' must be {wanted}, not {problem['input']!r}."
        sentences.setdefault(key, sentence)
    return " ".join(sentences.values())


def _suggest_key(key: str, section: type[Section], root: type[Section]) -> str:
    homes = [f"[{name}]" for name, table in _keys(root).items() if table and key in _keys(table)]
    if homes:
        return f"It belongs under {' or '.join(homes)}."
    return suggest(key, _keys(section))
