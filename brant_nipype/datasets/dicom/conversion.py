"""Converting a DICOM folder or archive to NIfTI by series, and accounting for every file."""

import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.datasets.dicom.headers import Header, read_header, walk
from brant_nipype.datasets.dicom.timing import count_missing, settle_tr
from brant_nipype.errors import InputError
from brant_nipype.external.dcm2niix import convert_series
from brant_nipype.io.acquisition import is_json_number
from brant_nipype.io.archives import is_archive, unpack
from brant_nipype.io.images import Image, open_image
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import write_table

NOT_DICOM = "It is not DICOM, or it is damaged."


@dataclass(frozen=True)
class ConvertedImage:
    """A NIfTI image that was converted from a DICOM series.

    It is in the scratch folder, and lasts until the next is asked for.
    """

    name: str  # Distinct in the source, and safe as a file name.
    image: Image
    metadata: dict[str, Any]
    header: Header
    notes: Sequence[str]

    @property
    def gradient_files(self) -> list[Path]:
        """Return the image's .bval and .bvec files, where it has them."""
        paths = (self.image.path.with_suffix(extension) for extension in (".bval", ".bvec"))
        return list(filter(Path.is_file, paths))


def source_files(source: Path) -> list[Path]:
    return [source] if source.is_file() else [path for files in walk(source) for path in files]


class Converter:
    """Sort DICOM files into series, convert them, and record what is left out."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self._scratch = scratch
        self.left_out: dict[str, str] = {}  # The reason, by file.
        self.failures: dict[str, str] = {}  # The reason, by series.
        self._files = self._gather(source)
        self._series: dict[tuple[Any, ...], dict[str, Header]] = defaultdict(dict)
        for name, path in self._files.items():
            self._sort(name, read_header(path))
        if not self._series:
            raise InputError(f"{source}: it holds no DICOM image. Give the scanner's files.")

    @property
    def n_people(self) -> int:
        return len({key[0] for key in self._series})

    def _gather(self, source: Path) -> dict[str, Path]:
        files = {}
        for number, path in enumerate(source_files(source)):
            name = path.name if path == source else path.relative_to(source).as_posix()
            if not is_archive(path):
                files[name] = path
                continue
            members = unpack(path, self._scratch / f"archive{number}")
            files |= {f"{name}/{member}": copy for member, copy in members.items()}
        return files

    def _sort(self, name: str, header: Header | None) -> None:
        if not header:
            self.left_out[name] = NOT_DICOM
        elif not header.is_image:
            self.left_out[name] = "It holds no image."
        else:
            key = header.person, header.started, header.visit, header.series_number, header.series
            self._series[key][name] = header

    def convert(self) -> Iterator[ConvertedImage]:
        """Yield the converted images, in the order of acquisition."""
        names: set[str] = set()
        for key in sorted(self._series):
            headers = self._without_copies(self._series[key])
            first = next(iter(headers.values()))
            words = re.sub(r"[^A-Za-z0-9-]+", "_", first.description).strip("_")[:60]
            name = base = f"{first.series_number:03}_{words}".rstrip("_")
            while name in names:
                name = f"{base}_{len(names)}" if name == base else f"{name}a"
            names.add(name)
            yield from self._convert(name, headers, self._scratch / "series")
            shutil.rmtree(self._scratch / "series")

    def _without_copies(self, headers: Mapping[str, Header]) -> dict[str, Header]:
        originals: dict[Header, str] = {}
        for name, header in headers.items():
            if originals.setdefault(header, name) != name and header.instance:
                self.left_out[name] = f"It is a copy of {originals[header]}."
        return {name: header for name, header in headers.items() if name not in self.left_out}

    def _convert(
        self, name: str, headers: Mapping[str, Header], folder: Path
    ) -> Iterator[ConvertedImage]:
        """Convert one series with dcm2niix and yield its images, or record why it failed."""
        outcome = convert_series([self._files[file] for file in headers], folder)
        failure, images = outcome.failure, []
        if not failure and outcome.n_used < len(headers):
            failure = f"dcm2niix could use only {outcome.n_used} of its {len(headers)} files"
        try:
            images = [open_image(path) for path in outcome.images]
        except InputError:
            failure = "it is not a grey-scale volume"
        if failure:
            self.failures[name] = failure
            self.left_out |= dict.fromkeys(headers, f"Series {name} failed: {failure}.")
            return
        listed = list(headers.values())
        for image in images:
            metadata, notes = read_sidecar(image.path), list[str]()
            if image.n_frames > 1 and not image.path.with_suffix(".bval").exists():
                stated = metadata.get("RepetitionTime")
                tr, notes = settle_tr(stated if is_json_number(stated) else None, listed)
                metadata |= {"RepetitionTime": tr} if tr else {}
            if missing := count_missing(listed):
                notes.append(f"By their numbers, {missing} of its files are missing.")
            ending = image.path.stem.removeprefix("image")
            yield ConvertedImage(name + ending, image, metadata, listed[0], notes)

    def write_report(self, path: Path) -> None:
        write_table(path, ("file", "reason"), sorted(self.left_out.items()))
