"""Maps on one grid, or on one set of grayordinates."""

from collections.abc import Sequence

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates, with_mean_meshes
from brant_nipype.core.grid import to_volume
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.group_data.base import Stack
from brant_nipype.io.image_writer import image_name, write_frames
from brant_nipype.io.images import grid_of_all, open_image, open_volume, read_mask
from brant_nipype.io.masked import with_meshes

_TINY = np.finfo(np.float32).tiny


class MapStack(Stack):
    """A group's maps. The elements are the voxels or vertices of a mask."""

    first_file: str  # Once it has been prepared. It tells the maps' space.

    def __init__(
        self,
        paths: Sequence[str],
        mask_file: str | None,
        own_masks: Sequence[str],
        skip_zeros: bool,
        mesh_files: Sequence[str] = (),
    ) -> None:
        """Take the maps' paths, and in `own_masks` either one mask for each or none."""
        if own_masks and len(own_masks) != len(paths):
            raise InputError(
                f"{len(own_masks)} own_masks go with {len(paths)} maps. Give one each."
            )
        self.names, self._mask_file, self._scan_mask_files = paths, mask_file, own_masks
        self.zeros_count = not (skip_zeros or own_masks)  # Though they may mean "outside".
        self._skip_zeros, self._mesh_files = skip_zeros, mesh_files

    def prepare(self, scans: Sequence[int]) -> None:
        """Open the scans and settle the mask: the given one, or the union of theirs."""
        self._images = images = {scan: open_volume(self.names[scan]) for scan in scans}
        self.first_file = self.names[scans[0]]
        self._grid = grid = grid_of_all(list(images.values()))
        self.is_float32 = all(np.can_cast(i.header.get_data_dtype(), "f4") for i in images.values())
        if self._mask_file:
            mask = read_mask(self._mask_file, grid)
        else:
            mask = np.zeros(grid.shape, dtype=bool)
            for scan, image in images.items():
                if self._scan_mask_files:
                    mask |= self._read_scan_mask(scan)
                else:
                    mask |= image.read_finite() != 0
        if not mask.any():
            raise InputError(
                f"{self.names[scans[0]]}: it is empty, like all of the others. Check them."
            )
        self._take(mask)

    def _take(self, mask: np.ndarray) -> None:
        self._mask, self._voxels = mask, np.flatnonzero(mask.T)
        grid = self._grid = with_meshes(self._grid, self._mesh_files, self._mask_file)
        if isinstance(grid, Grayordinates) and not grid.has_own_meshes:
            self._grid = with_mean_meshes(grid, [open_image(p).grid for p in self._scan_mask_files])
        self.extension = image_name("", grid)
        self.noun = "grayordinates" if isinstance(grid, Grayordinates) else "voxels"
        self.layout = Layout(len(self._voxels), mask=mask, grid=self._grid)

    def _read_scan_mask(self, scan: int) -> np.ndarray:
        """Read the mask that goes with one scan."""
        return read_mask(self._scan_mask_files[scan], self._grid)

    def read(self, scan: int) -> np.ndarray:
        """Read one scan's masked voxels; NaN outside its own mask, and for skipped zeros."""
        (values,) = self._images[scan].frames(voxels=self._voxels)
        values = values.astype(np.float64)
        if self._scan_mask_files:
            values[~self._read_scan_mask(scan).ravel("F")[self._voxels]] = np.nan
        if self._skip_zeros:
            values[values == 0] = np.nan
        return values

    def write(self, path: StrPath, values: np.ndarray, outside: float = 0, mark: str = "") -> None:
        values = np.where(np.isfinite(values), values, outside)
        if outside:  # A p of 0 would look like no value.
            values = np.maximum(values, _TINY)
        dtype = np.int32 if values.dtype.kind == "i" else np.float32
        volume = to_volume(values, self._mask, outside)
        write_frames(path, [volume], None, self._grid, dtype=dtype, description=mark)
