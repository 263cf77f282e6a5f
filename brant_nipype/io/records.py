"""Dataclasses kept as JSON, for the bookkeeping of an output folder."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from brant_nipype.errors import InputError
from brant_nipype.io.sidecars import write_json

Record = TypeVar("Record")

FORMAT = 1

_adapter: Any = cache(TypeAdapter)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def write_record(path: Path, record: Any) -> None:
    write_json(path, {"format": FORMAT, **_adapter(type(record)).dump_python(record, mode="json")})


def read_record(path: Path, kind: type[Record]) -> Record | None:
    """None if it is absent or damaged, which means that its work is done again."""
    try:
        content = json.loads(path.read_bytes().replace(b'"bold": [', b'"runs": ['))
        if content["format"] <= FORMAT:
            return _adapter(kind).validate_python(content)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    raise InputError(f"{path}: a later release wrote this. Upgrade brant-nipype.")
