"""A call of one step, and its conversion to and from TOML, a command line and Python."""

import glob
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tomli_w
from nipype.interfaces.base import TraitError

from brant_nipype.catalog.cli_values import checked, to_words
from brant_nipype.catalog.fields import Field, section_fields
from brant_nipype.catalog.steps import Entry, find_step
from brant_nipype.errors import InputError, SettingError, prefix_errors, suggest
from brant_nipype.home import expand_user
from brant_nipype.interfaces.base.specs import Parameter
from brant_nipype.io.files import StrPath, absolute
from brant_nipype.settings.batch import Running, RunSettings
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.denoising import recipe_of, with_recipe
from brant_nipype.settings.files import read_toml
from brant_nipype.settings.messages import make_section
from brant_nipype.settings.section import RUN_FOLDER, Section, plain
from brant_nipype.settings.study import FORMAT

SUBJECT = "{subject}"
RESERVED_FLAGS = ("config", "save", "dry_run", "cluster", "json", "help")
_TABLES = ("format", "step", "inputs", "run", "cluster")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def run_fields(entry: Entry) -> list[Field]:
    return section_fields(RunSettings if entry.takes_folders else Running)


def input_flag(entry: Entry, name: str) -> str:
    """Return the command-line flag of a step's input.

    Another package's input may have the name of a flag of ours.
    """
    is_taken = name in (*RESERVED_FLAGS, *(option.name for option in run_fields(entry)))
    return flag(f"input_{name}" if is_taken else name)


def _anchored(text: str, base: Path, has_folders: bool) -> str:
    """With folders, a relative name is of a file in each, unless there is such a file here."""
    if text.startswith(RUN_FOLDER):
        if not has_folders:
            raise SettingError(f"{text}: {RUN_FOLDER} is each subject's folder. Give folders.")
        return text
    path = base / expand_user(text)
    is_here = text.startswith(("./", "~", "/")) or SUBJECT in text or path.is_file()
    return str(absolute(path)) if is_here or not has_folders else f"{RUN_FOLDER}/{text}"


@dataclass(frozen=True)
class Call:
    """One use of a step: its inputs, and where and how it runs."""

    entry: Entry
    inputs: Mapping[str, Any]  # Only those that were set.
    run: RunSettings = field(default_factory=RunSettings)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    # Relative names that were taken for a shared file. A subject may have one of its own.
    ambiguous_paths: tuple[str, ...] = field(default=(), compare=False)

    def with_inputs(self, inputs: Mapping[str, Any], base: Path) -> "Call":
        """Return the call with these inputs checked and added.

        Paths are taken from `base`. None unsets an input.
        """
        known, merged, ambiguous_paths = (
            self.entry.fields,
            dict(self.inputs),
            list(self.ambiguous_paths),
        )
        for name, value in inputs.items():
            if name not in known:
                raise SettingError(
                    f"{self.entry.name} has no input '{name}'. {suggest(name, known)}"
                )
            merged.pop(name, None)
            if value is not None and not known[name].is_path:
                merged[name] = checked(known[name], value, name)
            elif value is not None:
                texts = plain(value if isinstance(value, list | tuple) else [value])
                if not (texts and all(text and isinstance(text, str) for text in texts)):
                    raise SettingError(f"{name} must be a path, not {value!r}.")
                paths = [_anchored(text, base, bool(self.run.folders)) for text in texts]
                merged[name] = paths if known[name].kind == "files" or len(paths) > 1 else paths[0]
                ambiguous_paths += [t for t in texts if t[0] not in "./~" and (base / t).is_file()]
        return replace(self, inputs=merged, ambiguous_paths=tuple(ambiguous_paths))

    def check(self) -> None:
        """Validate the call, as far as that is possible without reading its files."""
        fields = self.entry.fields
        if missing := [n for n, f in fields.items() if f.is_required and n not in self.inputs]:
            raise SettingError(f"{self.entry.name} needs {' and '.join(missing)}. Give it.")
        if self.run.folders and not self.entry.takes_folders:
            raise SettingError(f"{self.entry.name} reads no subject's folder. Leave out folders.")
        if self.run.id_index > 1 and not self.run.folders:
            raise SettingError("id_index belongs to folders. Give those too.")
        declared = (trait.trait_type for _, trait in self.entry.interface.input_spec().items())
        for section in {kind.section for kind in declared if isinstance(kind, Parameter)}:
            values = {k: v for k, v in self.inputs.items() if k in section.model_fields}
            make_section(
                section, {k: "file" if fields[k].is_path else v for k, v in values.items()}
            )

    @property
    def is_batch(self) -> bool:
        """It needs more than one call of the interface, or to look for its files."""
        paths = {n: v for n, v in self.inputs.items() if self.entry.fields[n].is_path}
        has_many = any(
            self.entry.fields[n].kind != "files" and isinstance(v, list) for n, v in paths.items()
        )
        texts = (text for v in paths.values() for text in (v if isinstance(v, list) else [v]))
        has_pattern = any(glob.has_magic(text) and not Path(text).exists() for text in texts)
        return bool(self.run.folders or has_many or has_pattern)

    def to_toml(self) -> str:
        """Return the call as the text of a parameter file.

        Every default is spelled out, so that it means the same to a later release.
        """
        defaults = {name: described.default for name, described in self.entry.fields.items()}
        inputs = {k: v for k, v in (defaults | with_recipe(self.inputs)).items() if v is not None}
        tables = {"inputs": inputs, "run": _changes(self.run), "cluster": _changes(self.cluster)}
        return tomli_w.dumps(
            {"format": FORMAT, "step": self.entry.name} | {k: v for k, v in tables.items() if v}
        )

    def changed_inputs(self) -> dict[str, Any]:
        """Return the inputs that differ from their default, or take the place of a strategy's."""
        fields, implied = self.entry.fields, recipe_of(self.inputs.get("strategy"))
        return {
            n: self.inputs[n]
            for n in fields
            if n in self.inputs
            and (n in implied or plain(self.inputs[n]) != plain(fields[n].default))
        }

    def to_command(self) -> list[str]:
        """Return the words of the equivalent `brant` command."""
        words = ["brant", self.entry.command]
        for name, value in self.changed_inputs().items():
            words += _flagged(input_flag(self.entry, name), self.entry.fields[name], value)
        for option in run_fields(self.entry):
            if option.name in _changes(self.run):
                words += _flagged(flag(option.name), option, getattr(self.run, option.name))
        for option in section_fields(ClusterSettings):
            if option.name in _changes(self.cluster):
                words += _flagged(
                    flag(f"cluster_{option.name}"), option, getattr(self.cluster, option.name)
                )
        return words

    def to_python(self) -> str:
        """Return the source of an equivalent Python script."""
        inputs, run = self.changed_inputs(), _changes(self.run)
        interface = self.entry.interface
        module = (
            "brant_nipype.interfaces"
            if self.entry.module != "Third party"
            else interface.__module__
        )
        imported = f"from {module} import {interface.__name__}\n"
        if not (self.is_batch or run):
            return (
                f"{imported}\n{interface.__name__}({_arguments(inputs.items(), '{}={!r}')}).run()\n"
            )
        options = run | ({"cluster": cluster} if (cluster := _changes(self.cluster)) else {})
        arguments = [interface.__name__, "inputs", *(f"{k}={v!r}" for k, v in options.items())]
        return (
            f"from brant_nipype import run_step\n{imported}\n"
            f"inputs = {{{_arguments(inputs.items(), '{!r}: {!r}')}}}\n"
            f"run_step({', '.join(arguments)})\n"
        )


def _changes(section: Section) -> dict[str, Any]:
    return section.model_dump(exclude_defaults=True)


def _arguments(pairs: Iterable[tuple[str, Any]], form: str) -> str:
    lines = "".join(f"    {form.format(name, value)},\n" for name, value in pairs)
    return f"\n{lines}" if lines else ""


def _flagged(name: str, described: Field, value: Any) -> list[str]:
    """Return the command-line words that set a flag to a value."""
    words = to_words(described, value)
    if words == ["true"] and value is True:
        return [name]
    return (
        [f"{name}={word}" for word in words]
        if any(w.startswith("--") for w in words)
        else [name, *words]
    )


def load_call(path: StrPath) -> Call:
    """Read a call from a parameter file.

    Paths in it are relative to its folder.
    """
    content, base = read_toml(path), absolute(path).parent
    with prefix_errors(path):
        if not isinstance(content.get("step"), str):
            raise InputError("it names no step. A study's settings go to `brant run --config`.")
        if content.get("format", FORMAT) != FORMAT:
            raise InputError(f"this release reads format {FORMAT}. Upgrade brant-nipype.")
        for key in content:
            if key not in _TABLES:
                raise InputError(
                    f"unknown key '{key}'. {suggest(key, _TABLES)} Inputs go under [inputs]."
                )
        inputs, run, cluster = tables = [content.get(name, {}) for name in _TABLES[2:]]
        if not all(isinstance(table, dict) for table in tables):
            raise InputError("inputs, run and cluster are tables. Head each like [inputs].")
        places = (
            f.name
            for f in section_fields(RunSettings)
            if f.is_path and isinstance(run.get(f.name), str)
        )
        run |= {name: base / expand_user(run[name]) for name in places}
        call = Call(
            find_step(content["step"]),
            {},
            make_section(RunSettings, run),
            make_section(ClusterSettings, cluster),
        )
        return call.with_inputs(inputs, base)


def make_interface(entry: Entry, inputs: Mapping[str, Any]) -> Any:
    """Return the step's interface with its inputs set and checked.

    Its files have to exist by now.
    """
    interface = entry.interface()
    try:
        for name, value in inputs.items():
            described = entry.fields[name]
            setattr(
                interface.inputs,
                name,
                value if described.is_path else checked(described, value, name),
            )
        interface._check_mandatory_inputs()
    except (TraitError, ValueError, OSError) as error:  # The last is how Nipype refuses an `xor`.
        raise SettingError(str(error)) from None
    return interface
