"""The controls beside every form: run, save, load, and the equivalent command and script."""

from contextlib import suppress
from pathlib import Path

from nicegui import ui

from brant_nipype.errors import InputError
from brant_nipype.gui.chooser import choose
from brant_nipype.gui.forms import Filled, Form, values_of
from brant_nipype.gui.jobs import RunningCommand, RunningCommands
from brant_nipype.io.files import write_text

_ENDINGS = {0: "Done", 1: "Something failed", 2: "Not started"}
_CODE = "whitespace-pre-wrap break-all font-mono text-xs w-full"


class Controls:
    def __init__(self, jobs: RunningCommands, prefix: str) -> None:
        self._jobs, self._prefix = jobs, prefix
        self._shown: RunningCommand | None = None
        self._is_stale = True
        self._codes: dict[str, ui.label] = {}

    def changed(self) -> None:
        self._is_stale = True

    def build(self, form: Form, tabs: tuple[str, ...], results: ui.element) -> None:
        self._form, self._results = form, results
        with suppress(InputError):
            for name, values in self._jobs.drafts.get(form.name, {}).items():
                form.parts[name].set(values)
        with ui.row().classes("gap-2"):
            self._run = ui.button("Run", icon="play_arrow", on_click=lambda: self._start(False))
            self._check = ui.button("Check", on_click=lambda: self._start(True)).props("outline")
            self._cancel = ui.button("Cancel", color="negative", on_click=self._stop).props(
                "outline"
            )
            ui.button("Save", on_click=self._save).props("flat")
            ui.button("Load", on_click=self._load).props("flat")
        self._fault = ui.label().classes("text-red-700 break-words w-full form-fault")
        self._bar = ui.linear_progress(show_value=False)
        self._state = ui.label().classes("font-medium state")
        self._messages = ui.label().classes(f"{_CODE} max-h-64 overflow-auto messages")
        with ui.tabs().props("dense no-caps align=left") as bar:
            for name in tabs:
                ui.tab(name)
        with ui.tab_panels(bar, value=tabs[0]).classes("w-full bg-gray-100 rounded"):
            for name in tabs:
                with ui.tab_panel(name).classes("gap-1"):
                    self._codes[name] = ui.label().classes(f"{_CODE} select-all code")
        ui.timer(0.25, self._refresh)

    def _read(self, insist: bool) -> Filled | None:
        try:
            filled = self._form.read(insist)
        except InputError as error:
            self._fault.text = str(error)
            for code in self._codes.values():  # It would be that of earlier values.
                code.text = ""
            return None
        self._fault.text = ""
        self._jobs.drafts[self._form.name] = values_of(self._form, False)
        for name, text in filled.texts.items():
            self._codes[name].text = text
        return filled

    def _start(self, is_dry: bool) -> None:
        self._is_stale, last = False, self._jobs.by_form.get(self._form.name)
        if not (last and last.exit_status is None) and (filled := self._read(True)):
            self._jobs.start(self._form.name, filled.words, filled.settings, filled.out_dir, is_dry)
            self._results.clear()

    def _stop(self) -> None:
        self._jobs.by_form[self._form.name].cancel()

    async def _save(self) -> None:
        if not (filled := self._read(False)):
            return
        if not (path := await choose("Save as", str(Path.cwd() / f"{self._form.name}.toml"))):
            return
        if Path(path).exists() and not await _confirm(f"Replace {path}?"):
            return
        try:
            write_text(path, filled.settings)
            ui.notify(f"Saved {path}")
        except OSError as error:
            self._fault.text = f"{path}: {error.strerror}. Choose another."

    async def _load(self) -> None:
        if path := await choose("Load"):
            try:
                self._form.load(path)
            except InputError as error:
                self._fault.text = str(error)

    def _refresh(self) -> None:
        if self._is_stale:
            self._is_stale = False
            self._read(False)
        job = self._jobs.by_form.get(self._form.name)
        status = job.exit_status if job else 0
        self._run.enabled = self._check.enabled = status is not None
        self._cancel.visible = self._bar.visible = status is None
        if not job or job is self._shown:
            return
        share, doing, self._messages.text = job.progress()
        self._bar.value, self._bar.props["indeterminate"] = share or 0, share is None
        if status is None:
            self._state.text = (
                "Cancelling; press again to force it" if job.was_cancelled else f"Running: {doing}"
            )
            return
        self._shown = job
        self._state.text = (
            "Cancelled" if job.was_cancelled and status else _ENDINGS.get(status, "It stopped")
        )
        if job.is_dry and not status:
            self._state.text = "Checked; nothing was run"
        elif status in (0, 1) and (job.results() or (job.out_dir / "index.html").is_file()):
            self._show_results()

    def _show_results(self) -> None:
        self._results.clear()
        address = f"{self._prefix}/results/{self._form.name}/index.html"
        with self._results:
            ui.link("Open in a tab of its own", address.removeprefix(self._prefix), new_tab=True)
            frame = ui.element("iframe").classes("w-full h-[80vh] border rounded")
            frame.props.update(src=address, title="Results")
        ui.run_javascript(f"getHtmlElement({frame.id})?.scrollIntoView({{behavior: 'smooth'}})")


async def _confirm(question: str) -> bool:
    with ui.dialog() as dialog, ui.card():
        ui.label(question)
        with ui.row():
            ui.button("Replace", on_click=lambda: dialog.submit(True))
            ui.button("Keep it", on_click=lambda: dialog.submit(False)).props("flat")
    answer = await dialog
    dialog.delete()
    return bool(answer)
