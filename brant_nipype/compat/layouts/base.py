"""One of our files, and the ways in which BRANT writes its own."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.entities import join_entities
from brant_nipype.io.files import replacing, write_text
from brant_nipype.io.image_writer import write_frames
from brant_nipype.io.images import open_image
from brant_nipype.io.tables import MISSING, as_text, read_tsv_numbers, read_tsv_rows
from brant_nipype.state.outputs import Output

Export = tuple[str, Callable[[Path], None]]  # A name in BRANT's folder, and what writes it.


@dataclass(frozen=True)
class Source:
    """An output that is being exported."""

    output: Output
    facts: dict[str, Any]  # Its sidecar.
    subject: str  # BRANT's ID.
    rename: Callable[[str], str]  # The same from a participant_id.
    neighbors: Sequence["Source"] = field(
        repr=False, compare=False
    )  # All that are exported from its folder.

    @property
    def path(self) -> Path:
        return self.output.path

    @property
    def entities(self) -> dict[str, str]:
        return self.facts.get("Entities", {})

    @property
    def port(self) -> str:
        """Which of its step's outputs it is."""
        return self.facts.get("Output", "")

    @property
    def known_entities(self) -> dict[str, str]:
        """Its entities in the study, with those that its step gave it."""
        return {key: value for key, value in self.output.entities.items() if value} | self.entities

    def find_sibling(self, port: str = "", suffix: str = "", **entities: str) -> Path | None:
        """Return the file of the same run of its step that differs from it in just these."""
        wanted = {key: self.facts.get(key) for key in ("Step", "Sources", "Parameters")}
        wanted |= {key: value for key, value in (("Output", port), ("Suffix", suffix)) if value}
        for other in self.neighbors:
            has_entities = other.known_entities == self.known_entities | entities
            if has_entities and all(other.facts.get(key) == wanted[key] for key in wanted):
                return other.path
        return None

    def sibling(self, port: str = "", suffix: str = "", **entities: str) -> Path:
        """Return a sibling without which it cannot be exported."""
        if path := self.find_sibling(port, suffix, **entities):
            return path
        name = port or suffix or join_entities(entities)
        raise InputError(f"{self.path}: its {name} is not beside it. Run the step again.")


def safe_name(text: str) -> str:
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", text).lstrip(".") or "_"


def _text(value: Any) -> str:
    """Write a value as MATLAB does: five digits, NaN and Inf."""
    if not isinstance(value, str):
        return f"{value + 0:.5g}".replace("nan", "NaN").replace("inf", "Inf")
    text = as_text(value)
    return '"' + text.replace('"', '""') + '"' if re.search('[,"]', text) else text


def write_text_rows(rows: Iterable[Iterable[Any]], delimiter: str, target: Path) -> None:
    write_text(target, "".join(delimiter.join(map(_text, row)) + "\n" for row in rows))


def as_text_table(path: Path, delimiter: str = ",") -> Callable[[Path], None]:
    return lambda target: write_text_rows(read_tsv_numbers(path)[1].tolist(), delimiter, target)


def copy_image(path: Path, target: Path) -> None:
    image = open_image(path)
    n_frames, tr = image.n_frames if image.n_frames > 1 else None, float(image.header["pixdim"][4])
    write_frames(
        target, image.frames(), n_frames, image.grid, tr=tr if n_frames else None, **image.marks
    )


def copy_upright(path: Path, outside: float, target: Path) -> None:
    """Copy a map in RAS orientation, as BRANT writes them."""
    loaded: Any = nib.load(path)
    image = nib.as_closest_canonical(loaded)
    values = image.get_fdata(dtype=np.float32)
    made = nib.Nifti1Image(
        np.where(values == 0, np.float32(outside), values), image.affine, image.header
    )
    made.set_data_dtype(np.float32)
    with replacing(target) as partial_file:
        partial_file.write_bytes(made.to_bytes())


def read_records(path: Path) -> list[dict[str, str]]:
    header, *rows = read_tsv_rows(path)
    return [dict(zip(header, row, strict=True)) for row in rows]


def to_number(text: str) -> float:
    return np.nan if text == MISSING else float(text)
