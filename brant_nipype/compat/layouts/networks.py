"""The .mat file of BRANT's NET module."""

from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.compat.layouts.base import Source, read_records, to_number
from brant_nipype.io.matlab import NETWORK_CELLS, NETWORK_NAMES, cell, write_mat


def write_network(source: Source, target: Path) -> None:
    nodal = read_records(source.sibling(net="nodal"))
    is_weighted, content = source.facts["Parameters"]["weighted"], {}
    names = {
        ("strength" if k == "degree" and is_weighted else k): v for k, v in NETWORK_NAMES.items()
    }
    for kind, ending in NETWORK_CELLS.items():
        results, levels = (
            [],
            [row for row in read_records(source.path) if row["threshold_type"] == kind],
        )
        for row in levels:
            nodes = [
                r
                for r in nodal
                if (r["threshold_type"], r["threshold"]) == (kind, row["threshold"])
            ]
            measures: dict[str, Any] = {
                theirs: {"global": to_number(row[ours])}
                for ours, theirs in names.items()
                if ours in row
            }
            for ours, theirs in names.items():
                if (column := ours.replace("global_", "nodal_")) in nodes[0] and theirs in measures:
                    measures[theirs]["nodal"] = np.array([[to_number(r[column])] for r in nodes])
            if "sigma" in row:
                measures["small_worldness"] = {
                    k: to_number(row[k]) for k in ("sigma", "lambda", "gamma")
                }
            results.append(measures)
        content[f"calc_rsts_{ending}"] = cell(results)
        content[f"thres_{ending}_use"] = np.array([float(row["threshold"]) for row in levels])
    write_mat(target, content)
