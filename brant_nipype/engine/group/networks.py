"""The included runs' network tables, each kind as one table."""

import re
from collections.abc import Sequence

from brant_nipype.engine.group.folder import GroupFolder
from brant_nipype.engine.group.members import Run
from brant_nipype.interfaces import ThresholdEstimation
from brant_nipype.interfaces.net.tables import StackTables
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.settings.networks import EdgeSettings, NetworkMetricsSettings

FOLDER = "networks"
_TABLE = re.compile(r"_net-[a-z]+(_desc-[^_]+)?_metrics\.tsv$")
_GLOBAL = "_net-global_"


def collect_networks(
    runs: Sequence[Run], options: NetworkMetricsSettings, folder: GroupFolder
) -> list[str]:
    """Returns notes."""
    notes = []
    for name in filter(_TABLE.search, dict.fromkeys(name for run in runs for name in run.files)):
        having = [run for run in runs if name in run.files]
        ids, paths = [run.unit for run in having], [run.files[name] for run in having]
        stem = f"{FOLDER}/{name.removesuffix('.tsv')}"
        folder.make(StackTables(participant_ids=ids), paths, table_file=stem)
        if _GLOBAL not in name:
            continue
        matrix = name.replace(_GLOBAL, "_").replace("_metrics.tsv", "_relmat.tsv")
        step = ThresholdEstimation(**options.part(EdgeSettings))
        step.inputs.participant_ids = ids
        table = stem.replace(_GLOBAL, "_net-thresholds_")
        folder.make(step, [run.files[matrix] for run in having], table_file=table)
        if len({read_sidecar(path)["NodeCount"] for path in paths}) > 1:
            notes.append(
                f"The networks in {stem}.tsv differ in n_nodes, which most measures depend on."
            )
    return notes
