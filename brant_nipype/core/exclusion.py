"""The rules that leave runs out of a group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brant_nipype.core.quality import low_outliers
from brant_nipype.errors import InputError
from brant_nipype.settings.quality import ExcludeSettings

Row = Mapping[str, Any]


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    if not any(name in row for row in rows):
        raise InputError(f"no run has a value for {name}, which a rule needs. Drop that rule.")
    return np.array([v if isinstance(v := row.get(name), float) else np.nan for row in rows])


def reasons_to_exclude(rows: Sequence[Row], rules: ExcludeSettings) -> list[list[str]]:
    """Return, for each run, a sentence for each rule that it breaks."""
    reasons: list[list[str]] = [[] for _ in rows]
    limits = (
        ("max_translation", rules.max_translation, "over"),
        ("max_rotation", rules.max_rotation, "over"),
        (f"mean_fd_{rules.fd}", rules.max_mean_fd, "over"),
        ("coverage", rules.min_coverage, "under"),
        ("rating", rules.min_rating, "under"),
    )
    for name, limit, side in (rule for rule in limits if rule[1] is not None):
        for run_reasons, value, row in zip(reasons, _column(rows, name), rows, strict=True):
            if np.isnan(value):
                # A T1w or diffusion image has no motion, and no visual check.
                if "mod-" not in row["run"]:
                    run_reasons.append(f"It has no {name}.")
            elif value > limit if side == "over" else value < limit:
                run_reasons.append(f"Its {name} of {value:.4g} is {side} {limit:g}.")
    if rules.overlap_sd:
        overlaps, runs = _column(rows, "overlap"), np.array([row["run"] for row in rows])
        for members in (np.flatnonzero(runs == run) for run in set(runs)):
            for index in members[low_outliers(overlaps[members], rules.overlap_sd)]:
                reasons[index].append(
                    f"Its overlap of {overlaps[index]:.3f} is over {rules.overlap_sd:g} SDs "
                    "below the mean."
                )
    if rules.poor_fits:
        for index in np.flatnonzero(_column(rows, "poor_fit") > 0):
            reasons[index].append("A registration was flagged.")
    for run_reasons, row in zip(reasons, rows, strict=True):
        if row.get("listed") is False:
            run_reasons.append("It is not in subjects_file.")
    return reasons
