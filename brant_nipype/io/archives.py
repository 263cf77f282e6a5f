"""Unpacking tar and zip files. No name from inside one is ever used as a path."""

import lzma
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from brant_nipype.errors import InputError

_EXTENSIONS = (".tar.gz", ".tar.bz2", ".tar.xz", ".tgz", ".tar", ".zip")
# zipfile raises RuntimeError for a password, and gzip and bz2 raise OSError with no number.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)


def is_archive(path: Path) -> bool:
    """Return whether a path is a tar or zip file, by its extension."""
    return path.name.lower().endswith(_EXTENSIONS) and path.is_file()


def strip_archive_extension(name: str) -> str:
    """Return a name without its archive extension, such as `.tar.gz`."""
    return next((name[: -len(e)] for e in _EXTENSIONS if name.lower().endswith(e)), name)


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as packed:
            for entry in (entry for entry in packed.infolist() if not entry.is_dir()):
                yield entry.filename, packed.open(entry)
        return
    with tarfile.open(path) as bundle:
        for member in bundle:
            if member.isfile() and (content := bundle.extractfile(member)):
                yield member.name, content


def unpack(path: Path, folder: Path) -> dict[str, Path]:
    """Unpack into a new folder, under numbered names; return each path by its archived name."""
    files: dict[str, Path] = {}
    folder.mkdir(parents=True)
    try:
        for number, (name, content) in enumerate(_members(path)):
            files[name] = folder / str(number)
            with content, files[name].open("wb") as copy:
                shutil.copyfileobj(content, copy)
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"{path}: the archive cannot be read ({error}). Copy it again.") from None
    return files
