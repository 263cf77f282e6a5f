"""Finding a BIDS dataset's runs."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.errors import InputError, suggest
from brant_nipype.io.files import split_extension
from brant_nipype.io.sidecars import read_json


@dataclass(frozen=True)
class Scan:
    """An image of the dataset, and the sidecars that apply to it, most general first."""

    root: Path
    path: Path
    sidecars: tuple[Path, ...] = ()

    @property
    def entities(self) -> dict[str, str]:
        return _entities(self.path)

    @property
    def prefix(self) -> str:
        """Its place in the dataset without suffix or extension: `sub-01/func/sub-01_task-rest`."""
        name = split_extension(self.path)[0].rpartition("_")[0]
        return (self.path.parent.relative_to(self.root) / name).as_posix()

    @property
    def uri(self) -> str:
        return f"bids:raw:{self.path.relative_to(self.root).as_posix()}"

    def read_metadata(self) -> dict[str, Any]:
        return {key: value for path in self.sidecars for key, value in read_json(path).items()}


@dataclass(frozen=True)
class Subject:
    label: str
    t1w: tuple[Scan, ...]
    bold: tuple[Scan, ...]


def _entities(path: Path) -> dict[str, str]:
    pairs = (part.partition("-") for part in split_extension(path)[0].split("_")[:-1])
    return {key: str(int(v)) if key == "run" and v.isdecimal() else v for key, _, v in pairs}


def subject_labels(root: Path, wanted: Sequence[str] | None) -> list[str]:
    if not root.is_dir():
        raise InputError(f"{root}: no such folder. Give the top folder of a BIDS dataset.")
    labels = sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir())
    if not labels:
        raise InputError(f"{root}: it has no sub-* folders. Give the top folder of a BIDS dataset.")
    chosen = [label.removeprefix("sub-") for label in wanted or labels]
    for label in chosen:
        if label not in labels:
            raise InputError(f"{root}: it has no participant '{label}'. {suggest(label, labels)}")
    return sorted(set(chosen))


def _index(root: Path, labels: Sequence[str]) -> list[Path]:
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    # Sidecars are read later, one run at a time: pybids gives up on the whole dataset if one
    # of them is malformed or starts with a byte-order mark.
    chosen = {f"sub-{label}" for label in labels}
    # A pattern, because pybids takes a plain "sub-01" to mean "sub-010" too.
    others = [
        re.escape(path.name) for path in root.iterdir() if path.is_dir() and path.name not in chosen
    ]
    ignored = [re.compile(r"/\."), re.compile(f"^/({'|'.join(others) or '/'})(/|$)")]
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignored)
    if (root / "dataset_description.json").is_file():
        read_json(root / "dataset_description.json")
    layout = BIDSLayout(root, validate=False, indexer=indexer)
    files = layout.get(
        suffix=["T1w", "bold"], extension=[".nii", ".nii.gz", ".json"], return_type="file"
    )
    return sorted(map(Path, files))


def find_subjects(root: Path, labels: Sequence[str] | None = None) -> list[Subject]:
    """Index the dataset, once, and list each subject's magnitude T1w and BOLD images."""
    labels = subject_labels(root, labels)
    files = _index(root, labels)
    sidecars = defaultdict(list)
    for path in files:
        if path.name.endswith("bold.json"):
            sidecars[path.parent].append(path)

    scans = defaultdict(list)
    for path in files:
        entities = _entities(path)
        if path.suffix == ".json" or entities.get("part", "mag") != "mag":
            continue
        inherited = [
            sidecar
            for folder in reversed(path.parents)
            for sidecar in sorted(sidecars[folder], key=lambda s: len(_entities(s)))
            if _entities(sidecar).items() <= entities.items()
        ]
        suffix = split_extension(path)[0].rpartition("_")[2]
        scan = Scan(root, path, tuple(inherited) if suffix == "bold" else ())
        scans[path.relative_to(root).parts[0], path.parent.name, suffix].append(scan)
    return [
        Subject(
            label,
            tuple(scans[f"sub-{label}", "anat", "T1w"]),
            tuple(scans[f"sub-{label}", "func", "bold"]),
        )
        for label in labels
    ]
