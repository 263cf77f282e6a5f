"""Keeping an output folder's HTML reports up to date. A report that fails fails no subject."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from brant_nipype.core.parallel import limited_threads
from brant_nipype.engine.logs import say
from brant_nipype.engine.status import ACTIVE, Status, get_status, outdated_group_note
from brant_nipype.engine.workers import call_in_workers
from brant_nipype.errors import InputError
from brant_nipype.io.atlases import AtlasImage, read_atlas
from brant_nipype.io.files import content_digest
from brant_nipype.io.locks import locked
from brant_nipype.io.machine import available_memory_gb
from brant_nipype.io.named_atlases import DEFAULT_ANATOMY, read_built_in
from brant_nipype.io.records import read_record, write_record
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.io.tables import MISSING, read_tsv_rows
from brant_nipype.notes import Code
from brant_nipype.plotting.reports.records import Overview, make_stamp, read_stamp
from brant_nipype.plotting.reports.sources import RunFiles, SubjectFiles, by_field
from brant_nipype.settings import Settings
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.jobs import GROUP, Plan, analysis_digest
from brant_nipype.state.store import JobStore
from brant_nipype.system import fork_context
from brant_nipype.workflows.connectivity import cached_atlas
from brant_nipype.workflows.pipeline import study_template

logger = logging.getLogger(__name__)

INDEX, VISUAL_CHECK = "index.html", "visual_check.html"
PAGE_GB = 0.6


def refresh_reports(store: JobStore, statuses: Mapping[str, Status]) -> None:
    """Draw the reports of jobs that were lost, and warn of a group that is out of date."""
    index, table = store.out_dir / INDEX, store.out_dir / "status.tsv"
    group_notes = statuses[GROUP].notes if GROUP in statuses else ()
    is_outdated = any(note.code == Code.GROUP_OUT_OF_DATE for note in group_notes)
    if index.is_file() and (is_outdated or table.stat().st_mtime_ns > index.stat().st_mtime_ns):
        with suppress(InputError):
            reports = ReportWriter(store, store.read_settings())
            failed = [name for name, status in statuses.items() if status.result.status == "failed"]
            reports.update_subjects(failed, 1, statuses)
            reports.update_study()


def _template_of(settings: Settings) -> TemplateFiles:
    """Find the study's template. A report goes without one that is no longer there."""
    with suppress(InputError):
        found = study_template(settings)
        if not found.template_file or Path(found.template_file).is_file():
            return found
    return TemplateFiles()


def _cluster_atlas(
    settings: Settings, out_dir: Path, space: str, in_mni: bool
) -> AtlasImage | None:
    """Read the atlas that named the clusters in this space, if there was one."""
    if not (atlas := settings.cluster_atlas):
        return read_built_in(DEFAULT_ANATOMY) if in_mni else None
    if in_mni or not atlas.needs_mni:
        atlas = cached_atlas(atlas, out_dir / "atlases", space)
        with suppress(InputError):
            return read_atlas(str(atlas.atlas_file), atlas.labels_file, uses_maps=True)
    return None


def _subject_stamp(plan: Plan, status: Status) -> str:
    result = status.result
    attempt = plan.launch if result.status == "failed" else ""
    return make_stamp([result.status, result.reason, result.notes, attempt, status.version])


class ReportWriter:
    """Draws each report whose stamp shows that it is out of date."""

    def __init__(self, store: JobStore, settings: Settings, is_asked_for: bool = False) -> None:
        self._store, self._out_dir, self._settings = store, store.out_dir, settings
        self._is_asked_for, self._is_on = is_asked_for, is_asked_for or settings.report.enabled

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._is_asked_for:
                raise
            logger.debug("A report could not be written.", exc_info=True)
            say(f"Warning: a report could not be written ({error}). `brant report` tries again.")

    def update_subjects(
        self, subject_ids: Sequence[str], n_procs: int, known: Mapping[str, Status] | None = None
    ) -> None:
        """Draw the reports of those that have ended. With reports off, delete outdated ones."""
        with self._forgiving():
            outdated = []
            for plan in self._store.read_plans(name for name in subject_ids if name != GROUP):
                status = (known or {}).get(plan.subject_id) or get_status(self._store, plan)
                if not (status.is_active or self._is_current(plan, status)):
                    outdated.append((plan, status))
            if self._is_on:
                self._draw_all(outdated, n_procs)
            else:
                self._remove([f"{plan.subject_id}.html" for plan, _ in outdated])

    def _remove(self, names: Sequence[str]) -> None:
        for page in (self._out_dir / name for name in names):
            if read_stamp(page):
                page.unlink()

    def _overview_file(self, subject_id: str) -> Path:
        return self._store.state_dir / subject_id / "overview.json"

    def _pictures_file(self, subject_id: str) -> Path:
        return self._store.state_dir / subject_id / "pictures.json"

    def _keeps_pictures(self, plan: Plan) -> bool:
        """Return whether a subject's images are about to be deleted."""
        return self._settings.keep != "all" and bool(plan.subject) and not plan.is_of_tables

    def _overview(self, subject_id: str) -> Overview | None:
        """Read a subject's overview; None unless it belongs to the report that is there."""
        found = read_record(self._overview_file(subject_id), Overview)
        if not found or found.stamp != read_stamp(self._out_dir / f"{subject_id}.html"):
            return None
        names = (name for run in found.runs if run.film for name in run.film.files)
        return found if all((self._out_dir / name).is_file() for name in names) else None

    def _is_current(self, plan: Plan, status: Status) -> bool:
        found = self._overview(plan.subject_id)
        if not found or (found.faults and self._is_asked_for):
            return False
        if (
            self._is_on
            and self._keeps_pictures(plan)
            and not self._pictures_file(plan.subject_id).is_file()
        ):
            return False
        return found.stamp == _subject_stamp(plan, status)

    def _draw_all(self, outdated: Sequence[tuple[Plan, Status]], n_procs: int) -> None:
        has_images = any(plan.subject and not plan.is_of_tables for plan, _ in outdated)
        is_light = len(outdated) < 8 and not has_images
        n_workers = min(n_procs, len(outdated), int(available_memory_gb() / PAGE_GB))
        if n_workers < 2 or is_light:
            for subject in outdated:
                self._draw(subject)
            return
        if fork_context():
            template = _template_of(self._settings) if has_images else None
            import_module("brant_nipype.plotting.reports.subject").preload(template)
        call_in_workers(self._draw, outdated, n_workers)

    def _draw(self, subject: tuple[Plan, Status]) -> None:
        from brant_nipype.plotting.reports.kept import KeptPictures, PictureSource
        from brant_nipype.plotting.reports.subject import write_subject_page

        plan, status = subject
        overview_file, result = self._overview_file(plan.subject_id), status.result
        # A launch that waits for a cluster would otherwise draw what the job is still drawing.
        with locked(overview_file.with_suffix(".lock")), limited_threads(1):
            if self._is_current(plan, status):
                return
            index = OutputIndex(self._store, plan)
            files = SubjectFiles(
                plan.subject_id,
                result.status,
                result.reason,
                status.notes,
                result.log.relative_to(self._out_dir).as_posix() if result.log else "",
                {k: by_field(v) for k, v in index.anatomies.items()} if plan.subject else {},
                [RunFiles.of(run) for run in index.runs],
                [RunFiles.of_combination(*item) for item in index.combined.items()],
                _template_of(self._settings),
                index.outputs,
                self._settings if plan.analysis == analysis_digest(self._settings) else None,
            )
            pictures_file = self._pictures_file(plan.subject_id)
            source = PictureSource(read_record(pictures_file, KeptPictures), self._out_dir)
            overview = write_subject_page(
                files, self._out_dir, _subject_stamp(plan, status), source
            )
            if not (self._keeps_pictures(plan) or any(o.is_deleted for o in index.outputs)):
                pictures_file.unlink(missing_ok=True)
            elif result.status != "failed" or not pictures_file.is_file():  # It may lack some runs.
                write_record(pictures_file, source.kept)
            write_record(overview_file, overview)

    def update_study(self, only_if_settled: bool = False) -> None:
        """Draw the study's report. `only_if_settled` leaves it to the last job of a launch."""
        with self._forgiving(), locked(self._store.state_dir / "pages.lock"):
            table = self._out_dir / "status.tsv"
            rows = read_tsv_rows(table)[1:] if table.is_file() else []
            rows = [["" if cell == MISSING else cell for cell in row] for row in rows]
            if only_if_settled and any(row[1] in ACTIVE for row in rows):
                return
            overviews = {
                name: None if status in ACTIVE else self._overview(name)
                for name, status, *_ in rows
            }
            plan = self._store.read_plan(GROUP)
            group = get_status(self._store, plan) if plan else None
            warnings = list(self._group_warnings(group)) if group else []
            stamps = [found and [found.stamp, found.faults] for found in overviews.values()]
            stamp = make_stamp([rows, stamps, warnings, group and self._group_version(group)])
            has_films = any(run.film for found in overviews.values() if found for run in found.runs)
            names = [INDEX, VISUAL_CHECK] if has_films else [INDEX]
            if all(read_stamp(self._out_dir / name) == stamp for name in names):
                return
            if not self._is_on:
                self._remove([INDEX, VISUAL_CHECK])
                return
            if not has_films:
                self._remove([VISUAL_CHECK])
            with limited_threads(1):
                self._draw_study(rows, overviews, plan, group, warnings, stamp)

    def _group_warnings(self, status: Status) -> Iterator[str]:
        result = status.result
        if result.status != "done":
            state = "has failed" if result.status == "failed" else f"is {result.status}"
            yield f"The group stage {state}. {result.reason}"
            return
        plans = (plan for plan in self._store.read_plans() if not plan.members)
        statuses = {plan.subject_id: get_status(self._store, plan) for plan in plans}
        if note := outdated_group_note(self._store, statuses):
            yield str(note)

    def _group_version(self, group: Status) -> list[object]:
        settings = self._out_dir / GROUP / "settings.toml"
        return [group.version, group.result.notes, settings.is_file() and content_digest(settings)]

    def _draw_study(
        self,
        rows: Sequence[Sequence[str]],
        overviews: Mapping[str, Overview | None],
        plan: Plan | None,
        status: Status | None,
        warnings: list[str],
        stamp: str,
    ) -> None:
        from brant_nipype.plotting.reports.group import GroupReader
        from brant_nipype.plotting.reports.study import Member, write_study_pages

        members = [Member(row[0], row[1], row[2], row[3], overviews[row[0]]) for row in rows]
        group = None
        if plan and status and status.result.status == "done":
            settings = Settings.from_file(self._out_dir / GROUP / "settings.toml")
            atlas = partial(_cluster_atlas, settings, self._out_dir)
            outputs = OutputIndex(self._store, plan).outputs
            reader = GroupReader(outputs, settings, _template_of(settings), atlas, warnings.append)
            group = reader.read()
        pages = self._out_dir / INDEX, self._out_dir / VISUAL_CHECK
        write_study_pages(pages, stamp, members, group, warnings, status.notes if status else ())
