"""The GUI's routes: the modules, a form for each step and for a study, and a run's results."""

from collections.abc import Callable
from pathlib import Path

from fastapi import HTTPException
from fastapi.responses import FileResponse, HTMLResponse, Response
from nicegui import app, ui

from brant_nipype._version import __version__
from brant_nipype.catalog.steps import MODULES, Entry, all_steps
from brant_nipype.gui.controls import Controls
from brant_nipype.gui.forms import Form, StepForm, StudyForm
from brant_nipype.gui.jobs import RunningCommand, RunningCommands
from brant_nipype.gui.widgets import Changed
from brant_nipype.plotting.reports.previews import preview_page

_STUDY = "From scanner files, BIDS or subject folders to maps, matrices and group statistics."
_SERVED = {".html": "text/html", ".png": "image/png", ".jpg": "image/jpeg", ".log": "text/plain"}
# A report gets an origin of its own, so that nothing in it can act as the user.
_APART = {
    "Content-Security-Policy": "sandbox allow-scripts allow-downloads",
    "Cache-Control": "no-store",
}


def _modules() -> dict[str, list[Entry]]:
    """Return the steps of each module that has any."""
    listed = {
        module: [entry for entry in all_steps() if entry.module == module] for module in MODULES
    }
    return {module: entries for module, entries in listed.items() if entries}


def _frame(current: Entry | None = None) -> None:
    """Draw the header bar, with a menu of steps for each module."""
    ui.colors(primary="#0b5cad")
    with ui.header().classes("items-center py-2 gap-x-5"):
        ui.link("brant-nipype", "/").classes("text-white text-lg no-underline font-medium")
        ui.button("Whole study", on_click=lambda: ui.navigate.to("/study")).props(
            "flat no-caps color=white"
        )
        for module, entries in _modules().items():
            look = "outline" if current and current.module == module else "flat"
            with (
                ui.button(module).props(f"{look} no-caps dense color=white").classes("px-2"),
                ui.menu(),
            ):
                for entry in entries:
                    ui.menu_item(
                        entry.name, lambda chosen=entry: ui.navigate.to(f"/step/{chosen.command}")
                    )


def _home() -> None:
    _frame()
    with ui.column().classes("max-w-7xl mx-auto w-full"):
        with ui.card().props("flat bordered").classes("w-full gap-0"):
            ui.link("Whole study", "/study").classes("text-xl no-underline")
            ui.label(_STUDY)
        with ui.element().classes("columns-1 md:columns-2 xl:columns-3 w-full"):
            for module, entries in _modules().items():
                with ui.card().props("flat bordered").classes("break-inside-avoid mb-4 gap-1"):
                    ui.label(module).classes("text-xl")
                    for entry in entries:
                        with ui.element().classes("text-gray-600"):
                            ui.link(entry.name, f"/step/{entry.command}").classes(
                                "no-underline font-medium mr-2"
                            )
                            ui.label(entry.summary.replace("`", "")).classes("inline text-xs")
        ui.label(f"Version {__version__}. Relative paths start from {Path.cwd()}.").classes(
            "text-xs text-gray-600"
        )


def _form_page(
    title: str,
    text: str,
    make: Callable[[Changed], Form],
    tabs: tuple[str, ...],
    controls: Controls,
) -> None:
    with ui.column().classes("max-w-7xl mx-auto w-full gap-2"):
        ui.label(title).classes("text-2xl")
        ui.label(text.replace("`", "")).classes("text-gray-700 mb-2")
        with ui.element().classes("grid lg:grid-cols-[3fr_2fr] gap-8 w-full items-start"):
            with ui.column().classes("gap-2 min-w-0"):
                form = make(controls.changed)
            beside = ui.column().classes("gap-2 min-w-0 lg:sticky top-20")
        results = ui.column().classes("w-full gap-1")
        with beside:
            controls.build(form, tabs, results)


def _results(job: RunningCommand | None, form: str, name: str) -> Response:
    """Serve a preview of a step's outputs, or a file from the job's output folder."""
    if not job:
        raise HTTPException(404)
    if result := job.results().get(form):
        lists = (v if isinstance(v, list) else [v] for v in result["outputs"].values())
        values = dict.fromkeys(v for listed in lists for v in listed if isinstance(v, str))
        paths = [Path(v) for v in values if v.startswith(f"{job.out_dir}/") and Path(v).is_file()]
        if paths or result["outputs"]:
            facts = [
                f"{k}: {v}" for k, v in result["outputs"].items() if isinstance(v, int | float)
            ]
            return HTMLResponse(
                preview_page(str(job.out_dir), paths, [*result["notes"], *facts]), headers=_APART
            )
    path = (job.out_dir / name.replace("\0", "")).resolve()
    if not (
        path.is_relative_to(job.out_dir.resolve()) and path.suffix in _SERVED and path.is_file()
    ):
        raise HTTPException(404)
    return FileResponse(path, media_type=_SERVED[path.suffix], headers=_APART)


def add_pages(jobs: RunningCommands, prefix: str) -> None:
    """Register the GUI's routes."""
    ui.page("/")(_home)

    @ui.page("/study", title="Whole study", response_timeout=30)
    def study() -> None:
        _frame()
        _form_page(
            "Whole study",
            _STUDY,
            StudyForm,
            ("Command", "study.toml", "Python"),
            Controls(jobs, prefix),
        )

    @ui.page("/step/{command}", response_timeout=30)
    def step(command: str) -> None:
        if not (entry := next((known for known in all_steps() if known.command == command), None)):
            raise HTTPException(404)
        ui.page_title(entry.name)
        _frame(entry)
        _form_page(
            entry.name,
            entry.description,
            lambda changed: StepForm(entry, changed),
            ("Command", "Python"),
            Controls(jobs, prefix),
        )

    @app.get("/results/{form}/{name:path}")
    def results(form: str, name: str) -> Response:
        return _results(jobs.by_form.get(form), form, name)
