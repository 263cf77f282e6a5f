"""Standardised copies of every included subject's maps."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from brant_nipype.core.standardization import FEWEST_FOR_REGRESSION
from brant_nipype.engine.group.folder import GroupFolder
from brant_nipype.engine.group.means import shared_mask, zero_is_missing
from brant_nipype.engine.group.members import Run
from brant_nipype.errors import InputError
from brant_nipype.interfaces import Smooth, Standardize
from brant_nipype.io.derivatives import save_derivative
from brant_nipype.settings import Settings

FOLDER = "standardized"
_ENDING = re.compile(r"(_desc-[^_]+)?_boldmap\.nii\.gz$")


def _raw_maps(runs: Sequence[Run]) -> list[str]:
    """Those of measures that have m and z maps, and VMHC's Fisher z."""
    names = dict.fromkeys(name for run in runs for name in run.files)
    return [
        name
        for name in names
        if _ENDING.search(name)
        and "_fwhm-" not in name
        and (_ENDING.sub(r"_norm-m\g<0>", name) in names or "_stat-vmhcz_" in name)
    ]


def standardize_maps(runs: Sequence[Run], settings: Settings, folder: GroupFolder) -> list[str]:
    """Over the voxels that all of the runs have. Returns notes."""
    notes, methods = set(), settings.standardize.methods
    if not (methods and (names := _raw_maps(runs))):
        return []
    mask = shared_mask(runs, folder, FOLDER)
    for name in names:
        paths = [run.files[name] for run in runs if name in run.files]
        for method in methods:
            if "regression" in method and len(paths) < FEWEST_FOR_REGRESSION:
                notes.add(f"{method} is left out: it needs {FEWEST_FOR_REGRESSION} subjects.")
                continue
            with tempfile.TemporaryDirectory(dir=folder.scratch) as scratch:
                step = Standardize(in_files=paths, mask_file=mask, method=method, num_threads=1)
                step.inputs.skip_zeros = zero_is_missing(name)
                try:
                    made = step.run(cwd=scratch).outputs.out_files
                except InputError as error:  # Such as a Gaussian for counts that are mostly 0.
                    notes.add(f"{method} is left out for {error}")
                    continue
                _save(made, paths, folder)
                if settings.smooths:
                    smooth = Smooth(in_files=made, mask_file=mask, **dict(settings.smooth))
                    _save(smooth.run(cwd=scratch).outputs.out_files, paths, folder)
    return sorted(notes)


def _save(made: Sequence[str], sources: Sequence[Path], folder: GroupFolder) -> None:
    for path, source in zip(made, sources, strict=True):
        start, ending = source.name.partition("_stat-")[0], _ENDING.search(source.name)
        assert ending
        name = f"{{entities}}{ending[1] or ''}_boldmap"
        uris = folder.uris([source])
        folder.written.add(save_derivative(path, folder.path / FOLDER / start, name, uris))
