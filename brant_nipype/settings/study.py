"""All of a study's parameters, and its settings file."""

import os
import tomllib
from pathlib import Path
from typing import Any, Literal, Self

import tomli_w
from pydantic import Field, ValidationError

from brant_nipype.errors import InputError
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.messages import explain
from brant_nipype.settings.section import Section
from brant_nipype.settings.steps import (
    ALFFSettings,
    DegreeCentralitySettings,
    DenoiseSettings,
    DrawROIsSettings,
    DropVolumesSettings,
    EigenvectorCentralitySettings,
    FCDSettings,
    ReHoSettings,
    ROIConnectivitySettings,
    SliceTimingSettings,
    SmoothSettings,
    VoxelCorrelationSettings,
)

FORMAT = 1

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
