"""The JSON file beside an image or table."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, split_extension, write_text
from brant_nipype.text import read_text


def sidecar_path(path: StrPath) -> Path:
    return Path(path).with_name(split_extension(path)[0] + ".json")


def companions(path: StrPath) -> list[Path]:
    """What a step may read beside a file, though it is not an input."""
    return [sidecar_path(path).with_suffix(ending) for ending in (".json", ".bval", ".bvec")]


def read_json(path: StrPath) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}. Correct that line.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: this must be a JSON object. Put its keys between {{ and }}.")
    return content


def write_json(path: StrPath, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def existing_sidecars(path: StrPath) -> tuple[Path, ...]:
    """One or none. A link to a file that has not been fetched counts, so that it is refused."""
    sidecar = sidecar_path(path)
    return (sidecar,) if sidecar.is_file() or sidecar.is_symlink() else ()


def read_sidecar(path: StrPath) -> dict[str, Any]:
    """The sidecar beside a file; empty if it has none."""
    return next(map(read_json, existing_sidecars(path)), {})
