"""The JSON file beside an image or table."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, split_extension, write_text
from brant_nipype.text import read_text


def sidecar_path(path: StrPath) -> Path:
    """Return the path of a file's JSON sidecar, whether or not it exists."""
    return Path(path).with_name(split_extension(path)[0] + ".json")


def companions(path: StrPath) -> list[Path]:
    """List the files that a step may read beside a file, though they are not inputs."""
    return [sidecar_path(path).with_suffix(ending) for ending in (".json", ".bval", ".bvec")]


def read_json(path: StrPath) -> dict[str, Any]:
    """Read a JSON file, which must hold an object."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}. Correct that line.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: this must be a JSON object. Put its keys between {{ and }}.")
    return content


def write_json(path: StrPath, content: Mapping[str, Any]) -> None:
    """Write a mapping as indented JSON, in UTF-8."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def existing_sidecars(path: StrPath) -> tuple[Path, ...]:
    """Return a file's sidecar, as a tuple of one or none.

    A link to a file that has not been fetched counts, so that it is refused.
    """
    sidecar = sidecar_path(path)
    return (sidecar,) if sidecar.is_file() or sidecar.is_symlink() else ()


def read_sidecar(path: StrPath) -> dict[str, Any]:
    """Read the sidecar beside a file; empty if it has none."""
    return next(map(read_json, existing_sidecars(path)), {})
