"""Finding the CIFTI runs of the Human Connectome Project's folders, Young Adult and Lifespan."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from brant_nipype.core.denoising.nuisance import TISSUE_COLUMNS
from brant_nipype.datasets.scans import Scan, Subject, natural_order, unused_note
from brant_nipype.datasets.surfaces import surface_scan
from brant_nipype.errors import InputError, NameClashError
from brant_nipype.io.entities import join_entities, to_label
from brant_nipype.notes import Code, Note

_RESULTS, _EXTENSION = "MNINonLinear/Results", ".dtseries.nii"
_VISIT = re.compile(r"(?P<label>.+)_(?P<visit>V\d+)_MR")  # Lifespan's HCD0008117_V1_MR.
_RUN = re.compile(
    r"([rt]?fMRI_|task-)?(?P<task>.+?)(?P<run>\d+[a-z]?)?(_(?P<acq>7T))?(_(?P<dir>LR|RL|AP|PA))?"
)
# What follows the run's name in a whole series, and not in a map that is made from one.
_VARIANT = re.compile(r"_Atlas(_[\d.]+mm)?(_MSMAll)?(_hp\d+(_clean(_rclean)?(_tclean)?)?)?")


@dataclass(frozen=True)
class _Series:
    path: Path

    @property
    def run(self) -> str:
        return self.path.parent.name

    @property
    def variant(self) -> str:
        return self.path.name.removeprefix(self.run).removesuffix(_EXTENSION)

    @property
    def is_rest(self) -> bool:
        return "rest" in self.run.lower()


def _series_of(folder: Path, wildcard: str | None) -> list[_Series]:
    paths = sorted(folder.glob(f"{_RESULTS}/*/[!.]*{_EXTENSION}"), key=natural_order)
    found = [_Series(path) for path in paths if path.name.startswith(path.parent.name)]
    if wildcard:
        name = wildcard.rpartition("/")[2]
        return [series for series in found if fnmatchcase(series.path.name, name)]
    return [series for series in found if _VARIANT.fullmatch(series.variant)]


def has_runs(folder: Path) -> bool:
    """Return whether a folder is a participant's in the HCP's layout, with a CIFTI run."""
    return any(folder.glob(f"{_RESULTS}/*/*{_EXTENSION}"))


def label_folders(folders: Sequence[Path]) -> dict[str, list[Path]]:
    """Return each participant's folder, or in Lifespan's layout that of each visit."""
    by_label, seen = defaultdict(list), dict[tuple[str, str], Path]()
    for folder in dict.fromkeys(folders):
        label, visit = _label_and_visit(folder)
        if (other := seen.setdefault((label, visit), folder)) != folder:
            raise NameClashError(f"{other} and {folder} would both be sub-{label}. Rename one.")
        by_label[label].append(folder)
    return by_label


def _label_and_visit(folder: Path) -> tuple[str, str]:
    found = _VISIT.fullmatch(folder.name)
    return (to_label(found["label"]), found["visit"]) if found else (to_label(folder.name), "")


def _preference(variant: str) -> tuple[bool, bool, bool, bool, int]:
    """The usual grid, MSMAll's registration and ICA-FIX's cleaning come first."""
    is_clean = "clean" in variant
    is_filtered = "_hp" in variant and not is_clean
    return "mm" in variant, "MSMAll" not in variant, not is_clean, is_filtered, -len(variant)


def find_subjects(
    root: Path, places: Mapping[str, Sequence[Path]], wildcard: str | None, labels: Sequence[str]
) -> list[Subject]:
    """Take one version of the resting runs, and one of the others, for the whole study."""
    series = {
        label: [each for folder in folders for each in _series_of(folder, wildcard)]
        for label, folders in places.items()
    }
    everyone = [each for found in series.values() for each in found]
    if wildcard and not everyone:
        raise InputError(f"{root}: '{wildcard}' matches no run. Correct bold under [input].")
    variants = {
        is_rest: min((s.variant for s in everyone if s.is_rest == is_rest), key=_preference)
        for is_rest in {each.is_rest for each in everyone}
    }
    return [
        replace(_subject(root, label, series[label], variants), source=str(places[label][0]))
        for label in labels
    ]


def _subject(
    root: Path, label: str, found: Sequence[_Series], variants: Mapping[bool, str]
) -> Subject:
    chosen, notes = [each for each in found if each.variant == variants[each.is_rest]], []
    if len(chosen) < len(found):
        used = " and ".join(dict.fromkeys(variant.lstrip("_") for variant in variants.values()))
        text = f"Of its runs' versions, the study takes {used}; bold under [input] chooses another."
        notes.append(Note(text, Code.SPACE_CHOSEN))
    if lost := [s.path for s in found if s.path.parent not in {c.path.parent for c in chosen}]:
        notes.append(unused_note(lost, "these runs lack the study's version"))
    # Multi-run ICA-FIX also saves the runs joined, in a folder without a direction.
    joined = [each for each in chosen if not _entities(each.run).get("dir")]
    if joined and len(joined) < len(chosen):
        notes.append(unused_note((s.path for s in joined), "they join runs that are there singly"))
        chosen = [each for each in chosen if each not in joined]
    return Subject(label, runs=tuple(_scan(root, label, s) for s in chosen), notes=tuple(notes))


def _entities(run: str) -> dict[str, str]:
    """Name rfMRI_REST1_LR task-rest_dir-LR_run-1."""
    found = _RUN.fullmatch(run)
    assert found
    entities = {key: found[key] for key in ("acq", "dir", "run") if found[key]}
    return {"task": to_label(found["task"]).lower(), **entities}


def _meshes(folder: Path, space: str, variant: str) -> tuple[Path, ...]:
    """Find the midthickness meshes that have the run's density and registration."""
    density = "59k" if "1.6mm" in variant else "32k"
    paths = folder.glob(f"{space}/fsaverage_LR{density}/*.[LR].midthickness*.surf.gii")
    fitting = sorted(path for path in paths if ("MSMAll" in path.name) == ("MSMAll" in variant))
    return tuple(fitting) if len(fitting) == 2 else ()


def _scan(root: Path, label: str, series: _Series) -> Scan:
    place, folder = series.path.parent, series.path.parents[3]
    visit = _label_and_visit(folder)[1]
    start = {"sub": label} | ({"ses": visit} if visit else {})
    name = join_entities(start | _entities(series.run))
    scan = surface_scan(
        root, [series.path], f"{join_entities(start).replace('_', '/')}/func/{name}"
    )
    signals = tuple(place / f"{series.run}_{tissue}.txt" for tissue in ("WM", "CSF"))
    motion = place / "Movement_Regressors.txt"
    has_motion = motion.is_file() or motion.is_symlink()
    has_signals = has_motion and all(map(Path.is_file, signals))
    assert scan.surface
    surface = replace(
        scan.surface,
        native_meshes=_meshes(folder, "T1w", series.variant),
        mni_meshes=_meshes(folder, "MNINonLinear", series.variant),
        signals=signals if has_signals else (),
    )
    return replace(
        scan,
        surface=surface,
        motion=motion if has_motion else None,
        tissue_columns=tuple(TISSUE_COLUMNS) if has_signals else (),
    )
