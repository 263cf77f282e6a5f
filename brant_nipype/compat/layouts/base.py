"""One of our files, and the ways in which BRANT writes its own."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.io.files import replacing, write_text
from brant_nipype.io.image_writer import write_frames
from brant_nipype.io.images import open_image
from brant_nipype.io.tables import MISSING, as_text, read_tsv_numbers, read_tsv_rows

Export = tuple[str, Callable[[Path], None]]  # A name in BRANT's folder, and what writes it.


@dataclass(frozen=True)
class Source:
    path: Path
    facts: dict[str, Any]  # Its sidecar.
    subject: str  # BRANT's ID.
    rename: Callable[[str], str]  # The same from a participant_id.

    @property
    def entities(self) -> dict[str, str]:
        return self.facts.get("Entities", {})

    def beside(self, old: str, new: str) -> Path:
        start, _, end = self.path.name.rpartition(old)
        return self.path.with_name(start + new + end)


def safe_name(text: str) -> str:
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", text).lstrip(".") or "_"


def _text(value: Any) -> str:
    """As MATLAB writes it: five digits, NaN and Inf."""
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
    """BRANT turns its maps to RAS."""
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
