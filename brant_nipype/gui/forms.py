"""The form of a step, and that of a whole study."""

import pprint
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import tomli_w
from nicegui import ui

from brant_nipype.catalog.calls import Call, flag, load_call, run_fields
from brant_nipype.catalog.fields import section_fields
from brant_nipype.catalog.steps import Entry
from brant_nipype.errors import SettingError
from brant_nipype.gui.widgets import Changed, Fields, read_all
from brant_nipype.settings import Settings
from brant_nipype.settings.batch import RunSettings, StudyRun
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.messages import make_section
from brant_nipype.settings.study import FORMAT

_IMPORTS = "from brant_nipype import Settings, run\n\n"


@dataclass(frozen=True)
class Filled:
    """What a form amounts to."""

    words: Sequence[str]  # Of the command, without --config.
    settings: str  # The file for that.
    out_dir: Path
    texts: dict[str, str]  # To copy, by their tabs.


class Form(Protocol):
    name: str
    parts: dict[str, Fields]

    def read(self, insist: bool) -> Filled: ...

    def load(self, path: str) -> None: ...


def _heading(text: str) -> None:
    ui.label(text).classes("text-base font-medium mt-2")


def values_of(form: Form, insist: bool) -> dict[str, dict[str, Any]]:
    """Return the values that are set in each part of a form."""
    return {name: values or {} for name, values in read_all(form.parts, insist).items()}


class StepForm:
    def __init__(self, entry: Entry, changed: Changed) -> None:
        self.name, self._entry, self._has_folders = entry.command, entry, False
        inputs, running = list(entry.fields.values()), run_fields(entry)
        self.parts = {"inputs": Fields(inputs, changed, lambda: self._has_folders)}
        _heading("Subjects and results" if entry.takes_folders else "Results")
        self.parts["run"] = Fields(running, changed)
        with (
            ui.expansion("cluster").props("dense").classes("w-full border border-gray-300 rounded")
        ):
            self.parts["cluster"] = Fields(section_fields(ClusterSettings), changed)

    def read(self, insist: bool) -> Filled:
        self._has_folders = "folders" in (self.parts["run"].value(False) or {})
        values = values_of(self, insist)
        run, cluster = (
            make_section(RunSettings, values["run"]),
            make_section(ClusterSettings, values["cluster"]),
        )
        call = Call(self._entry, {}, run, cluster).with_inputs(values["inputs"], Path.cwd())
        if insist:
            call.check()
        texts = {"Command": shlex.join(call.to_command()), "Python": call.to_python()}
        return Filled([self.name, "--json"], call.to_toml(), Path(run.out_dir or Path.cwd()), texts)

    def load(self, path: str) -> None:
        call = load_call(path)
        if call.entry.interface is not self._entry.interface:
            raise SettingError(f"{path}: it is of {call.entry.name}. Load it in that step's form.")
        for name, values in (
            ("run", dict(call.run)),
            ("cluster", dict(call.cluster)),
            ("inputs", call.inputs),
        ):
            self.parts[name].set(values)


class StudyForm:
    """The form for a whole study: its folders, how it runs, and its settings."""

    name = "study"

    def __init__(self, changed: Changed) -> None:
        self.parts = {"run": Fields(section_fields(StudyRun), changed)}
        _heading("Settings")
        self.parts["settings"] = Fields(section_fields(Settings), changed)

    def read(self, insist: bool) -> Filled:
        """Return the form's content as a command, a settings file and a Python script."""
        values = values_of(self, insist)
        settings = Settings(**values["settings"])
        stand_ins = {"in_dir": "INPUT", "out_dir": "OUT"}
        run = make_section(StudyRun, stand_ins | values["run"])
        places = [
            getattr(run, name) if name in values["run"] else text
            for name, text in stand_ins.items()
        ]
        options = run.model_dump(exclude_defaults=True, exclude=set(stand_ins))
        words = ["run", *places]
        if "level" in options:
            words.append(run.level)
        for name, value in ((n, v) for n, v in options.items() if n != "level"):
            words += [
                f"{flag(name.removesuffix('s') if isinstance(value, tuple) else name)}={item}"
                for item in (value if isinstance(value, tuple) else [value])
            ]
        changes = settings.model_dump(exclude_defaults=True, exclude_none=True)
        given = "".join(
            f"    {k}={pprint.pformat(v, 0, 10**6, sort_dicts=False)},\n"
            for k, v in changes.items()
        )
        arguments = ", ".join(
            [*map(repr, places), "settings", *(f"{k}={v!r}" for k, v in options.items())]
        )
        lines = f"\n{given}" if given else ""
        texts = {
            "Command": shlex.join(["brant", *words, "--config", "study.toml"]),
            "study.toml": tomli_w.dumps({"format": FORMAT} | changes),
            "Python": f"{_IMPORTS}settings = Settings({lines})\nrun({arguments})\n",
        }
        return Filled(words, settings.to_toml(), Path(run.out_dir), texts)

    def load(self, path: str) -> None:
        self.parts["settings"].set(Settings.from_file(path).model_dump(exclude_defaults=True))
