"""Choosing which of a subject's BOLD, T1w and diffusion scans a study processes."""

from dataclasses import replace
from pathlib import Path

from brant_nipype.datasets.scans import Scan, ScanKind, Subject
from brant_nipype.errors import InputError
from brant_nipype.io.diffusion import gradient_file
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings


def _gradients(scan: Scan, kind: str) -> Path:
    in_bids = None if scan.name else scan.nearest(f"[!.]*_dwi.{kind}", f"dwi.{kind}")
    return in_bids or gradient_file(scan.path, kind)


def with_modalities(subject: Subject, settings: Settings) -> Subject:
    """Return the subject with the runs that the study's measures need.

    A T1w or diffusion image joins its runs as one more. `mod` in their names keeps them apart from
    each other, and from every BOLD run.
    """
    runs, problems = list(subject.runs if settings.uses_bold else ()), subject.problems
    if "morphometry" in settings.measures and subject.t1w:
        t1w = subject.t1w[0]
        runs.append(replace(t1w, name=f"{t1w.prefix}_mod-T1w", kind=ScanKind.T1W))
    if "diffusion" in settings.measures:
        for scan in subject.dwi:
            try:
                tables = tuple(
                    (f"{kind}_file", _gradients(scan, kind)) for kind in ("bval", "bvec")
                )
                runs.append(
                    replace(
                        scan, name=f"{scan.prefix}_mod-dwi", kind=ScanKind.DWI, user_files=tables
                    )
                )
            except InputError as error:
                problems += (str(error),)
    notes = subject.notes
    for measure, scans, unused in (
        ("morphometry", subject.t1w, Code.T1W_UNUSED),
        ("diffusion", subject.dwi, Code.DWI_UNUSED),
    ):
        if measure in settings.measures and not scans:
            notes += (Note(f"It has no scan for {measure}.", Code.SCAN_MISSING),)
        elif scans and not (runs or problems):
            hint = f'To process its {scans[0].path.name}, add "{measure}" to measures.'
            notes += (Note(hint, unused),)
    return replace(subject, runs=tuple(runs), dwi=(), problems=problems, notes=notes)
