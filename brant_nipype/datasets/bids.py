"""Finding a raw BIDS dataset's runs."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from brant_nipype.datasets.fieldmaps import FIELDMAP_SUFFIXES
from brant_nipype.datasets.scans import Scan, Subject, unused_note
from brant_nipype.datasets.surfaces import with_surface_advice
from brant_nipype.errors import InputError
from brant_nipype.io.entities import inherited
from brant_nipype.io.files import split_extension
from brant_nipype.io.sidecars import read_json

_ANATOMIES = ("T1w", "T2w")


def subject_labels(root: Path) -> list[str]:
    if not root.is_dir():
        raise InputError(f"{root}: no such folder. Give the top folder of a BIDS dataset.")
    labels = sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir())
    if not labels:
        raise InputError(f"{root}: it has no sub-* folders. Give the top folder of a BIDS dataset.")
    return labels


def _index(root: Path, labels: Sequence[str]) -> list[Path]:
    """List these participants' images and sidecars, and the sidecars at the dataset's top.

    pybids would take most of a large study's planning time and memory to list the same files.
    """
    if (root / "dataset_description.json").is_file():
        read_json(root / "dataset_description.json")
    suffixes = "|".join([*_ANATOMIES, "bold", "sbref", "dwi", *FIELDMAP_SUFFIXES])
    wanted = re.compile(rf"(?!\.)(.*_)?({suffixes})\.(nii|nii\.gz|json)", re.DOTALL)
    files = list(root.glob("[!.]*.json"))
    for label in dict.fromkeys(labels):
        for folder, inner, names in os.walk(root / f"sub-{label}", followlinks=True):
            inner[:] = [name for name in inner if not name.startswith(".")]
            files += [Path(folder, name) for name in names if wanted.fullmatch(name)]
    return sorted(files)


def _suffix(path: Path) -> str:
    return split_extension(path)[0].rpartition("_")[2]


def _scans(root: Path, files: Sequence[Path]) -> Iterable[Scan]:
    """Yield a scan for each image, with the sidecars that it inherits."""
    sidecars = defaultdict(list)
    for path in (path for path in files if path.suffix == ".json"):
        sidecars[path.parent, _suffix(path)].append(path)
    for path in (path for path in files if path.suffix != ".json"):
        suffix = _suffix(path)
        folders = () if suffix in _ANATOMIES else reversed(path.parents)
        found = filter(None, (sidecars.get((folder, suffix)) for folder in folders))
        applicable = (sidecar for each in found for sidecar in inherited(each, path))
        yield Scan(root, path, tuple(applicable))


def find_subjects(root: Path, labels: Sequence[str], anatomy: str = "T1w") -> list[Subject]:
    """Index the dataset, once, and list each subject's magnitude images."""
    found, phases = defaultdict(list), defaultdict(list)
    for scan in _scans(root, _index(root, labels)):
        name, folder = scan.path.relative_to(root).parts[0], scan.path.parent.name
        if scan.entities.get("part", "mag") == "mag":
            found[name, folder, "" if folder == "fmap" else _suffix(scan.path)].append(scan)
        else:
            phases[name].append(scan.path)
    subjects = []
    for label in labels:
        name = f"sub-{label}"
        runs, reason = tuple(found[name, "func", "bold"]), "they are no magnitude images"
        subject = Subject(
            label,
            tuple(found[name, "anat", anatomy]),
            runs,
            notes=(unused_note(phases[name], reason),) if phases[name] else (),
            dwi=tuple(found[name, "dwi", "dwi"]),
            fieldmaps=tuple(found[name, "fmap", ""]),
            sbrefs=tuple(found[name, "func", "sbref"]),
        )
        functional = (p for top in (name, f"{name}/ses-*") for p in root.glob(f"{top}/func/sub-*"))
        subjects.append(with_surface_advice(subject, functional))
    return subjects
