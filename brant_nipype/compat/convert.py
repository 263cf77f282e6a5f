"""`brant convert`: turning a BRANT panel's saved parameters into our parameter files."""

import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import tomli_w

from brant_nipype.catalog.cli_values import checked
from brant_nipype.catalog.fields import Field, section_fields
from brant_nipype.catalog.steps import find_step
from brant_nipype.compat.panels import ConvertedStep, convert_panel
from brant_nipype.compat.preprocessing import convert_preprocessing
from brant_nipype.compat.saved import Saved
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.io.files import write_text
from brant_nipype.settings import Settings
from brant_nipype.settings.study import FORMAT


def _whole(value: Any) -> Any:
    """MATLAB keeps whole numbers as doubles."""
    if isinstance(value, list):
        return list(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _taken(values: Mapping[str, Any], fields: Mapping[str, Field], saved: Saved) -> dict[str, Any]:
    """Return the values that are set and valid, and add a remark on each invalid one."""
    taken: dict[str, Any] = {}
    for name, value in ((n, _whole(v)) for n, v in values.items() if v is not None):
        field = fields[name]
        try:
            if field.kind == "table" and field.section:
                value = _taken(value, {f.name: f for f in section_fields(field.section)}, saved)
            elif not field.is_path:
                checked(field, value, name)
            taken |= {name: value} if value != {} and (value or not field.is_path) else {}
        except InputError as error:
            saved.remarks.append(f"Left at its default: {error}")
    return taken


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield value


def _step_file(made: ConvertedStep, saved: Saved, list_name: str) -> dict[str, Any]:
    """Return the content of one step's parameter file."""
    run = {key: _whole(value) for key, value in made.run.items() if value}
    run |= {"folders": list_name} if isinstance(run.get("folders"), list) else {}
    inputs = _taken(made.inputs, find_step(made.step).fields, saved)
    return {"format": FORMAT, "step": made.step, "inputs": inputs, "run": run}


def convert(source: Path, target: Path, force: bool = False) -> list[str]:
    """Convert a BRANT parameter file, and return the lines to tell the user.

    They list what has no equivalent.
    """
    saved, listing = Saved(source), target.with_name(f"{target.stem}-folders.txt")
    files: dict[Path, dict[str, Any]] = {}
    try:
        with prefix_errors(source):
            if saved.under("ind"):
                values, folders, out_dir = convert_preprocessing(saved)
                fields = {field.name: field for field in section_fields(Settings)}
                files[target] = {"format": FORMAT} | _taken(values, fields, saved)
                Settings(**files[target])
                first = str(listing) if folders else "INPUT"
                commands = [["brant", "run", first, out_dir or "OUT", "--config", str(target)]]
            else:
                steps = convert_panel(saved)
                folders = next(
                    (s.run["folders"] for s in steps if isinstance(s.run.get("folders"), list)), []
                )
                for number, made in enumerate(steps, start=1):
                    path = target.with_stem(f"{target.stem}-{number}") if number > 1 else target
                    files[path] = _step_file(made, saved, listing.name)
                commands = [["brant", "rerun", str(path)] for path in files]
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{source}: a field is not of the expected kind ({error}).") from None

    if any(PureWindowsPath(text).drive for text in _texts([list(files.values()), folders])):
        saved.remarks.append("Its paths are Windows paths. Rewrite them for this machine.")
    left = [*dict.fromkeys(saved.remarks), *(f"No equivalent: {name}" for name in saved.unused())]
    comments = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in left)
    texts = {path: comments + tomli_w.dumps(content) for path, content in files.items()}
    texts |= {listing: "".join(f"{folder}\n" for folder in folders)} if folders else {}
    for path in texts:
        if path.exists() and not force:
            raise InputError(f"{path}: it exists already. Name another file, or add --force.")
    for path, text in texts.items():
        write_text(path, text)
    wrote = f"Wrote {', '.join(map(str, texts))}, from the panel '{saved.title}'."
    return [
        wrote,
        *(f"  {line}" for line in left),
        "Then run:",
        *(f"  {shlex.join(c)}" for c in commands),
    ]
