"""A widget for each kind of field. Its value is None while it has the default."""

import glob
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from nicegui import ui

from brant_nipype.catalog.cli_values import checked, from_words, to_words
from brant_nipype.catalog.fields import Field, section_fields
from brant_nipype.errors import SettingError
from brant_nipype.gui.chooser import choose
from brant_nipype.home import expand_user
from brant_nipype.settings.denoising import recipe_of
from brant_nipype.settings.section import plain

Changed = Callable[[], None]
_MADE_BY_THE_RUN = ("out_dir", "export_dir")
_NONE = -1  # An empty list, where that differs from leaving it unset.
_LOOK = "outlined dense stack-label hide-bottom-space"


def _from_text(field: Field, text: str) -> Any:
    try:
        return from_words(field, [text], field.name)
    except SettingError:
        if len(text.split()) < 2:
            raise
        return from_words(field, text.split(), field.name)


def _exists(text: str) -> bool:
    """Return whether a typed path exists. One that cannot be looked up does not."""
    try:
        return expand_user(text).exists()
    except (OSError, RuntimeError):
        return False


def _to_text(field: Field, value: Any) -> str:
    words = to_words(field, value)
    for text in (", ".join(words), " ".join(words)):
        with suppress(SettingError):
            if plain(_from_text(field, text)) == plain(field.check(value)):
                return text
    return json.dumps(value, ensure_ascii=False)


class Widget:
    """The control of one field, with its description and any error beneath it."""

    def __init__(self, field: Field, changed: Changed, is_in_folders: Callable[[], bool]) -> None:
        """Draw the control, its description, and the place for its error."""
        self.field, self._is_in_folders = field, is_in_folders
        wide = field.is_path or field.kind == "choices"
        span = " col-span-full" if wide else ""
        with ui.column().classes(f"gap-0 min-w-0{span}") as box:
            box.props["data-field"] = field.name
            self._control = self._make_control().classes("w-full")
            says_more = field.kind == "text" and field.allowed != "text"
            allowed = f" {field.allowed[:1].upper()}{field.allowed[1:]}." if says_more else ""
            ui.label(f"{field.description}{allowed}".replace("`", "")).classes(
                "text-xs text-gray-600 px-1"
            )
            self._fault = ui.label().classes("text-xs text-red-700 px-1 fault")
        self.set(None)
        self._control.on_value_change(lambda: changed())

    def _make_control(self) -> Any:
        """Create the switch, menu or text box that suits the field."""
        field = self.field
        label = f"{field.name} *" if field.is_required else field.name
        if field.kind == "switch":
            return ui.switch(label)
        if field.choices:
            options = {
                place: to_words(field, c)[0] if field.kind == "choice" else str(c)
                for place, c in enumerate(field.choices)
            }
            is_many, may_be_unset = field.kind == "choices", field.default is None
            options |= {_NONE: "(none)"} if is_many and may_be_unset else {}
            chips = " use-chips" if is_many else ""
            return ui.select(options, label=label, multiple=is_many, clearable=may_be_unset).props(
                _LOOK + chips
            )
        default = "" if field.default in (None, (), [], "") else _to_text(field, field.default)
        box = (ui.textarea if field.kind == "files" else ui.input)(label, placeholder=default)
        grows = " autogrow" if field.kind == "files" else ""
        box.props(f"{_LOOK} debounce=150{grows}")
        if field.is_path:
            with box.add_slot("append"):
                ui.button(icon="folder_open", on_click=self._browse).props(
                    "flat round dense aria-label=Browse"
                )
        return box

    async def _browse(self) -> None:
        lines = self._control.value.splitlines()
        if path := await choose(self.field.name, lines[-1] if lines else ""):
            self._control.value = "\n".join(
                [*lines, path] if self.field.kind == "files" else [path]
            )

    def _read(self) -> Any:
        """Return the control's content as a value, and check that its input files exist."""
        field, held = self.field, self._control.value
        if field.kind == "switch" or held is None:
            return held
        if field.kind == "choice":
            return field.choices[held]
        if field.kind == "choices":
            chosen = [field.choices[place] for place in held if place != _NONE]
            with suppress(ValueError):  # As a settings file would have a single one.
                (only,) = chosen
                return field.check(only)
            return (
                None if not held and field.default is None else checked(field, chosen, field.name)
            )
        if not (lines := [line.strip() for line in held.splitlines() if line.strip()]):
            return None
        if not field.is_path:
            return _from_text(field, lines[0])
        if field.name not in _MADE_BY_THE_RUN:
            for text in lines:
                is_found_later = glob.has_magic(text) or "{" in text or self._is_in_folders()
                if not (is_found_later or _exists(text)):
                    raise SettingError(f"{text}: no such file or folder.")
        return lines if field.kind == "files" or len(lines) > 1 else lines[0]

    def value(self, insist: bool) -> Any:
        """Shows and raises its fault. With `insist`, being required and empty is one."""
        try:
            value = self._read()
            if value is None and self.field.is_required and insist:
                raise SettingError(f"{self.field.name} is required.")
        except SettingError as error:
            self._fault.text = str(error)
            raise
        self._fault.text = ""
        return None if plain(value) == plain(self.field.default) else value

    def set(self, value: Any) -> None:
        """Show a value in the control, or the default for None."""
        field = self.field
        held = field.default if value is None else value
        if field.kind == "switch":
            self._control.value = bool(held)
        elif field.kind == "choice":
            self._control.value = None if held is None else field.choices.index(held)
        elif field.kind == "choices":
            alone = [] if held is None else [held]
            items = held if isinstance(held, list | tuple) else alone
            self._control.value = list(map(field.choices.index, items))
            if held is not None and not items and field.default is None:
                self._control.value = [_NONE]
        elif value is None or plain(value) == plain(field.default):
            self._control.value = ""
        elif field.is_path:
            if field.kind != "files" and isinstance(value, list):
                raise SettingError(
                    f"{field.name} has several files. Use a wildcard, or `brant rerun`."
                )
            self._control.value = "\n".join(to_words(field, value))
        else:
            self._control.value = _to_text(field, value)


def read_all(parts: Mapping[str, Any], insist: bool) -> dict[str, Any]:
    """Every fault is shown, and the first is raised."""
    values, faults = {}, []
    for name, part in parts.items():
        try:
            values[name] = part.value(insist)
        except SettingError as error:
            faults.append(error)
    if faults:
        raise faults[0]
    return values


class Fields:
    """The widgets of several fields. A table's are folded away."""

    def __init__(
        self, fields: Iterable[Field], changed: Changed, is_in_folders: Callable[[], bool] = bool
    ) -> None:
        self._parts: dict[str, Widget | Fields | Tables] = {}
        listed = list(fields)
        with ui.element().classes("grid md:grid-cols-2 gap-x-4 gap-y-3 w-full items-start"):
            for field in (field for field in listed if not field.section):
                self._parts[field.name] = Widget(field, changed, is_in_folders)
        for field in (field for field in listed if field.section):
            assert field.section
            with (
                ui.expansion(field.name, caption=field.description.replace("`", "") or None)
                .props("dense")
                .classes("w-full border border-gray-300 rounded") as box
            ):
                box.props["data-table"] = field.name
                is_list = field.kind == "tables"
                self._parts[field.name] = (
                    Tables(field, changed)
                    if is_list
                    else Fields(section_fields(field.section), changed)
                )

    def value(self, insist: bool) -> dict[str, Any] | None:
        values = read_all(self._parts, insist)
        for name in recipe_of(values.get("strategy")):  # There, a default has to be stated.
            if values[name] is None and isinstance(part := self._parts[name], Widget):
                values[name] = part.field.default
        return {name: value for name, value in values.items() if value is not None} or None

    def set(self, values: Mapping[str, Any] | None) -> None:
        for name, part in self._parts.items():
            part.set((values or {}).get(name))


class Tables:
    """A list of tables, such as the contrasts."""

    def __init__(self, field: Field, changed: Changed) -> None:
        assert field.section
        self._fields, self._changed, self._rows = (
            section_fields(field.section),
            changed,
            list[Fields](),
        )
        self._holder = ui.column().classes("w-full")
        ui.button("Add", icon="add", on_click=lambda: self._add()).props("flat")

    def _add(self) -> Fields:
        def remove() -> None:
            self._rows.remove(row)
            card.delete()
            self._changed()

        with self._holder, ui.card().props("flat bordered").classes("w-full") as card:
            row = Fields(
                sorted(self._fields, key=lambda field: field.name != "name"), self._changed
            )
            ui.button("Remove", icon="delete", on_click=remove).props("flat")
        self._rows.append(row)
        return row

    def value(self, insist: bool) -> list[dict[str, Any]] | None:
        return [row.value(insist) or {} for row in self._rows] or None

    def set(self, values: Iterable[Mapping[str, Any]] | None) -> None:
        """Replace the tables with one for each of `values`."""
        self._holder.clear()
        self._rows.clear()
        for row in values or ():
            self._add().set(row)
