"""Whether each contrast's design can be made, before any file of results is read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.core.displacement import summarize_motion
from brant_nipype.core.statistics.sample import Row
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces.stat.group_test import plan_designs
from brant_nipype.io.entities import split_name
from brant_nipype.io.participants import SCAN_ENTITIES, SubjectTable, match_rows
from brant_nipype.notes import Code
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import Contrast
from brant_nipype.settings.quality import ExcludeSettings
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.state.jobs import Launch
from brant_nipype.state.samples import split_by_entities

_NAMED_LATER = ("cond", "desc")  # Entities that results have, and runs do not.


def contrast_inputs(settings: Settings, contrast: Contrast) -> dict[str, Any]:
    """Return GroupTest's parameters for a contrast, whose own win over those of [statistics]."""
    values = dict(settings.statistics) | dict(contrast)
    values["variance"] = contrast.variance or settings.statistics.variance
    return {name: values[name] for name in GroupTestSettings.model_fields}


def _with_quality(rows: Sequence[Row]) -> list[Row]:
    """Add stand-ins for the columns of `quality.tsv`, which has not been made yet."""
    motion = summarize_motion(np.zeros((3, 6)), np.zeros(3))
    columns = [*motion, "coverage", "overlap", "mean_tsnr", "poor_fit"]
    columns += [f"{tissue}_ml" for tissue in ("gm", "wm", "csf", "total")]
    noise = np.random.default_rng(0).random((len(rows), len(columns))).astype(str)
    stand_ins: list[Mapping[str, str]] = [dict(zip(columns, row, strict=True)) for row in noise]
    return [replace(r, values={**s, **r.values}) for r, s in zip(rows, stand_ins, strict=True)]


def check_designs(
    launch: Launch, runs: Sequence[tuple[str, str]], quality_file: Path | None = None
) -> None:
    """Raise `InputError` for a contrast whose design cannot be made from the tables.

    `runs` are pairs of a subject and a run's name. Of runs that are tested apart, those that most
    people have are checked.
    """
    if not launch.settings.contrasts:
        return
    statistics = launch.settings.statistics
    tables = [SubjectTable(launch.table_file, statistics.id_column)] if launch.table_file else []
    tables += [SubjectTable(quality_file)] if quality_file else []
    # Whoever is incomplete may be about to be excluded.
    is_lenient = not quality_file and launch.settings.exclude != ExcludeSettings()
    names = [f"{subject_id}_{run}" for subject_id, run in runs]
    for contrast in launch.settings.contrasts:
        if any(SCAN_ENTITIES.get(column) in _NAMED_LATER for column in contrast.columns):
            continue
        options = GroupTestSettings(**contrast_inputs(launch.settings, contrast))
        options = options.model_copy(update={"discard_incomplete": True} if is_lenient else {})
        with prefix_errors(f"In the contrast {contrast.name}"):
            commonest = max(
                split_by_entities(names, split_name, contrast.columns).values(), key=len
            )
            rows = match_rows(commonest, tables, options, _ignore)
            with prefix_errors(launch.table_file or "[statistics] has no table_file"):
                plan_designs(rows if quality_file else _with_quality(rows), options, _ignore)


def _ignore(text: str, code: Code) -> None:
    """Drop a note, which the test itself will give."""
