"""Choosing which of a subject's BOLD, T1w and diffusion scans a study processes.

Whatever is found and not used gets a note with the reason.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from brant_nipype.datasets.echoes import join_echoes, name_without_echo
from brant_nipype.datasets.fieldmaps import attach_fieldmaps
from brant_nipype.datasets.run_files import attach_run_files
from brant_nipype.datasets.scans import Scan, ScanKind, Subject, natural_order, unused_note
from brant_nipype.datasets.selection import BOLD, DWI, FMAP, T1W, Selection, suffix_of
from brant_nipype.datasets.surfaces import settle_surface
from brant_nipype.errors import InputError
from brant_nipype.io.diffusion import gradient_file
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings


class _Choice:
    """The scans that have been left out so far, by the reason."""

    def __init__(self, settings: Settings) -> None:
        self.selection = Selection(settings.input.select, settings.input.ignore)
        self.unused: dict[str, list[Scan]] = defaultdict(list)

    def keep(self, scans: Sequence[Scan], suffix: str, only_suffixed: bool = False) -> list[Scan]:
        """Return the scans that the settings select, and remember the others."""
        kept = []
        for scan in scans:
            if reason := self.selection.why_not(scan, suffix, only_suffixed):
                self.unused[reason].append(scan)
            else:
                kept.append(scan)
        return kept

    def leave_out(self, scans: Sequence[Scan], reason: str) -> None:
        if scans:
            self.unused[reason] += scans

    @property
    def notes(self) -> list[Note]:
        return [unused_note((s.path for s in scans), why) for why, scans in self.unused.items()]


def choose_scans(found: Subject, settings: Settings, flags: Selection) -> Subject:
    """Return a subject with the runs that the settings select and the measures need.

    A T1w or diffusion image joins its runs as one more. `mod` in their names keeps them apart from
    each other, and from every BOLD run. A run that `flags` leave out is marked as deferred.
    """
    choice, measures = _Choice(settings), settings.measures
    bold = [_as_set(run, settings) for run in found.runs]
    bold, dwi = _runs_of(choice.keep(bold, BOLD), flags), choice.keep(found.dwi, DWI)
    t1w = choice.keep(found.t1w, T1W, only_suffixed=True)
    in_sessions = [scan for scan in t1w if not choice.selection.why_not(scan, T1W)]
    # An image of a session that is left out serves only if there is no other.
    t1w, spare = in_sessions or t1w, [scan for scan in t1w if scan not in in_sessions]
    choice.keep(spare if in_sessions else (), T1W)

    subject = replace(found, runs=tuple(bold if settings.uses_bold else ()), dwi=())
    subject = _with_fieldmaps(replace(subject, fieldmaps=(), sbrefs=()), found, settings, choice)
    runs = [_with_run_files(run, found.label, settings) for run in subject.runs]
    if "morphometry" in measures:
        firsts = {scan.session: scan for scan in reversed(in_sessions)}.values()
        runs += [_as_t1w_run(scan, t1w.index(scan)) for scan in in_sessions if scan in firsts]
    if "diffusion" in measures:
        runs += map(_as_diffusion_run, dwi)
    if settings.input.t1w_per == "session":
        runs = [_with_t1w_of_session(run, t1w) for run in runs]
    runs = [replace(run, is_deferred=bool(flags.why_not(run, suffix_of(run)))) for run in runs]

    needs_t1w = "anatomy" not in settings.skip and not all(r.space or r.surface for r in runs)
    needs_t1w &= not (settings.species.is_animal and "normalize" in settings.skip)
    sessions = {scan.session for scan in (*found.runs, *found.t1w, *found.dwi)} - {""}
    subject = replace(
        subject,
        runs=tuple(runs),
        t1w=tuple(t1w) if needs_t1w else (),
        sessions=tuple(sorted(sessions, key=natural_order)),
        unselected=tuple(_unselected_names(found, choice.selection, settings)),
    )
    if runs:
        choice.leave_out(() if settings.uses_bold else bold, "no measure reads BOLD runs")
        choice.leave_out(() if "diffusion" in measures else dwi, 'measures lacks "diffusion"')
        choice.leave_out(() if needs_t1w else t1w, "no run is registered to a T1w image")
    notes = [*choice.notes, *_lone_echo_notes(found, runs)]
    notes += _modality_notes(subject, t1w, dwi, settings)
    return replace(subject, notes=(*subject.notes, *notes))


def _runs_of(scans: Sequence[Scan], flags: Selection) -> list[Scan]:
    """Join echoes into runs. If the flags choose among a run's echoes, those make a run."""
    runs = []
    for run in join_echoes(scans):
        chosen = [echo for echo in run.echoes if not flags.why_not(echo, BOLD)]
        if len(chosen) < 2:  # One echo has a name of its own, so the whole run is only deferred.
            runs += [run, *chosen]
        else:
            runs += join_echoes(chosen)
    return runs


def _unselected_names(found: Subject, selection: Selection, settings: Settings) -> list[str]:
    runs = [_as_set(run, settings) for run in found.runs]
    runs += [_as_t1w_run(scan, 0) for scan in found.t1w]
    runs += [replace(scan, name=f"{scan.prefix}_mod-dwi", kind=ScanKind.DWI) for scan in found.dwi]
    left_out = [run for run in runs if selection.why_not(run, suffix_of(run))]
    # The run that echoes make is left out too, unless at least two of them are kept.
    kept = {run.run_name for run in join_echoes([run for run in runs if run not in left_out])}
    whole = [run for run in join_echoes(runs) if run.echoes and run.run_name not in kept]
    return [run.run_name for run in (*left_out, *whole)]


def _as_set(run: Scan, settings: Settings) -> Scan:
    """Apply what `[input]` says of every BOLD run."""
    space = run.space or settings.input.space or ""
    return replace(run, tr=settings.input.tr, space=space, realigned=run.realigned or bool(space))


def _with_fieldmaps(
    subject: Subject, found: Subject, settings: Settings, choice: _Choice
) -> Subject:
    fieldmaps = choice.keep(found.fieldmaps, FMAP)
    if not subject.runs:
        return subject
    if "fieldmap" in settings.skip or settings.species.is_animal or settings.input.space:
        choice.leave_out(fieldmaps, "distortion is not corrected with these settings")
        runs = (replace(run, fieldmap=(), pepolar=()) for run in subject.runs)
        return replace(subject, runs=tuple(runs))
    # A run that is merely not selected can still correct another. One that is ignored may be bad.
    ignoring = Selection(ignore=settings.input.ignore)
    others = [scan for scan in (*found.runs, *found.sbrefs) if not ignoring.why_not(scan, BOLD)]
    subject = attach_fieldmaps(subject, fieldmaps, others, settings.distortion.sources)
    used = {scan.prefix for run in subject.runs for scan in run.fieldmap}
    paired = {name_without_echo(scan) for run in subject.runs for scan in run.pepolar}
    unused = (s for s in fieldmaps if s.prefix not in used and name_without_echo(s) not in paired)
    choice.leave_out(list(unused), "they correct no run")
    return subject


def _lone_echo_notes(found: Subject, runs: Sequence[Scan]) -> list[Note]:
    """Note an echo that is the only one of its run, unless the settings left the others out."""
    alone = {run.path for run in join_echoes(found.runs) if "echo" in run.output_entities}
    text = "No other echo of this run was found, so it is taken as a single-echo run."
    lone = (run for run in runs if run.path in alone and not run.problem)
    return [Note(text, Code.MULTI_ECHO, run.path.name) for run in lone]


def _with_run_files(run: Scan, label: str, settings: Settings) -> Scan:
    try:
        if run.surface and not run.problem:
            run = settle_surface(run, label, settings)
        return attach_run_files(run, label, settings)
    except InputError as error:
        return replace(run, problem=run.problem or str(error))


def _as_t1w_run(scan: Scan, index: int) -> Scan:
    return replace(scan, name=f"{scan.prefix}_mod-T1w", kind=ScanKind.T1W, t1w_index=index)


def _gradients(scan: Scan, kind: str) -> Path:
    in_bids = None if scan.name else scan.nearest(f"[!.]*_dwi.{kind}", f"dwi.{kind}")
    return in_bids or gradient_file(scan.path, kind)


def _as_diffusion_run(scan: Scan) -> Scan:
    run = replace(scan, name=f"{scan.prefix}_mod-dwi", kind=ScanKind.DWI)
    try:
        tables = tuple((f"{kind}_file", _gradients(scan, kind)) for kind in ("bval", "bvec"))
    except InputError as error:
        return replace(run, problem=str(error))
    return replace(run, user_files=tables)


def _with_t1w_of_session(run: Scan, t1w: Sequence[Scan]) -> Scan:
    """Give a run the first T1w image of its session, or else the participant's first."""
    sessions = [scan.session for scan in t1w]
    return replace(run, t1w_index=sessions.index(run.session)) if run.session in sessions else run


def _modality_notes(
    subject: Subject, t1w: Sequence[Scan], dwi: Sequence[Scan], settings: Settings
) -> list[Note]:
    notes = []
    for measure, scans, unused in (
        ("morphometry", t1w, Code.T1W_UNUSED),
        ("diffusion", dwi, Code.DWI_UNUSED),
    ):
        if measure in settings.measures and not scans:
            notes.append(Note(f"It has no scan for {measure}.", Code.SCAN_MISSING))
        elif scans and not (subject.runs or subject.problems or subject.unselected):
            hint = f'To process its {scans[0].path.name}, add "{measure}" to measures.'
            notes.append(Note(hint, unused))
    imaged = [run for run in subject.runs if run.kind is not ScanKind.T1W and subject.t1w_of(run)]
    unused_t1w = [scan.path.name for scan in subject.t1w if scan not in subject.used_t1w]
    if len(subject.t1w) > 1 and (imaged or unused_t1w):
        if settings.input.t1w_per == "session":
            text = "Each run takes the first T1w image of its session, or else the very first."
        else:
            text = f"The first of {len(subject.t1w)} T1w images is used for every run."
        if unused_t1w:
            text += f" Not used: {', '.join(unused_t1w)}."
        if len({scan.session for scan in subject.t1w}) > 1 and settings.input.t1w_per != "session":
            text += ' For each session\'s own, set t1w_per = "session" under [input].'
        notes.append(Note(text, Code.SEVERAL_T1W))
    return notes
