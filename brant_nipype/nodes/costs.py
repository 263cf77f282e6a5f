"""What each step needs, from the size of its main input. `benchmarks/subject.py` checks it."""

import math
from dataclasses import dataclass

from brant_nipype import interfaces as steps
from brant_nipype.io.templates import standard_grid

INTERPRETER_GB = 0.3


@dataclass(frozen=True)
class DataSize:
    n_voxels: int
    n_frames: int
    n_masked: int


# Assumed until a node's input exists.
USUAL_SERIES = DataSize(standard_grid().size, n_frames=240, n_masked=70_000)
USUAL_VOLUME = DataSize(256 * 256 * 176, n_frames=1, n_masked=0)


@dataclass(frozen=True)
class Cost:
    """Peak memory as a constant plus float32 copies of the data, and how threads pay off."""

    fixed_gb: float = 0.0
    copies: float = 0.0  # Of the whole input.
    masked_copies: float = 0.0  # Of its masked voxels.
    standard_copies: float = 0.0  # Of as many frames on the standard grid.
    square_copies: float = 0.0  # Of a frames × frames matrix.
    max_threads: int = 1
    values_per_thread: float = 0.0  # A thread for this many input values; 0 for all it can use.
    usual: DataSize = USUAL_SERIES

    def memory_gb(self, size: DataSize) -> float:
        values_per_frame = (
            self.copies * size.n_voxels
            + self.masked_copies * size.n_masked
            + self.standard_copies * USUAL_SERIES.n_voxels
            + self.square_copies * size.n_frames
        )
        return INTERPRETER_GB + self.fixed_gb + 4 * values_per_frame * size.n_frames / 2**30

    def threads(self, size: DataSize) -> int:
        if not self.values_per_thread:
            return self.max_threads
        return min(
            math.ceil(size.n_masked * size.n_frames / self.values_per_thread), self.max_threads
        )


_EDGES = Cost(0.45, masked_copies=2.3, square_copies=16, max_threads=64, values_per_thread=5e5)
_FACTORS = Cost(0.15, masked_copies=2.3, square_copies=16, max_threads=4, values_per_thread=1e7)

COSTS: dict[type, Cost] = {
    steps.DropVolumes: Cost(0.05),
    steps.SliceTiming: Cost(0.05, copies=1.3, square_copies=24),
    steps.Realign: Cost(0.1, copies=2.2, max_threads=8),
    steps.BiasCorrect: Cost(0.3, copies=3.5, usual=USUAL_VOLUME),
    steps.BrainExtract: Cost(0.5, copies=5, max_threads=8, usual=USUAL_VOLUME),
    steps.Normalize: Cost(0.7, copies=3, max_threads=8, usual=USUAL_VOLUME),
    steps.Segment: Cost(0.3, copies=12, usual=USUAL_VOLUME),
    steps.Coregister: Cost(0.6, max_threads=4),
    steps.ResampleBOLD: Cost(0.2, copies=1.2, standard_copies=1.2, max_threads=8),
    steps.TissueMasks: Cost(0.4),
    steps.Denoise: Cost(
        0.05, masked_copies=2.3, square_copies=50, max_threads=4, values_per_thread=5e7
    ),
    steps.ALFF: Cost(0.05, masked_copies=1.2, max_threads=4, values_per_thread=2e7),
    steps.ReHo: Cost(0.2, masked_copies=2.2, max_threads=4, values_per_thread=2e7),
    steps.FCD: _EDGES,
    steps.DegreeCentrality: _EDGES,
    steps.EigenvectorCentrality: _FACTORS,
    steps.VoxelCorrelation: _FACTORS,
    steps.ROIConnectivity: Cost(0.1, masked_copies=1.5),
    steps.DrawROIs: Cost(0.1),
    steps.Smooth: Cost(0.1),
}


def cost_of(interface: object) -> Cost:
    """A step that is not listed is taken to hold three copies of its input, on one thread."""
    return next((COSTS[base] for base in type(interface).__mro__ if base in COSTS), Cost(copies=3))
