"""The rules that leave runs out of a group."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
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
                if _is_functional(row):
                    run_reasons.append(f"It has no {name}.")
            elif value > limit if side == "over" else value < limit:
                run_reasons.append(f"Its {name} of {value:.4g} is {side} {limit:g}.")
    if rules.overlap_sd:
        overlaps = _column(rows, "overlap")
        for members in _grouped(_text(row, "run_set") or row["run"] for row in rows):
            for index in members[low_outliers(overlaps[members], rules.overlap_sd)]:
                reasons[index].append(
                    f"Its overlap of {overlaps[index]:.3f} is over {rules.overlap_sd:g} SDs "
                    "below the mean."
                )
    if rules.poor_fits:
        for index in np.flatnonzero(_column(rows, "poor_fit") > 0):
            reasons[index].append("A registration was flagged.")
    for index, row in enumerate(rows):
        if unusable := _text(row, "unusable"):
            reasons[index] = [unusable]
        elif row.get("listed") is False:
            reasons[index].append("It is not included by subjects_file.")
    if rules.min_seconds:
        _add_too_short(rows, reasons, rules.min_seconds)
    return reasons


def _text(row: Row, name: str) -> str:
    return value if isinstance(value := row.get(name), str) else ""


def _is_functional(row: Row) -> bool:
    """Return whether it is no T1w or diffusion image. Those have no motion, time or rating."""
    return "mod-" not in row["run"]


def _grouped(keys: Iterable[Any]) -> list[np.ndarray]:
    """Return the places of each distinct key."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return list(map(np.array, places.values()))


def _add_too_short(rows: Sequence[Row], reasons: list[list[str]], least: float) -> None:
    """Exclude the runs that the other rules have left, where they are too short together."""
    seconds = _column(rows, "kept_seconds")
    sessions = ((row["participant_id"], _text(row, "combination") or row["run"]) for row in rows)
    for members in _grouped(sessions):
        left = [index for index in members if not reasons[index] and _is_functional(rows[index])]
        total = seconds[left].sum()
        if np.isnan(total):
            reason = "Its time is not known; set tr under [input]."
        else:
            reason = f"Its session keeps {total:g} s, which is under {least:g} s."
        for index in left if not total >= least - 1e-6 else ():
            reasons[index].append(reason)
