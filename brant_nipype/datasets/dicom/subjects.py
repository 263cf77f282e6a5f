"""Making a subject from DICOM files: converted once, then sorted into T1w and BOLD."""

import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from importlib.metadata import version
from pathlib import Path

from brant_nipype.datasets.dicom.conversion import ConvertedImage, Converter, source_files
from brant_nipype.datasets.scans import Scan, Subject, run_name, t1w_name
from brant_nipype.errors import InputError
from brant_nipype.io.entities import to_label
from brant_nipype.io.files import locked
from brant_nipype.io.image_writer import copy_frames
from brant_nipype.io.records import digest, read_record, write_record
from brant_nipype.io.sidecars import sidecar_path, write_json
from brant_nipype.notes import Code, Note
from brant_nipype.settings.inputs import InputSettings

FOLDER = "sourcedata/dicom"
_REPORT = "unconverted.tsv"
_FEWEST_VOLUMES = 10
_T1W_WORDS = re.compile(r"(?<![a-z])t1|mp.?rage|spgr|bravo|tfl3d|tfe", re.IGNORECASE)
_NOT_BOLD_WORDS = re.compile(r"asl|dti|dwi|diff(?!e)|perf(?!o)|dsc|dce", re.IGNORECASE)


@dataclass(frozen=True)
class Series:
    name: str
    description: str
    visit: str  # A digest.
    n_frames: int
    kind: str  # "bold", "t1w", "echo" for one of several, "phase", or "".
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Inventory:
    signature: str  # Of the files that were converted.
    series: tuple[Series, ...]
    failures: dict[str, str]
    n_left_out: int


def _kind(converted: ConvertedImage) -> str:
    """Classify an image as "bold", "t1w", "phase" or "echo"; anything else is ""."""
    metadata, grid = converted.metadata, converted.image.grid
    types, guess = set(metadata.get("ImageType", ())), metadata.get("BidsGuess", ["", ""])
    words = f"{converted.header.description} {metadata.get('SequenceName', '')}"
    if types & {"PHASE", "REAL", "IMAGINARY"}:
        return "phase"
    if types & {"MOCO", "PROJECTION IMAGE", "DIFFUSION"} or converted.gradient_files:
        return ""
    if converted.image.n_frames >= _FEWEST_VOLUMES:
        if re.search(r"_e[0-9]+", converted.image.path.stem):
            return "echo"
        is_other = guess[0] in ("dwi", "perf", "fmap") or _NOT_BOLD_WORDS.search(words)
        return "" if is_other or "DERIVED" in types else "bold"
    is_fine = converted.image.n_frames == 1 and grid.spacing.max() <= 2 and min(grid.shape) >= 60
    if not is_fine or re.search("scout|locali[sz]er|survey|flair", words, re.IGNORECASE):
        return ""
    return "t1w" if guess[1].endswith("_T1w") or _T1W_WORDS.search(words) else ""


def _signature(source: Path) -> str:
    def state(path: Path) -> list[object]:
        status = path.stat() if path.exists() else path.lstat()
        return [path.name, status.st_size, status.st_mtime_ns]

    return digest([version("dcm2niix"), *map(state, source_files(source))])


class DicomStore:
    """A cache of converted DICOM series, kept in `root`.

    `earlier` is looked in first, and never written to.
    """

    def __init__(
        self, root: Path, earlier: Path | None = None, announce: Callable[[str], None] | None = None
    ) -> None:
        self._root, self._earlier, self._announce = root, earlier or root, announce

    def subject(
        self, label: str, sources: Sequence[Path], options: InputSettings, part: str = ""
    ) -> Subject:
        """Convert a subject's DICOM sources, and choose the scans among their series.

        `part` keeps apart what is converted for one subject in several calls.
        """
        found, notes, problems = list[tuple[Series, Scan]](), list[Note](), list[str]()
        for number, source in enumerate(sources, start=1):
            place = f"{FOLDER}/sub-{label}"
            if part or number > 1:
                place += f"_{part or number}"
            root, inventory = self._inventory(source, place)
            for series in inventory.series:
                path = root / place / f"{series.name}.nii.gz"
                found.append((series, Scan(root, path, (sidecar_path(path),), converted=True)))
            notes += [
                Note(f"Series {name} was not converted: {why}.", Code.DICOM_NOT_CONVERTED)
                for name, why in inventory.failures.items()
            ]
            if count := inventory.n_left_out:
                files = "1 file" if count == 1 else f"{count} files"
                text = f"{files} not converted; see {place}/{_REPORT}."
                notes.append(Note(text, Code.DICOM_NOT_CONVERTED))
            if inventory.failures and not inventory.series:
                causes = " ".join(map(str, notes))
                problems.append(f"{source}: no series could be converted. {causes}")
        return _choose(label, sources[0], found, options, notes, problems)

    def _inventory(self, source: Path, place: str) -> tuple[Path, Inventory]:
        signature = _signature(source)
        if inventory := _current(self._earlier / place, signature):
            return self._earlier, inventory
        with tempfile.TemporaryDirectory(prefix="brant-dicom-") as scratch:
            if self._announce:
                self._announce(f"Converting {source}")
            converter = Converter(source, Path(scratch))
            if converter.n_people > 1:
                raise InputError(
                    f"{source}: it holds the scans of {converter.n_people} people, by their "
                    "PatientID. Give each a folder of their own."
                )
            folder = self._root / place
            with locked(folder.with_name(f".{folder.name}.lock")):
                inventory = _current(folder, signature) or _convert(converter, folder, signature)
        return self._root, inventory


def _current(folder: Path, signature: str) -> Inventory | None:
    inventory = read_record(folder / "inventory.json", Inventory)
    if not inventory or inventory.signature != signature:
        return None
    names = (series.name + end for series in inventory.series for end in (".nii.gz", ".json"))
    return inventory if all((folder / name).is_file() for name in names) else None


def _convert(converter: Converter, folder: Path, signature: str) -> Inventory:
    shutil.rmtree(folder, ignore_errors=True)
    listed = []
    for converted in converter.convert():
        image, path = converted.image, folder / f"{converted.name}.nii.gz"
        copy_frames(image, range(image.n_frames), path, converted.metadata.get("RepetitionTime"))
        write_json(sidecar_path(path), converted.metadata)
        for table in converted.gradient_files:
            shutil.copyfile(table, folder / f"{converted.name}{table.suffix}")
        header, notes = converted.header, tuple(converted.notes)
        visit, kind = digest(header.visit), _kind(converted)
        listed.append(
            Series(converted.name, header.description, visit, image.n_frames, kind, notes)
        )
    converter.write_report(folder / _REPORT)
    inventory = Inventory(signature, tuple(listed), converter.failures, len(converter.left_out))
    write_record(folder / "inventory.json", inventory)
    return inventory


def _is_chosen(series: Series, kind: str, wildcard: str | None) -> bool:
    if not wildcard:
        return series.kind == kind
    fits = series.kind not in ("phase", "echo") and (series.n_frames > 2) == (kind == "bold")
    names = (series.name, series.description)
    return fits and any(fnmatchcase(name.lower(), wildcard.lower()) for name in names)


def _whole_runs(runs: Sequence[tuple[Series, Scan]]) -> Iterator[tuple[Series, Scan]]:
    """A run that was stopped and started again is less than half as long as its repeat."""
    for series, scan in runs:
        longest = max(s.n_frames for s, _ in runs if s.description == series.description)
        if 2 * series.n_frames >= longest:
            yield series, scan


def _task(series: Series, wildcard: str | None) -> str:
    if stated := re.search(r"task-([A-Za-z0-9]+)", series.description):
        return stated[1]
    if wildcard or re.search("rest|rs.?fmri", series.description, re.IGNORECASE):
        return "rest"
    return to_label(series.description)[:30] or "unknown"


def _choose(
    label: str,
    source: Path,
    found: Sequence[tuple[Series, Scan]],
    options: InputSettings,
    notes: list[Note],
    problems: list[str],
) -> Subject:
    runs = list(_whole_runs([p for p in found if _is_chosen(p[0], "bold", options.bold)]))
    heads = [pair for pair in found if _is_chosen(pair[0], "t1w", options.t1w)]
    bold, counts = [], Counter[str]()
    for series, scan in runs:
        counts[task := _task(series, options.bold)] += 1
        name = run_name(label, counts[task], task)
        bold.append(replace(scan, name=name))
        notes.append(Note(f"Series {series.name} is {Path(name).name}.", Code.DICOM_SERIES_NAMED))
    used = [series for series, _ in (*runs, *heads)]
    notes += [
        Note(note, Code.DICOM_IRREGULAR, f"Series {series.name}")
        for series in used
        for note in series.notes
    ]
    if unused := [series.name for series, _ in found if series not in used]:
        notes.append(Note(f"Series not used: {', '.join(unused)}.", Code.DICOM_SERIES_UNUSED))
    if (n_visits := len({series.visit for series in used})) > 1:
        text = f"Its {n_visits} visits are taken to be one person's."
        notes.append(Note(text, Code.DICOM_SEVERAL_VISITS))
    if echoes := [series.name for series, _ in found if series.kind == "echo"]:
        text = (
            f"{source}: series {echoes[0]} is multi-echo, which is not supported. Combine its "
            "echoes first."
        )
        if runs:
            notes.append(Note(text, Code.MULTI_ECHO))
        else:
            problems.append(text)
    elif options.bold and found and not runs:
        problems.append(
            f"{source}: no series matches '{options.bold}'. Choose bold under [input] from: "
            f"{', '.join(unused)}."
        )
    t1w = tuple(replace(scan, name=t1w_name(label), sidecars=()) for _, scan in heads)
    return Subject(label, t1w, tuple(bold), problems=tuple(problems), notes=tuple(notes))
