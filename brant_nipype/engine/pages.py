"""Keeping an output folder's HTML pages up to date. A page that fails fails no subject."""

import hashlib
import logging
import multiprocessing
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from brant_nipype.core.parallel import limited_threads
from brant_nipype.engine.ledger import GROUP, Ledger, Plan, start_of
from brant_nipype.engine.logs import say
from brant_nipype.engine.page_sources import naming_atlas, subject_files, template_of
from brant_nipype.engine.results import SubjectResult
from brant_nipype.engine.survey import Standing, assess, current_plans
from brant_nipype.errors import InputError
from brant_nipype.io.files import locked
from brant_nipype.io.machine import available_memory_gb, end_with_parent
from brant_nipype.io.receipts import BOOKS, receipt_path
from brant_nipype.io.records import read_record, write_record
from brant_nipype.io.tables import MISSING, read_tsv_rows
from brant_nipype.plotting.reports.records import Overview, make_stamp, read_stamp
from brant_nipype.settings import Settings

logger = logging.getLogger(__name__)

INDEX, VISUAL_CHECK = "index.html", "visual_check.html"
PAGE_GB = 0.6
_ACTIVE = ("queued", "running")


def stored_settings(ledger: Ledger) -> Settings:
    """There are none if no subject was ever usable."""
    path = ledger.out_dir / "settings.toml"
    return Settings.from_file(path) if path.is_file() else Settings()


def catch_up(ledger: Ledger, standings: Mapping[str, Standing]) -> None:
    """For the jobs that were lost, and so drew nothing."""
    index, table = ledger.out_dir / INDEX, ledger.out_dir / "status.tsv"
    if index.is_file() and table.stat().st_mtime_ns > index.stat().st_mtime_ns:
        with suppress(InputError):
            pages = Pages(ledger, stored_settings(ledger))
            failed = [unit for unit, own in standings.items() if own.result.status == "failed"]
            pages.update_subjects(failed, 1, standings)
            pages.update_study()


class Pages:
    def __init__(self, ledger: Ledger, settings: Settings, is_asked_for: bool = False) -> None:
        self._ledger, self._out_dir, self._settings = ledger, ledger.out_dir, settings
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
        self, units: Sequence[str], n_procs: int, known: Mapping[str, Standing] | None = None
    ) -> None:
        """Those that have ended. With reports turned off, a page that is out of date goes."""
        with self._forgiving():
            stale = []
            for plan in current_plans(self._ledger, (unit for unit in units if unit != GROUP)):
                standing = (known or {}).get(plan.unit) or assess(self._ledger, plan)
                stamp = self._stamp(plan, standing.result)
                if not (standing.is_active or self._is_current(plan.unit, stamp)):
                    stale.append((plan, standing.result, stamp))
            if self._is_on:
                self._draw_all(stale, n_procs)
            else:
                self._remove([f"{plan.unit}.html" for plan, *_ in stale])

    def _remove(self, names: Sequence[str]) -> None:
        for page in (self._out_dir / name for name in names if read_stamp(self._out_dir / name)):
            page.unlink()

    def _stamp(self, plan: Plan, result: SubjectResult) -> str:
        content = hashlib.sha256()
        for stage in plan.stages:
            with suppress(OSError):
                content.update(receipt_path(self._out_dir, plan.unit, stage).read_bytes())
        content.update(plan.analysis.encode() if plan.task else b"")
        attempt = plan.launch * (result.status == "failed")
        return make_stamp(
            [result.status, result.reason, result.notes, attempt, content.hexdigest()]
        )

    def _overview_file(self, unit: str) -> Path:
        return self._out_dir / BOOKS / unit / "overview.json"

    def _overview(self, unit: str) -> Overview | None:
        """None unless it belongs to the subject's page."""
        found = read_record(self._overview_file(unit), Overview)
        if not found or found.stamp != read_stamp(self._out_dir / f"{unit}.html"):
            return None
        names = (name for run in found.runs if run.film for name in run.film.files)
        return found if all((self._out_dir / name).is_file() for name in names) else None

    def _is_current(self, unit: str, stamp: str) -> bool:
        found = self._overview(unit)
        return bool(found and found.stamp == stamp and not (found.faults and self._is_asked_for))

    def _draw_all(self, stale: Sequence[tuple[Plan, SubjectResult, str]], n_procs: int) -> None:
        has_images = any(plan.subject and not plan.is_of_tables for plan, *_ in stale)
        is_light = len(stale) < 8 and not has_images
        n_workers = min(n_procs, len(stale), int(available_memory_gb() / PAGE_GB))
        if n_workers < 2 or is_light or sys.platform != "linux":
            for job in stale:
                self._draw(job)
            return
        template = template_of(self._settings) if has_images else None
        import_module("brant_nipype.plotting.reports.subject").preload(template)
        context = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(n_workers, context, end_with_parent) as pool:
            try:
                list(pool.map(self._draw, stale))
            finally:
                pool.shutdown(cancel_futures=True)

    def _draw(self, job: tuple[Plan, SubjectResult, str]) -> None:
        from brant_nipype.plotting.reports.subject import write_subject_page

        plan, result, stamp = job
        # A launch that waits for a cluster would otherwise draw what the job is still drawing.
        with locked(self._overview_file(plan.unit).with_suffix(".lock")), limited_threads(1):
            if not self._is_current(plan.unit, stamp):
                files = subject_files(self._ledger, plan, result, template_of(self._settings))
                overview = write_subject_page(files, self._out_dir, stamp)
                write_record(self._overview_file(plan.unit), overview)

    def update_study(self, only_if_settled: bool = False) -> None:
        """`only_if_settled` spares each job of a large study the reading of all the others."""
        with self._forgiving(), locked(self._out_dir / BOOKS / "pages.lock"):
            table = self._out_dir / "status.tsv"
            rows = read_tsv_rows(table)[1:] if table.is_file() else []
            rows = [["" if cell == MISSING else cell for cell in row] for row in rows]
            if only_if_settled and any(row[1] in _ACTIVE for row in rows):
                return
            overviews = {
                u: None if status in _ACTIVE else self._overview(u) for u, status, *_ in rows
            }
            plan = self._ledger.read_plan(GROUP)
            group = assess(self._ledger, plan).result if plan else None
            stamps = [own and [own.stamp, own.faults] for own in overviews.values()]
            stamp = make_stamp([rows, stamps, plan and plan.launch, group and group.status])
            has_films = any(run.film for own in overviews.values() if own for run in own.runs)
            names = [INDEX, *[VISUAL_CHECK] * has_films]
            if all(read_stamp(self._out_dir / name) == stamp for name in names):
                return
            self._remove([VISUAL_CHECK] * (not has_films) if self._is_on else [INDEX, VISUAL_CHECK])
            if self._is_on:
                with limited_threads(1):
                    self._draw_study(rows, overviews, plan, group, stamp)

    def _draw_study(
        self,
        rows: Sequence[Sequence[str]],
        overviews: Mapping[str, Overview | None],
        plan: Plan | None,
        outcome: SubjectResult | None,
        stamp: str,
    ) -> None:
        from brant_nipype.plotting.reports.group import GroupReader
        from brant_nipype.plotting.reports.study import Member, write_study_pages

        members = [Member(row[0], row[1], row[2], row[3], overviews[row[0]]) for row in rows]
        group, warnings, folder = None, list[str](), self._out_dir / GROUP
        if plan and outcome and outcome.status == "done":
            settings = Settings.from_file(folder / "settings.toml")
            atlas = partial(naming_atlas, settings, self._out_dir)
            group = GroupReader(
                folder, settings, template_of(settings), atlas, warnings.append
            ).read()
            started = start_of(plan.launch)
            later = [
                u for u, own in overviews.items() if own and start_of(own.latest_launch) > started
            ]
            if later:
                warnings.append(
                    f"The group's results are older than those of {len(later)} subjects, such as "
                    f"{later[0]}. Run the group stage again."
                )
        elif outcome:
            state = "has failed" if outcome.status == "failed" else f"is {outcome.status}"
            warnings.append(f"The group stage {state}. {outcome.reason}")
        notes = outcome.notes if outcome else ()
        pages = self._out_dir / INDEX, self._out_dir / VISUAL_CHECK
        write_study_pages(pages, stamp, members, group, warnings, notes)
