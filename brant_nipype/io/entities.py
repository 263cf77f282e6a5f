"""BIDS names: reading their entities, and making labels for them."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from brant_nipype.io.files import StrPath, split_extension

ID = "participant_id"
# As pybids and its users call the entities.
LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "condition": "cond",
    "atlas": "seg",
}
_KEY = re.compile("[a-z]+")
_OF_A_RUN = ("ses", "task", "acq", "ce", "rec", "dir", "run")
# What BRANT and DPABI put around an identifier.
_AFFIXED = re.compile(
    r"(?:s\d*)?(?:(?:f?ALFF|ReHo|AM|STD|VAR)_(?:raw|m|z)_|(?:[gl]fcd|lrfcd|fcs)_(?:nor_)?|TSNR_"
    r"|[mz]?(?:f?ALFF|ReHo|VMHC|FC)Map_|ROICorrelation_(?:FisherZ_)?)(.+)|(.+?)(?:_corr_[rz](?:_network)?|_network|_ts)"
)


def split_name(text: str) -> dict[str, str]:
    """Split a BIDS name into its keys and values. A part without a hyphen has an empty value."""
    return {key: value for key, _, value in (part.partition("-") for part in text.split("_"))}


def entities_in(text: str) -> dict[str, str]:
    """Return those parts of any text that look like BIDS entities."""
    return {key: value for key, value in split_name(text).items() if value and _KEY.fullmatch(key)}


def entities_of(name: StrPath) -> dict[str, str]:
    """Return the entities in the name of a user's file."""
    return entities_in(split_extension(name)[0])


def bids_entities(name: StrPath) -> dict[str, str]:
    """Return every part before a BIDS name's suffix, with run 01 as run 1.

    Parts that are no entities count too, so that a stray file applies to no scan.
    """
    start, has_suffix, _ = split_extension(name)[0].rpartition("_")
    parts = split_name(start) if has_suffix else {}
    if parts.get("run", "").isdecimal():
        parts["run"] = str(int(parts["run"]))
    return parts


def plain_label(value: str) -> str:
    """Return an entity's value as it is compared: `01` is `1`, and `Rest` is `rest`."""
    return str(int(value)) if value.isdecimal() else value.casefold()


def plain_entities(entities: Mapping[str, str]) -> dict[str, str]:
    """Return entities as they are compared. A participant's label is kept exactly."""
    return {key: value if key == "sub" else plain_label(value) for key, value in entities.items()}


def inherited(candidates: Iterable[Path], name: StrPath) -> list[Path]:
    """Return those files of one folder that apply to a scan, from the most general on."""
    entities = bids_entities(name).items()
    fitting = (path for path in sorted(candidates) if bids_entities(path).items() <= entities)
    return sorted(fitting, key=lambda path: len(bids_entities(path)))


def bare_identifier(stem: str) -> str:
    """Remove what BRANT and DPABI put around an identifier in a file's name."""
    return (found[1] or found[2]) if (found := _AFFIXED.fullmatch(stem)) else stem


def to_label(name: str) -> str:
    """Make a BIDS label of a name. Letters of other scripts stay, since they tell people apart."""
    return "".join(filter(str.isalnum, name.removeprefix("sub-")))


def guess_names(paths: Sequence[StrPath]) -> list[tuple[str, str]]:
    """Guess each file's subject and run from its path."""
    names = [Path(path).name for path in paths]
    if all(subjects := [re.search(r"sub-[^_.]+", name) for name in names]):
        found = (entities_in(name.replace(".", "_")) for name in names)
        runs = (join_entities({k: v for k, v in e.items() if k in _OF_A_RUN}) for e in found)
        return [(subject[0], run) for subject, run in zip(subjects, runs, strict=True) if subject]
    if len(paths) == 1:
        return [(Path(paths[0]).parent.name, "")]
    places = [Path(path).relative_to(os.path.commonpath(paths)) for path in paths]
    ids = [p.parts[0] if len(p.parts) > 1 else split_extension(p)[0] for p in places]
    if len(set(ids)) == len(ids):
        return [(name, "") for name in ids]
    return [(name, "/".join(p.parts[1:])) for name, p in zip(ids, places, strict=True)]


def join_entities(entities: Mapping[str, str]) -> str:
    """Write entities as part of a BIDS name, in their order. This undoes `split_name`."""
    return "_".join(f"{key}-{value}" if value else key for key, value in entities.items())


def number_label(value: float) -> str:
    """Write 0.25 as 0p25, since a label has only letters and digits."""
    return np.format_float_positional(value, trim="-").replace(".", "p")


def entity_labels(names: Iterable[str]) -> dict[str, str]:
    """Give each name a distinct label of its letters and digits. Returns the names by label."""
    labels: dict[str, str] = {}
    taken = set()
    for name in names:
        label = "".join(filter(str.isalnum, name)).encode()[:36].decode(errors="ignore") or "X"
        while label.lower() in taken:
            label += "X"
        taken.add(label.lower())
        labels[label] = name
    return labels
