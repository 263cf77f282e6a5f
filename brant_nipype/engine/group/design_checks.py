"""Whether each contrast's design can be made, before any file of results is read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from brant_nipype.core.displacement import summarize_motion
from brant_nipype.core.statistics.sample import Row
from brant_nipype.engine.ledger import Launch
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces.stat.group_test import plan_designs
from brant_nipype.io.participants import SCAN_ENTITIES, SubjectTable, by_measure, match_rows
from brant_nipype.notes import Code
from brant_nipype.settings.quality import ExcludeSettings
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.workflows.group import contrast_inputs

_NAMED_LATER = ("cond", "desc")  # Entities that results have, and runs do not.


def _with_quality(rows: Sequence[Row]) -> list[Row]:
    """Stand-ins for the columns of `quality.tsv`, which has not been made yet."""
    motion = summarize_motion(np.zeros((3, 6)), np.zeros(3))
    columns = [*motion, "coverage", "overlap", "mean_tsnr", "poor_fit"]
    columns += [f"{tissue}_ml" for tissue in ("gm", "wm", "csf", "total")]
    noise = np.random.default_rng(0).random((len(rows), len(columns))).astype(str)
    stand_ins: list[Mapping[str, str]] = [dict(zip(columns, own, strict=True)) for own in noise]
    return [replace(r, values={**s, **r.values}) for r, s in zip(rows, stand_ins, strict=True)]


def check_designs(launch: Launch, runs: Sequence[str], quality_file: Path | None = None) -> None:
    """`runs` are BIDS names. Of runs that are tested apart, those that most have are checked."""
    if not launch.settings.contrasts:
        return
    statistics = launch.settings.statistics
    tables = [SubjectTable(launch.table_file, statistics.id_column)] if launch.table_file else []
    tables += [SubjectTable(quality_file)] if quality_file else []
    # Whoever is incomplete may be about to be excluded.
    is_lenient = not quality_file and launch.settings.exclude != ExcludeSettings()
    for contrast in launch.settings.contrasts:
        if any(SCAN_ENTITIES.get(column) in _NAMED_LATER for column in contrast.columns):
            continue
        options = GroupTestSettings(**contrast_inputs(launch.settings, contrast))
        options = options.model_copy(update={"discard_incomplete": True} if is_lenient else {})
        with prefix_errors(f"In the contrast {contrast.name}"):
            names = max(by_measure(runs, contrast.columns).values(), key=len)
            rows = match_rows(names, tables, options, _ignore)
            with prefix_errors(launch.table_file or "[statistics] has no table_file"):
                plan_designs(rows if quality_file else _with_quality(rows), options, _ignore)


def _ignore(note: str, code: Code) -> None:
    """The test itself will give it."""
