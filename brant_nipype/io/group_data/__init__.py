"""Reading a group's maps, matrices or tables, for statistics."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from brant_nipype.errors import InputError
from brant_nipype.io.entities import ID
from brant_nipype.io.group_data.base import KEYS, Stack
from brant_nipype.io.group_data.maps import MapStack
from brant_nipype.io.group_data.matrices import MatrixStack
from brant_nipype.io.matlab import read_brant_network
from brant_nipype.io.matrices import read_square
from brant_nipype.settings.regions import is_image_name


def _is_matrix(path: str) -> bool:
    with suppress(InputError):
        if path.lower().endswith(".mat") and read_brant_network(path):
            return False
        names, matrix = read_square(path)
        return len(matrix) > 1 and not (names and names[0].lower() in (ID, *KEYS, "n_nodes"))
    return False


def open_stack(
    paths: Sequence[str],
    mask_file: str | None = None,
    own_masks: Sequence[str] = (),
    skip_zeros: bool = False,
    labels_file: str | None = None,
    mesh_files: Sequence[str] = (),
) -> Stack:
    """Open a group's files as the stack that suits them: of maps, matrices or tables."""
    for path, count in Counter(paths).items():
        if count > 1:
            raise InputError(f"{path}: it is given twice. Give each file once.")
    for path in paths:
        if is_image_name(path) != is_image_name(paths[0]):
            raise InputError(
                f"{path}: it is not of the kind of {paths[0]}. Give maps or tables alone."
            )
    if is_image_name(paths[0]):
        return MapStack(paths, mask_file, own_masks, skip_zeros, mesh_files)
    if any(map(_is_matrix, paths[:3])):
        return MatrixStack(paths, labels_file, mask_file)
    from brant_nipype.io.group_data.tables import TableStack  # pandas is slow to import.

    return TableStack(paths)
