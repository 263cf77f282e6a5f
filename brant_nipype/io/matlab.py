"""MATLAB's .mat files, as dictionaries, lists and arrays. Nothing in them is run."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, replacing

# BRANT's names for our network measures.
NETWORK_NAMES = {
    "assortativity": "assortative_mixing",
    "betweenness": "betweenness_centrality",
    "clustering": "clustering_coefficient",
    "path_length": "shortest_path_length",
    **{name: name for name in ("degree", "neighbor_degree", "transitivity", "vulnerability")},
    **{name: name for name in ("global_efficiency", "local_efficiency", "fault_tolerance")},
}
NETWORK_CELLS = {"intensity": "corr", "sparsity": "spar"}


def _plain(value: Any) -> Any:
    if hasattr(value, "_fieldnames"):
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if not name.startswith("__")}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return None  # A function handle or an object.
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return list(map(_plain, value)) if isinstance(value, list) else value


def read_mat(path: StrPath) -> dict[str, Any]:
    """Read a .mat file as plain Python values, without MATLAB's dimensions of length 1."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            return _plain(loadmat(path, appendmat=False, squeeze_me=True, struct_as_record=False))
    except NotImplementedError:
        raise InputError(f"{path}: this is version 7.3. Save it from MATLAB with -v7.") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except Exception:  # SciPy has many errors for a damaged file.
        raise InputError(
            f"{path}: this is no .mat file, or it is damaged. Copy it again."
        ) from None


def write_mat(path: StrPath, content: Mapping[str, Any]) -> None:
    """Write variables to a compressed .mat file."""
    from scipy.io import savemat

    with replacing(path) as partial, partial.open("wb") as file:
        savemat(file, content, do_compression=True)


def cell(items: list[Any]) -> np.ndarray:
    """Return items as an object array, which is saved as a MATLAB cell array."""
    made = np.empty(len(items), dtype=object)
    for place, item in enumerate(items):
        made[place] = item
    return made


def as_list(value: Any) -> list[Any]:
    """Return a value that was read as a list: empty for none, and of one item for a scalar."""
    return value if isinstance(value, list) else [] if value in (None, "") else [value]


def read_brant_network(path: StrPath) -> list[dict[str, Any]] | None:
    """Read the global measures of BRANT's `ID_network.mat` by threshold; None for any other."""
    content, rows = read_mat(path), []
    if not any(f"calc_rsts_{ending}" in content for ending in NETWORK_CELLS.values()):
        return None
    for kind, ending in NETWORK_CELLS.items():
        thresholds, results = (
            as_list(content.get(f"{n}")) for n in (f"thres_{ending}_use", f"calc_rsts_{ending}")
        )
        if results and len(thresholds) != len(results):
            raise InputError(f"{path}: it has no threshold for each result. Compute it again.")
        for threshold, measures in zip(thresholds, results, strict=False):
            row = {"threshold_type": kind, "threshold": f"{threshold:.10g}"}
            for name, measure in measures.items() if isinstance(measures, dict) else ():
                parts = measure.items() if isinstance(measure, dict) else ()
                numbers = {k: v for k, v in parts if isinstance(v, int | float) and k != "nodal"}
                row |= {name if key == "global" else key: repr(v) for key, v in numbers.items()}
            rows.append(row)
    return rows
