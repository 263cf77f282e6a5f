"""Reading the DICOM tags that sort files into series, and that check their conversion."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.io.archives import is_archive

_LAST_TAG = 0x0028_0010  # Rows. What follows is large, and not needed.
_TAGS = (
    "PatientID PatientName StudyInstanceUID StudyDate StudyTime SeriesInstanceUID SeriesNumber "
    "SeriesDescription ProtocolName SOPInstanceUID InstanceNumber ImagePositionPatient "
    "AcquisitionTime RepetitionTime EchoTime ImageType Rows"
)
_SAMPLED_FILES = 5
_SKIPPED = ("derivatives", "__MACOSX")


@dataclass(frozen=True)
class Header:
    person: str
    visit: str
    started: str  # The visit's date and time.
    series: str
    series_number: int
    description: str
    instance: str
    instance_number: int
    place: tuple[Any, ...]  # The same for one slice and echo in every volume.
    seconds: float | None  # Since midnight.
    tr: float | None
    is_image: bool


def _seconds(text: str) -> float | None:
    match = re.fullmatch(r"(\d\d):?(\d\d):?(\d\d(?:\.\d*)?)", text.strip())
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3]) if match else None


def read_header(path: Path) -> Header | None:
    """None if it is not DICOM."""
    from pydicom.filereader import read_partial
    from pydicom.tag import Tag

    def text(name: str) -> str:
        return str(tags.get(name) or "").strip()

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            start = file.read(132)
            # Older files have no preamble, and start with a tag of group 2 or 8.
            if start[128:] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):
                return None
            file.seek(0)
            wanted: list[Any] = list(map(Tag, _TAGS.split()))
            tags = read_partial(file, lambda tag, *_: tag > _LAST_TAG, None, True, wanted)
            position = [round(float(v), 1) for v in tags.get("ImagePositionPatient") or ()]
            return Header(
                text("PatientID") or text("PatientName"),
                text("StudyInstanceUID"),
                text("StudyDate") + text("StudyTime"),
                text("SeriesInstanceUID"),
                int(text("SeriesNumber") or 0),
                text("SeriesDescription") or text("ProtocolName"),
                text("SOPInstanceUID"),
                int(text("InstanceNumber") or 0),
                (*position, text("EchoTime"), text("ImageType")),
                _seconds(text("AcquisitionTime")),
                float(text("RepetitionTime") or 0) / 1000 or None,
                bool(tags.get("Rows")),
            )
    except Exception:  # A damaged file fails in many ways. The caller reports it.
        return None


def walk(folder: Path) -> Iterator[list[Path]]:
    """The files of each folder under this one. Links are followed, but each folder only once."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(n for n in folders if not n.startswith(".") and n not in _SKIPPED)
        yield [Path(parent, name) for name in sorted(names) if not name.startswith(".")]


def _samples(folder: Path) -> Iterator[tuple[Path, Header]]:
    """An image from each folder that has one among its first and last files."""
    for files in walk(folder):
        for path in dict.fromkeys((*files[:_SAMPLED_FILES], *files[-_SAMPLED_FILES:])):
            if (header := read_header(path)) and header.is_image:
                yield path, header
                break


def holds_dicom(folder: Path) -> bool:
    return any(_samples(folder))


def holds_archive(folder: Path) -> bool:
    return any(is_archive(path) for files in walk(folder) for path in files)


def is_one_visit(folder: Path, inner: Sequence[Path]) -> bool:
    """Whether the folders inside it are series, and not people.

    Some anonymisers give everyone the same identifiers, but people still repeat a series.
    """
    if any(map(is_archive, inner)):
        return False
    visits, homes = set(), dict[tuple[int, str], str]()
    for path, header in _samples(folder):
        if path.parent == folder:
            return True
        visits.add((header.person, header.visit))
        home = path.relative_to(folder).parts[0]
        repeated = homes.setdefault((header.series_number, header.description), home) != home
        if len(visits) > 1 or repeated:
            return False
    # A lone folder of series is more likely a study's first subject than a wrapper.
    return len(set(homes.values())) > 1
