"""The query and the result of an edge-counting pass over all voxel pairs, on any device."""

from dataclasses import dataclass

import numpy as np

# As in BRANT, identical series weigh as r = 0.99, since their Fisher z is infinite.
IDENTICAL_ABOVE, IDENTICAL_AS = 0.99999, 0.99
# Pairs that are exactly the given distance apart are long, however their positions round.
_DISTANCE_SLACK_MM = 2e-4


@dataclass(frozen=True)
class EdgeQuery:
    """Count and weigh, for each voxel, the other voxels with r above each threshold."""

    thresholds: tuple[float, ...] = (0.5,)
    fisher: bool = False  # Weigh by atanh |r|, not |r|.
    negative: bool = False  # Also those with r below minus the threshold, separately.
    distance: float | None = None  # Separately for pairs nearer than this, and the rest.

    def __post_init__(self) -> None:
        # Kernels rely on this: padding has r = 0, and they stop at the first threshold not passed.
        if self.thresholds[0] < 0 or list(self.thresholds) != sorted(self.thresholds):
            raise ValueError("thresholds must ascend from 0 or more")

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """A voxel's totals: threshold × (positive, negative) × (short, long) × (count, weight)."""
        return len(self.thresholds), 1 + self.negative, 1 + (self.distance is not None), 2

    @property
    def long_from_squared(self) -> float:
        return 0.0 if self.distance is None else (self.distance - _DISTANCE_SLACK_MM) ** 2


@dataclass(frozen=True, eq=False)
class EdgeTotals:
    """Each voxel's edge counts and summed weights, in answer to an `EdgeQuery`."""

    values: np.ndarray  # `EdgeQuery.shape` × voxels.

    def counts(self, level: int, sign: str = "positive", reach: str = "all") -> np.ndarray:
        return self._select(level, sign, reach)[0]

    def weights(self, level: int, sign: str = "positive", reach: str = "all") -> np.ndarray:
        return self._select(level, sign, reach)[1]

    def _select(self, level: int, sign: str, reach: str) -> np.ndarray:
        signs = {"positive": [0], "negative": [1], "absolute": [0, 1]}[sign]
        by_reach = self.values[level, signs].sum(axis=0)
        return by_reach.sum(axis=0) if reach == "all" else by_reach[("short", "long").index(reach)]
