"""The tile sizes and memory layout that suit each kind of OpenCL device."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tiling:
    """The sizes in which a kernel works through the correlation matrix."""

    tile: int  # Voxels along each side of one unit of work.
    rows: int  # Voxels in a panel of rows...
    columns: int  # ...and of columns. On a CPU, rows × columns correlations are in registers.
    width: int = 0  # Floats in a CPU vector; 0 for the GPU kernel.


# Each CPU shape fills all but a few registers with sums: 24 of 32, or 12 of 16.
TILINGS = {
    "avx512": Tiling(384, rows=12, columns=32, width=16),
    "avx2": Tiling(384, rows=4, columns=24, width=8),
    "neon": Tiling(384, rows=8, columns=12, width=4),
    "sse": Tiling(384, rows=4, columns=12, width=4),
    "gpu": Tiling(64, rows=64, columns=64),
    "gpu-small": Tiling(32, rows=32, columns=32),
}


def pack(vectors: np.ndarray, panel: int, n_padded: int) -> np.ndarray:
    """Repack voxels × rank as panels × rank × panel, zero-padded, to be read in order."""
    rank = vectors.shape[1]
    packed = np.zeros((n_padded // panel, rank, panel), dtype=np.float32)
    whole, rest = divmod(len(vectors), panel)
    packed[:whole] = vectors[: whole * panel].reshape(whole, panel, rank).transpose(0, 2, 1)
    if rest:
        packed[whole, :, :rest] = vectors[whole * panel :].T
    return packed
