"""A group's maps as one 4D image, and the rows of a table that go with its volumes."""

from collections.abc import Sequence

import numpy as np

from brant_nipype.core.statistics.sample import Row
from brant_nipype.errors import InputError
from brant_nipype.io.entities import ID, entities_in, join_entities
from brant_nipype.io.group_data.maps import MapStack
from brant_nipype.io.images import Image, open_image, read_mask
from brant_nipype.io.participants import SCAN_ENTITIES, SubjectTable
from brant_nipype.settings.regions import is_image_name


class VolumeStack(MapStack):
    """A group's voxel maps as the volumes of one 4D image."""

    def __init__(
        self, image: Image, mask_file: str | None, skip_zeros: bool, mesh_files: Sequence[str]
    ) -> None:
        names = [
            f"volume {number + 1:0{len(str(image.n_frames))}}" for number in range(image.n_frames)
        ]
        super().__init__(names, mask_file, (), skip_zeros, mesh_files)
        self.image, self._grid, self.first_file = image, image.grid, str(image.path)
        self.is_float32 = bool(np.can_cast(image.header.get_data_dtype(), "f4"))

    def prepare(self, scans: Sequence[int]) -> None:
        """Settle the mask, and read the volumes in one pass, since gzip cannot seek."""
        if self._mask_file:
            mask = read_mask(self._mask_file, self._grid)
        else:
            mask, wanted = np.zeros(self._grid.shape, dtype=bool), set(scans)
            for scan, volume in enumerate(self.image.finite_volumes()):
                mask |= (volume != 0) & (scan in wanted)
        if not mask.any():
            raise InputError(f"{self.image.path}: its volumes are empty. Check it.")
        self._take(mask)
        self._values = self.image.read_series(mask)

    def read(self, scan: int) -> np.ndarray:
        values = self._values[scan].astype(np.float64)
        return np.where(self._skip_zeros & (values == 0), np.nan, values)


def open_as_volumes(
    paths: Sequence[str], mask_file: str | None, skip_zeros: bool, mesh_files: Sequence[str] = ()
) -> VolumeStack | None:
    """Open the files as a stack of volumes, if they are a single 4D image."""
    if len(paths) == 1 and is_image_name(paths[0]) and (image := open_image(paths[0])).n_frames > 1:
        return VolumeStack(image, mask_file, skip_zeros, mesh_files)
    return None


def rows_in_order(stack: VolumeStack, tables: Sequence[SubjectTable]) -> list[Row]:
    """Give each volume the first table's row of its number. The others add columns."""
    listed = tables[0].rows if tables else [{ID: name} for name in stack.names]
    if len(listed) != len(stack.names):
        raise InputError(
            f"{tables[0].path}: it has {len(listed)} rows, but {stack.image.path} has "
            f"{len(stack.names)} volumes. Give a row for each volume, in their order."
        )
    rows = []
    for index, (name, own) in enumerate(zip(stack.names, listed, strict=True)):
        entities, values = dict[str, str](), dict[str, str]()
        for column in (column for column in SCAN_ENTITIES if own.get(column)):
            entities |= entities_in(own[column]) or {SCAN_ENTITIES[column]: own[column]}
        for table in reversed(tables[1:]):
            found = table.find(own[ID], join_entities(entities))
            values |= found or dict.fromkeys(table.columns, "")
        rows.append(Row(name, own[ID], values | own, ((index, 1.0),)))
    return rows
