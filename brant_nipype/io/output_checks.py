"""Refusing a folder for results that cannot be written, or that holds other data."""

import os
from pathlib import Path

from brant_nipype.errors import InputError
from brant_nipype.io.derivatives import GENERATED_BY
from brant_nipype.io.sidecars import read_json


def check_writable(folder: Path, in_dir: Path) -> None:
    """Refuse a folder that cannot be written, or that would put files among the inputs."""
    real, real_input = folder.resolve(), in_dir.resolve()
    if real.is_relative_to(real_input) and real.relative_to(real_input).parts[:1] != (
        "derivatives",
    ):
        raise InputError(
            f"{folder}: this is inside the input dataset, which is never written to. "
            f"Choose a folder outside it, or under {in_dir / 'derivatives'}."
        )
    existing = next(path for path in (real, *real.parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(
            f"{folder}: {existing} is not a folder that you can write to. Choose another."
        )


def check_outside(place: Path, *folders: Path) -> None:
    """Refuse output folders inside a subject's folder that a list or a glob names."""
    for folder in (folder for folder in folders if folder.is_relative_to(place)):
        check_writable(folder, place)


def check_output_folder(out_dir: Path, in_dir: Path) -> None:
    """Refuse an output folder that fails `check_writable`, or that holds another dataset."""
    check_writable(out_dir, in_dir)
    description = out_dir / "dataset_description.json"
    if description.is_file() and GENERATED_BY["Name"] not in str(
        read_json(description).get("GeneratedBy")
    ):
        raise InputError(f"{out_dir}: it already holds another dataset. Choose a new folder.")
