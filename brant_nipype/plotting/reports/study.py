"""The study's page: its subjects, the group's results, and the methods."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from brant_nipype.notes import Note
from brant_nipype.plotting.reports.group import CORRECTIONS, Group
from brant_nipype.plotting.reports.methods.study import merge_methods, references
from brant_nipype.plotting.reports.page import write_page
from brant_nipype.plotting.reports.quality import COLUMNS, find_outliers
from brant_nipype.plotting.reports.records import Overview, RunOverview
from brant_nipype.plotting.reports.visual_check import Checked, write_visual_check
from brant_nipype.prose import listed


@dataclass(frozen=True)
class Member:
    subject_id: str
    status: str
    reason: str
    notes: str
    overview: Overview | None  # None if it has no page.


@dataclass(frozen=True)
class _Row:
    member: Member
    run: RunOverview
    outliers: set[str]
    exclusion: str | None  # Empty if the group has it; None if no group has judged it.

    @property
    def concern(self) -> str:
        if self.member.status in ("failed", "skipped"):
            return self.member.status
        if self.member.overview and self.member.overview.warnings:
            return "warning"
        return "outlier" if self.outliers else "excluded" if self.exclusion else ""


_CONCERNS = ("failed", "skipped", "warning", "outlier", "excluded", "")


def _rows(members: Sequence[Member], exclusions: Mapping[tuple[str, str], str]) -> list[_Row]:
    runs = [
        (member, run)
        for member in members
        for run in (member.overview and member.overview.runs) or [RunOverview("", {})]
    ]
    outliers = find_outliers([(run.name, run.quality) for _, run in runs])
    rows = [
        _Row(member, run, columns, exclusions.get((member.subject_id, run.name)))
        for (member, run), columns in zip(runs, outliers, strict=True)
    ]
    return sorted(rows, key=lambda row: (_CONCERNS.index(row.concern), -len(row.outliers)))


def _methods(members: Sequence[Member], group: Group | None) -> list[str]:
    tested = {name for (name, _), why in group.exclusions.items() if not why} if group else ()
    used = (m for m in members if m.status == "done" or m.subject_id in tested)
    done = [member.overview for member in used if member.overview]
    if not any(overview.methods for overview in done):
        return []
    subjects = "1 subject" if len(done) == 1 else f"{len(done)} subjects"
    versions = listed(sorted({version for overview in done for version in overview.versions}))
    opening = (
        f"The data of {subjects} were processed with brant-nipype {versions}, which implements "
        "the methods of BRANT (Xu et al., 2018) on Nipype (Gorgolewski et al., 2011)."
    )
    first = " ".join([opening, *merge_methods([overview.methods for overview in done])])
    return [first, " ".join(group.methods)] if group else [first]


def write_study_pages(
    paths: tuple[Path, Path],
    stamp: str,
    members: Sequence[Member],
    group: Group | None,
    warnings: Sequence[str],
    notes: Sequence[Note],
) -> None:
    """Write the study's page, and its visual check if any run has images."""
    (path, check), exclusions = paths, group.exclusions if group else {}
    rows, paragraphs = _rows(members, exclusions), _methods(members, group)
    filmed = [
        Checked(m.subject_id, run.name, run.film, m.overview.warnings, f"{m.subject_id}.html")
        for m in members
        if m.overview
        for run in m.overview.runs
        if run.film
    ]
    if filmed:
        write_visual_check(check, filmed, stamp)
    write_page(
        path,
        "study.html",
        ["tables.js", "viewer.js"],
        stamp,
        title=path.parent.name,
        counts=sorted(Counter(member.status for member in members).items()),
        rows=rows,
        concerns=_CONCERNS,
        columns=[c for c in COLUMNS if any(c.key in row.run.quality for row in rows)],
        has_verdicts=bool(exclusions),
        has_films=bool(filmed),
        group=group,
        corrections=CORRECTIONS,
        warnings=[*warnings, *(str(note) for note in notes if note.is_warning)],
        notes=[str(note) for note in notes if not note.is_warning],
        paragraphs=paragraphs,
        references=references(" ".join(paragraphs)),
    )
