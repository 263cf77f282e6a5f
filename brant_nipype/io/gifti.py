"""Reading GIFTI files of one hemisphere: series, maps and labels."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates, Structure
from brant_nipype.errors import InputError
from brant_nipype.io.cifti import SurfaceData
from brant_nipype.io.meshes import hemisphere_of, standard_meshes


def read_gifti(path: Path, image: Any) -> tuple[SurfaceData, np.ndarray]:
    """Return what a GIFTI image describes, and its values as vertices × frames."""
    is_mesh = image.get_arrays_from_intent("pointset") or image.get_arrays_from_intent("triangle")
    columns = [np.atleast_1d(array.data) for array in image.darrays]
    if is_mesh or len({len(column) for column in columns}) != 1:
        raise InputError(
            f"{path}: it holds {'a mesh' if is_mesh else 'no table of values'}. Give a func.gii, "
            "shape.gii or label.gii file with a value for each vertex."
        )
    values = np.column_stack(columns)
    cortex = Structure(hemisphere_of(path, image), np.arange(len(values)), len(values))
    grid = Grayordinates([cortex], None, partial(standard_meshes, [cortex], path))
    labels = {
        label.key: (getattr(label, "label", "") or "").strip() for label in image.labeltable.labels
    }
    is_atlas = len(labels) > 1 or image.get_arrays_from_intent("label")
    tables = [labels] * values.shape[1] if is_atlas else []
    # TimeStep is left aside: FreeSurfer gives it in milliseconds, and Workbench in seconds.
    return SurfaceData(grid, values.shape[1], labels=tables), values
