"""Slices, taken in world space, so that how a file stores its voxels cannot mirror a picture."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.resampling import sample_within

AXES = {"sagittal": 0, "coronal": 1, "axial": 2}
Box = tuple[np.ndarray, np.ndarray]  # The lowest and the highest corner, in mm.
_DENSE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Tile:
    """A view in which each pixel shows one element, so that any map can be looked up in it."""

    title: str
    marks: tuple[str, str]
    elements: np.ndarray  # Each pixel's place in a flat frame; −1 for none.


@dataclass(frozen=True, eq=False)
class Plane:
    """A slice across one world axis. The subject's left, or back, is on the picture's left."""

    axis: int
    position: float
    box: Box

    @property
    def directions(self) -> list[int]:
        """The world's axes that run across and up the picture."""
        return [axis for axis in range(3) if axis != self.axis]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (right, top) = (corner[self.directions] for corner in self.box)
        return left, right, bottom, top

    @property
    def marks(self) -> tuple[str, str]:
        return ("L", "R") if self.axis else ("P", "A")

    @property
    def title(self) -> str:
        place = f"{'xyz'[self.axis]} = {round(self.position, 1) + 0:g}".replace("-", "−")
        is_sided = self.axis == 0 and self.box[0][0] < 0 < self.box[1][0] and self.position
        return f"{place} ({'L' if self.position < 0 else 'R'})" if is_sided else place

    def points(self, step: float) -> np.ndarray:
        """The centres of pixels of about `step` mm, from the top row down."""
        left, right, bottom, top = self.extent
        points = np.full((_count(top - bottom, step), _count(right - left, step), 3), self.position)
        points[..., self.directions[0]] = _centers(left, right, points.shape[1])
        points[..., self.directions[1]] = _centers(top, bottom, points.shape[0])[:, None]
        return points + 1e-4  # Halfway between two voxels goes the same way in every file.

    def sample(self, volume: np.ndarray, grid: Grid, step: float, order: int = 0) -> np.ndarray:
        if order == 1 and np.count_nonzero(grid.affine[:3, :3]) == 3:
            return self._blend_upright(volume, grid, self.points(step))
        return sample_within(volume, grid, self.points(step), order)

    def _blend_upright(self, volume: np.ndarray, grid: Grid, points: np.ndarray) -> np.ndarray:
        """One axis at a time, which is far quicker than pixel by pixel."""
        (across, up), stored_as = self.directions, np.abs(grid.affine[:3, :3]).argmax(axis=1)
        lines = {self.axis: points[0, :1], up: points[:, 0], across: points[0]}
        values = volume.transpose(stored_as[list(lines)])
        for axis, line in lines.items():
            index = (line[:, axis] - grid.affine[axis, 3]) / grid.affine[axis, stored_as[axis]]
            last = len(values) - 1
            low, share = np.divmod(index.clip(0, last), 1)
            below, above = (values[(low.astype(int) + n).clip(max=last)] for n in (0, 1))
            values = below + (above - below) * share[:, None, None].astype(np.float32)
            values[(index < -0.5) | (index > last + 0.5)] = 0
            values = np.moveaxis(values, 0, -1)
        return values[0]

    def voxels(self, grid: Grid, step: float) -> np.ndarray:
        """Each pixel's place in a flat frame; −1 beyond the image."""
        indices = move_points(np.linalg.inv(grid.affine), self.points(step)).round().astype(int)
        is_inside = ((indices >= 0) & (indices < grid.shape)).all(axis=-1)
        return np.where(is_inside, indices @ np.cumprod([1, *grid.shape[:2]]), -1)

    def tile(self, grid: Grid, step: float) -> Tile:
        return Tile(self.title, self.marks, self.voxels(grid, step))

    def sample_values(self, volume: np.ndarray, grid: Grid, step: float) -> np.ndarray:
        """Each voxel as it is; NaN for 0, and beyond the image."""
        values = self.sample(volume, grid, step)
        return np.where(values == 0, np.nan, values)


def gray_levels(volume: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Scale a volume to grey levels from 0 to 1.

    A few bright voxels, or any outside the mask, do not darken the rest.
    """
    some = (volume.ravel("K") if mask is None else volume[mask])[:: 1 + volume.size // 300_000]
    bright = some[some > some.mean()] if some.size else some
    top = np.quantile(bright, 0.995) if bright.size else volume.max()
    return (volume / (top if top > 0 else 1)).clip(0, 1)


def _count(length: float, step: float) -> int:
    return max(round(length / step), 1)


def _centers(first: float, last: float, count: int) -> np.ndarray:
    return first + (np.arange(count) + 0.5) * (last - first) / count


def box_around(mask: np.ndarray, grid: Grid, margin: float = 0.0) -> Box:
    """Return the bounding box of a mask's whole voxels, in mm; the grid's if it is empty.

    `margin` is a share of the longest side.
    """
    where = ndimage.find_objects(mask.view(np.uint8)) or [[slice(0, n) for n in grid.shape]]
    ends = [(part.start - 0.5, part.stop - 0.5) for part in where[0]]
    corners = grid.to_world(np.stack(np.meshgrid(*ends), axis=-1).reshape(-1, 3))
    pad = margin * np.ptp(corners, axis=0).max()
    return corners.min(axis=0) - pad, corners.max(axis=0) + pad


def even_positions(box: Box, axis: int, count: int) -> list[float]:
    """Return `count` evenly spaced slice positions inside a box, in mm."""
    low, high = box[0][axis], box[1][axis]
    decimals = 0 if high - low > 40 else 1
    return (low + (high - low) * np.linspace(0, 1, count + 2)[1:-1]).round(decimals).tolist()


def survey_planes(box: Box, n_axial: int, n_coronal: int, n_sagittal: int) -> list[Plane]:
    """Spread slices over a brain. Sagittal ones avoid the midline, which shows little of it."""
    width, middle = box[1][0] - box[0][0], (box[0][0] + box[1][0]) / 2
    decimals = 0 if width > 40 else 1
    sagittal = (round(middle + width * share, decimals) for share in (-0.05, 0.22)[:n_sagittal])
    positions = {
        2: even_positions(box, 2, n_axial),
        1: even_positions(box, 1, n_coronal),
        0: sagittal,
    }
    return [Plane(axis, float(at), box) for axis, on_axis in positions.items() for at in on_axis]


def cluster_peaks(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Label the clusters of what is not NaN; also return the largest ones' peak indices."""
    labels = ndimage.label(~np.isnan(values), np.ones((3, 3, 3)))[0]
    largest = np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[:count]
    boxes, peaks = ndimage.find_objects(labels), []
    for number in largest:
        heights = np.where(labels[boxes[number]] == number + 1, np.abs(values[boxes[number]]), -1)
        tops = np.argwhere(
            heights == heights.max()
        )  # All of a mask's voxels tie; take a central one.
        central = tops[np.linalg.norm(tops - tops.mean(axis=0), axis=1).argmin()]
        peaks.append(central + [part.start for part in boxes[number]])
    return labels, np.array(peaks, dtype=int).reshape(-1, 3)


def telling_positions(values: np.ndarray, grid: Grid, axis: int, count: int) -> list[float]:
    """Choose slice positions in mm: through the largest clusters, then over the other values."""
    is_shown = ~np.isnan(values)
    places = grid.to_world(np.argwhere(is_shown))[:, axis]
    chosen: list[float] = []
    if is_shown.mean() > _DENSE_SHARE:
        low, high = np.quantile(places, [0.02, 0.99])
        wanted = np.linspace(low, high, count) if count > 1 else [np.median(places)]
        return sorted({float(places[np.abs(places - at).argmin()]) for at in wanted})
    labels, peaks = cluster_peaks(values, 10 * count)
    numbers, half = labels[is_shown], np.abs(grid.affine[axis, :3]).max() / 2
    for peak in peaks:
        in_cluster = places[numbers == labels[tuple(peak)]]
        if len(chosen) < count and not any((np.abs(in_cluster - at) < half).any() for at in chosen):
            chosen.append(float(grid.to_world(peak)[axis]))
    while len(chosen) < count:
        away = np.abs(places[:, None] - chosen).min(axis=1)
        if not (is_far := away > 1.9 * half).any():
            break
        # The middle of what is left, by its bulk, and not its thin end.
        levels, sizes = np.unique(places[is_far].round(3), return_counts=True)
        gaps = np.abs(levels[:, None] - chosen).min(axis=1)
        chosen.append(float(levels[(gaps * np.sqrt(sizes)).argmax()]))
    return sorted(chosen)
