"""Estimates of a step's time, memory and threads, from the size of its input."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from brant_nipype.core.components.group_ica import dimensions_per_run
from brant_nipype.core.grid import Grid
from brant_nipype.io.images import Image, SurfaceImage
from brant_nipype.io.templates import standard_grid
from brant_nipype.settings.components import GroupICASettings
from brant_nipype.settings.networks import NetworkMetricsSettings
from brant_nipype.settings.statistics import Inference

INTERPRETER_GB = 0.3
_SECONDS_WORTH_A_THREAD = 10
_NANOSECOND = 1e-9
_COLUMNS = 10  # Of a usual design.
_STANDARD_VOXELS, _STANDARD_BRAIN_VOXELS = standard_grid().size, 71_000
# A raw T1w image, one that BiasCorrect has put on its grid, a raw run, or a run in standard space.
Input = Literal["t1w", "head", "run", "standard"]


@dataclass(frozen=True)
class DataSize:
    """The size of a step's main input."""

    n_voxels: int
    n_frames: int
    n_masked: int
    n_resampled: int = _STANDARD_VOXELS
    n_regions: int = 400
    n_matrices: int = 1
    n_scans: int = 100  # Of a group.
    is_surface: bool = False


# Assumed until a node's input exists.
USUAL_SIZES: dict[Input, DataSize] = {
    "t1w": DataSize(256 * 256 * 176, 1, 0),
    "head": DataSize(256 * 256 * 176, 1, 0),
    "run": DataSize(_STANDARD_VOXELS, 240, 0),
    "standard": DataSize(_STANDARD_VOXELS, 240, _STANDARD_BRAIN_VOXELS),
}


@dataclass(frozen=True)
class Extent:
    """All that the estimates need of an image's header."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    n_frames: int
    is_surface: bool = False

    @classmethod
    def of(cls, image: Image) -> "Extent":
        if isinstance(image, SurfaceImage):
            return cls(image.grid.shape, (1, 1, 1), image.n_frames, True)
        return cls(image.grid.shape, tuple(image.grid.spacing.tolist()), image.n_frames)

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, np.diag([*self.spacing, 1]))


def estimate_sizes(t1w: Extent | None, run: Extent | None, target: Grid) -> dict[Input, DataSize]:
    """Estimate each kind of input's size from the headers and the grid of the outputs."""
    sizes: dict[Input, DataSize] = dict.fromkeys(("t1w", "head"), DataSize(target.size, 1, 0))
    if t1w:
        spacing = t1w.grid.spacing
        finest = min(1, max(spacing * t1w.grid.shape) / 160)  # An animal's head is enlarged.
        at_1_mm = math.ceil(t1w.grid.size * spacing.prod() / max(spacing.min(), finest) ** 3)
        sizes = {"t1w": DataSize(t1w.grid.size, 1, 0), "head": DataSize(at_1_mm, 1, 0)}
    if run and run.is_surface:
        count = run.grid.size
        sizes["standard"] = DataSize(count, run.n_frames, count, count, is_surface=True)
        sizes["run"] = sizes["standard"]
    elif run:
        n_brain = min(math.ceil(_STANDARD_BRAIN_VOXELS * 27 / target.spacing.prod()), target.size)
        sizes["run"] = DataSize(run.grid.size, run.n_frames, 0, target.size)
        sizes["standard"] = DataSize(target.size, run.n_frames, n_brain, target.size)
    return sizes


@dataclass(frozen=True)
class Cost:
    """Time; peak memory, as a constant plus float32 copies of the data; and how threads pay off."""

    reads: Input = "standard"
    usual_seconds: float = 60  # On one core, at the usual size.
    fixed_gb: float = 0.0
    copies: float = 0.0  # Of the whole input.
    masked_copies: float = 0.0  # Of its masked voxels.
    standard_copies: float = 0.0  # Of as many frames on the standard grid.
    surface_copies: float = 0.0  # Of a CIFTI series, which cannot be read frame by frame.
    square_copies: float = 0.0  # Of a frames × frames matrix.
    max_threads: int = 1
    values_per_thread: float = 0.0  # A thread for this many input values; 0 for all it can use.
    pairwise: bool = False  # Time grows with the square of the voxels.

    def memory_gb(self, size: DataSize) -> float:
        values_per_frame = (
            (self.copies + self.surface_copies * size.is_surface) * size.n_voxels
            + self.masked_copies * size.n_masked
            + self.standard_copies * size.n_resampled
            + self.square_copies * size.n_frames
        )
        return INTERPRETER_GB + self.fixed_gb + 4 * values_per_frame * size.n_frames / 2**30

    def seconds(self, size: DataSize) -> float:
        usual = USUAL_SIZES[self.reads]
        voxels = (
            size.n_masked / usual.n_masked if usual.n_masked else size.n_voxels / usual.n_voxels
        )
        voxels = max(voxels, size.n_resampled / usual.n_resampled if self.standard_copies else 0)
        frames = size.n_frames / usual.n_frames
        return self.usual_seconds * max(voxels, 1) ** (1 + self.pairwise) * max(frames, 1)

    def threads(self, size: DataSize) -> int:
        if not self.values_per_thread:
            return self.max_threads
        return min(
            math.ceil(size.n_masked * size.n_frames / self.values_per_thread), self.max_threads
        )


@dataclass(frozen=True)
class NetworkCost(Cost):
    """The cost of network analysis, which follows from its options and the number of nodes."""

    options: NetworkMetricsSettings = field(default_factory=NetworkMetricsSettings)

    def memory_gb(self, size: DataSize) -> float:
        squares = 14 + 7 * self.threads(size) + (50 if self.options.graphml else 0)
        return super().memory_gb(size) + 8 * squares * size.n_regions**2 / 2**30

    def _work(self, size: DataSize) -> float:
        return size.n_matrices * network_seconds(self.options, size.n_regions)

    def seconds(self, size: DataSize) -> float:
        return self.usual_seconds + self._work(size)

    def threads(self, size: DataSize) -> int:
        return min(math.ceil(self._work(size) / _SECONDS_WORTH_A_THREAD), self.max_threads)


@dataclass(frozen=True)
class GroupCost(Cost):
    """The cost of a group test, which follows from the scans, elements and corrections."""

    options: Inference = field(default_factory=lambda: Inference(n_permutations=0))

    def memory_gb(self, size: DataSize) -> float:
        test_gb = contrast_memory_gb(size.n_scans, size.n_masked, self.threads(size))
        return super().memory_gb(size) + test_gb

    def seconds(self, size: DataSize) -> float:
        return self.usual_seconds + contrast_seconds(self.options, size.n_scans, size.n_masked)

    def threads(self, size: DataSize) -> int:
        return self.max_threads if self.options.n_permutations else 1


@dataclass(frozen=True)
class ICACost(Cost):
    """The cost of group ICA. Its time grows with the scans, and its memory does not."""

    options: GroupICASettings = field(default_factory=GroupICASettings)

    def memory_gb(self, size: DataSize) -> float:
        n_rows = dimensions_per_run(self.options.n_components)
        per_thread = 2.5 * size.n_frames + 4 * n_rows
        n_values = size.n_masked * (16 * n_rows + self.threads(size) * per_thread)
        return super().memory_gb(size) + 4 * n_values / 2**30

    def seconds(self, size: DataSize) -> float:
        count = self.options.n_components
        per_frame = 20 * size.n_voxels + 0.1 * size.n_masked * (size.n_frames + 20 * count)
        reading = size.n_scans * (size.n_frames * per_frame + 100 * count * size.n_voxels)
        unmixing = 200 * (self.options.n_restarts + 5) * size.n_masked * count * (4 + 0.1 * count)
        return self.usual_seconds + (reading + unmixing) * _NANOSECOND


def _measuring_ns(metrics: tuple[str, ...], n: int, density: float, weighted: bool) -> float:
    """Estimate one network's nanoseconds, rounded up from `benchmarks/networks.py`."""
    if weighted:
        each = {"path_length": 0.12, "hierarchy": 0.15 * density}
        each["local_efficiency"] = 0.15 * n * density**3
    else:
        each = {"path_length": 0.02 * density, "local_efficiency": 0.0005 * n * density}
    each |= {"synchronization": 0.2, "modularity": 1, "betweenness": 0.4, "vulnerability": 1.5}
    each["fault_tolerance"] = 0 if "vulnerability" in metrics else 1.5
    return 2e5 + 40 * n**2 * density + n**3 * sum(each.get(metric, 0) for metric in metrics)


def network_seconds(options: NetworkMetricsSettings, n_nodes: int) -> float:
    """Estimate a matrix's time on one core. An intensity is taken to keep half of the pairs."""
    total = 0.0 if options.null_model == "rewired" else 300 * n_nodes**2 * options.n_nulls
    for kind, value in options.thresholds:
        network = n_nodes, value if kind == "sparsity" else 0.5, options.weighted
        swapping = 8 * options.swaps_per_edge * n_nodes**2 * network[1]
        null = swapping + _measuring_ns(("path_length", *options.compared), *network)
        total += _measuring_ns(options.measured, *network) + options.n_nulls * null
    return total * _NANOSECOND


def contrast_seconds(options: Inference, n_scans: int, n_elements: int) -> float:
    """Estimate a test's time on one core, rounded up from `benchmarks/statistics_speed.py`."""
    per_shuffle = 0.06 * n_scans * _COLUMNS + (70 if "tfce" in options.corrections else 6)
    simulating = 150 * options.n_simulations if "monte_carlo" in options.corrections else 0
    nanoseconds = 500 * n_scans + 20_000 + options.n_permutations * per_shuffle + simulating
    return n_elements * nanoseconds * 1e-9


def contrast_memory_gb(n_scans: int, n_elements: int, n_threads: int) -> float:
    """Estimate a test's memory: the data in float32, in float64 too while small, and shuffles."""
    n_values = n_scans * n_elements
    return (
        0.3
        + (4 * n_values + 12 * min(n_values, 2**26) + 600 * n_elements * (1 + n_threads)) / 2**30
    )


@dataclass(frozen=True)
class Request:
    """What a job asks of a scheduler."""

    cpus: int
    memory_gb: float
    minutes: int
    gpu: bool = False

    def __str__(self) -> str:
        cpus = "1 CPU" if self.cpus == 1 else f"{self.cpus} CPUs"
        gpu = ", 1 GPU" if self.gpu else ""
        return f"{cpus}, {self.memory_gb:g} GiB, {self.minutes} min{gpu}"
