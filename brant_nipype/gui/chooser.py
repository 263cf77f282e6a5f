"""A file and folder chooser for the server's machine, which may not be the browser's."""

import os
from pathlib import Path

from nicegui import ui

from brant_nipype.datasets.listing import top_folder
from brant_nipype.datasets.scans import natural_order
from brant_nipype.io.files import absolute

_MOST_SHOWN = 300


class Chooser(ui.dialog):
    """A dialog for choosing a file or a folder.

    Awaiting it gives a path, or None. The path may be typed, so it need not exist.
    """

    def __init__(self, title: str, start: str) -> None:
        super().__init__()
        with self, ui.card().classes("w-[720px] max-w-full"):
            ui.label(title).classes("text-lg")
            with ui.row().classes("w-full items-center no-wrap"):
                ui.button(icon="arrow_upward", on_click=self._go_up).props(
                    "flat round aria-label=Up"
                )
                self._path = (
                    ui.input("Path", on_change=self._list)
                    .props("outlined dense debounce=250")
                    .classes("grow")
                )
            self._entries = ui.list().props("dense").classes("w-full h-96 overflow-auto")
            with ui.row().classes("w-full justify-end"):
                ui.button("Cancel", on_click=lambda: self.submit(None)).props("flat")
                ui.button("Choose", on_click=self._choose)
        self._path.on("keydown.enter", self._choose)
        self._path.value = start or f"{Path.cwd()}/"

    def _typed(self) -> Path:
        return absolute(self._path.value.replace("\0", "") or ".")

    def _choose(self) -> None:
        self.submit(str(self._typed()))

    def _go_up(self) -> None:
        self._path.value = f"{top_folder(self._typed()).parent}/".replace("//", "/")

    def _list(self) -> None:
        """Show the entries that match the typed path, folders first."""
        self._entries.clear()
        with self._entries:
            try:
                folder = top_folder(typed := self._typed())
                start = typed.name if typed.parent == folder and not typed.exists() else ""
                with os.scandir(folder) as listing:
                    found = [
                        (not e.is_dir(), e.name)
                        for e in listing
                        if e.name.startswith(start) and e.name[0] != "."
                    ]
            except OSError as error:
                ui.item(error.strerror or "")
                return
            found.sort(key=lambda entry: (entry[0], natural_order(entry[1].lower())))
            for is_file, name in found[:_MOST_SHOWN]:
                self._add(folder / name, is_file)
            if len(found) > _MOST_SHOWN:
                ui.item(f"{len(found) - _MOST_SHOWN} more. Type the start of a name.")

    def _add(self, path: Path, is_file: bool) -> None:
        """Add a clickable row for a file or a folder."""

        def pick() -> None:
            self._path.value = str(path) if is_file else f"{path}/"

        with ui.item(on_click=pick).classes("items-center gap-2") as item:
            ui.icon("description" if is_file else "folder", color="grey" if is_file else "primary")
            ui.label(path.name.encode(errors="replace").decode())
        if is_file:
            item.on("dblclick", self._choose)


async def choose(title: str, start: str = "") -> str | None:
    with ui.context.client.content:
        dialog = Chooser(title, start)
    path = await dialog
    dialog.delete()
    return path
