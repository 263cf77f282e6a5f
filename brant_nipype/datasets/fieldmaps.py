"""Matching a BIDS subject's field maps to its runs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from brant_nipype.datasets.scans import Scan, Subject
from brant_nipype.errors import InputError
from brant_nipype.io.fieldmaps import open_field_images, phase_encoding
from brant_nipype.io.files import split_extension
from brant_nipype.io.images import open_image
from brant_nipype.notes import Code, Note

_FORMS = (("fieldmap",), ("phasediff",), ("phase1", "phase2"))
_MAGNITUDES = ("magnitude", "magnitude1", "magnitude2")
FIELDMAP_SUFFIXES = (*(suffix for form in _FORMS for suffix in form), *_MAGNITUDES, "epi")

FieldMap = Mapping[str, Scan]  # By suffix.


def attach_fieldmaps(subject: Subject, images: Sequence[Scan]) -> Subject:
    """A map that cannot be used is no reason to lose the run, so it gets a note."""
    by_prefix: dict[str, dict[str, Scan]] = defaultdict(dict)
    for scan in images:
        by_prefix[scan.prefix][split_extension(scan.path)[0].rpartition("_")[2]] = scan
    runs, notes = [], []
    for run in subject.runs:
        try:
            runs.append(replace(run, fieldmap=_choose(run, list(by_prefix.values()))))
        except InputError as error:
            runs.append(run)
            text = f"Distortion is not corrected: {error}"
            notes.append(Note(text, Code.FIELDMAP_UNUSED, run.path.name))
    return replace(subject, runs=tuple(runs), notes=(*subject.notes, *notes))


def _listed(value: Any) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value]) if item]


def _is_meant_for(fieldmap: FieldMap, run: Scan, sources: Sequence[str]) -> bool:
    for metadata in (scan.read_metadata() for scan in fieldmap.values()):
        # By name alone: the path may start at the subject or be a URI, and may lack its .gz.
        targets = [
            PurePosixPath(t.replace("\\", "/")) for t in _listed(metadata.get("IntendedFor"))
        ]
        if split_extension(run.path)[0] in (split_extension(target)[0] for target in targets):
            return True
        session = next(iter(fieldmap.values())).entities.get("ses")
        identifiers = _listed(metadata.get("B0FieldIdentifier"))
        if set(identifiers) & set(sources) and session in (None, run.entities.get("ses")):
            return True
    return False


def _choose(run: Scan, fieldmaps: Sequence[FieldMap]) -> tuple[Scan, ...]:
    metadata = run.read_metadata()
    sources = _listed(metadata.get("B0FieldSource"))
    meant = [fieldmap for fieldmap in fieldmaps if _is_meant_for(fieldmap, run, sources)]
    if not meant:
        raise InputError("no field map names it. Add IntendedFor to the map's sidecar.")
    usable = [(f, form) for f in meant for form in _FORMS if all(suffix in f for suffix in form)]
    if not usable:
        raise InputError(
            "its field map is incomplete or a reversed EPI, which is not supported. "
            "A phase difference, two phases or a map in Hz is needed."
        )
    if len({id(fieldmap) for fieldmap, _ in usable}) > 1:
        raise InputError("several field maps name it. Keep it in the IntendedFor of only one.")
    fieldmap, form = usable[0]
    scans = [fieldmap[suffix] for suffix in form]
    if not (magnitudes := [fieldmap[suffix] for suffix in _MAGNITUDES if suffix in fieldmap]):
        raise InputError(f"{scans[0].path.name} has no magnitude image. Add it.")
    open_field_images(
        [s.path for s in scans], [s.read_metadata() for s in scans], magnitudes[0].path
    )
    phase_encoding(open_image(run.path), metadata)
    return (magnitudes[0], *scans)
