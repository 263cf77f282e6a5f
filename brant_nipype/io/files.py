"""Files that appear whole or not at all."""

import filecmp
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from brant_nipype.errors import InputError

StrPath = str | os.PathLike[str]


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a temporary name to write to. It takes the place of `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text, leaving a file that already holds it untouched."""
    content = text.encode()
    if not (Path(path).is_file() and Path(path).read_bytes() == content):
        with replacing(path) as partial:
            partial.write_bytes(content)


def copy_file(source: StrPath, target: StrPath) -> None:
    """Copy a file, leaving an identical target untouched."""
    if not (Path(target).is_file() and filecmp.cmp(source, target, shallow=False)):
        with replacing(target) as partial:
            shutil.copyfile(source, partial)


def read_text(path: StrPath) -> str:
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from None


def split_extension(path: StrPath) -> tuple[str, str]:
    """A file's name and its extension, with `.nii.gz` as one extension."""
    name = Path(path).name
    suffix = Path(name.removesuffix(".gz")).suffix + (".gz" if name.endswith(".gz") else "")
    return name.removesuffix(suffix), suffix
