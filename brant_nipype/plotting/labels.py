"""What a file's values are, in a word or two."""

import re
from collections.abc import Mapping
from typing import Any

from brant_nipype.io.entities import entities_of
from brant_nipype.io.files import StrPath
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.measures import LABELS
from brant_nipype.state.outputs import Output

_NAMES = {**LABELS, "tsnr": "tSNR"}
_NORMS = {"m": " / mean", "z": ", z-score"}


def name_of(entities: Mapping[str, Any]) -> str:
    """Return the label of a measure with these entities, or nothing if they name none."""
    stat = str(entities.get("stat", ""))
    return _NAMES.get(stat, stat) + _NORMS.get(str(entities.get("norm")), "") if stat else ""


def value_label(path: StrPath, header_text: str = "", otherwise: str = "Value") -> str:
    """Return what a file's values are, from its sidecar, its record or else its name."""
    facts = read_sidecar(path)
    if spm := re.match(r"SPM\{([TF])_", header_text):
        otherwise = "t" if spm[1] == "T" else "F"
    entities = facts.get("Entities") if isinstance(facts.get("Entities"), dict) else None
    stated = facts.get("Statistic") or facts.get("ValuesAre")
    entities = entities or (path.entities if isinstance(path, Output) else entities_of(path))
    return str(stated or name_of(entities) or otherwise)


def measure_label(column: str) -> str:
    words = column.replace("_", " ")
    return words[0].upper() + words[1:] if words.islower() else words
