"""Dataclasses kept as JSON, for the bookkeeping of an output folder."""

import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from brant_nipype.errors import InputError
from brant_nipype.io.files import write_text

Record = TypeVar("Record")

FORMAT = 2

_adapter: Any = cache(TypeAdapter)


def digest(value: Any) -> str:
    """Return a short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def write_record(path: Path, record: Any) -> None:
    """Write a dataclass as JSON. Its fields' names are the stored keys, so they are permanent."""
    content = {"format": FORMAT, **_adapter(type(record)).dump_python(record, mode="json")}
    write_text(path, json.dumps(content, ensure_ascii=False) + "\n")


def read_record(
    path: Path, kind: type[Record], upgrade: Callable[[dict[str, Any]], Any] | None = None
) -> Record | None:
    """Read a dataclass. None if it is absent or damaged, which means that its work is done again.

    `upgrade` converts the content of a format-1 file, for a kind of record that has changed since.
    """
    try:
        content = json.loads(path.read_bytes())
        if content["format"] <= FORMAT:
            if upgrade and content["format"] == 1:
                content = upgrade(content)
            return _adapter(kind).validate_python(content)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    raise InputError(f"{path}: a later release wrote this. Upgrade brant-nipype.")
