"""Notice changes to the code behind each step, so that none goes without a decision.

`tests/revisions.json` holds each step's revision, and a digest of every file that a step imports.
Comments, docstrings and layout are no part of a digest. After a change, raise the `revision` of
each step whose results differ, and name the others:

    make revisions UNCHANGED="ALFF ReHo"    # or UNCHANGED=all
"""

import ast
import hashlib
import inspect
import json
import re
import sys
import tomllib
from functools import cache
from importlib import import_module
from pathlib import Path

import brant_nipype
from brant_nipype.interfaces.base.step import Step
from brant_nipype.plotting.reports import records

PACKAGE = Path(brant_nipype.__file__).parent
RECORD = Path(__file__).parents[1] / "revisions.json"
# These only gather names, or hold the version.
_IGNORED = {PACKAGE / name for name in ("__init__.py", "_version.py", "interfaces/__init__.py")}
_DATA = {
    "cl/process.py": ("cl/*.cl", "cl/worker.py"),  # These run in a child process.
    "settings/denoising.py": ("settings/strategies.toml",),
    "plotting/reports/page.py": ("plotting/reports/templates/*",),
    "plotting/reports/methods/study.py": ("plotting/reports/methods/citations.toml",),
}


def all_steps():
    """Every class of the package that can be run, the internal ones too."""
    found = {}
    for path in sorted((PACKAGE / "interfaces").rglob("[!_]*.py")):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for name, item in vars(import_module(".".join(parts))).items():
            if (
                inspect.isclass(item)
                and issubclass(item, Step)
                and item.compute is not Step.compute
            ):
                found[name] = item
    return found


@cache
def _used_by(source):
    names = []
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    places = [PACKAGE.joinpath(*n.split(".")[1:]) for n in names if n.startswith("brant_nipype.")]
    files = {file for place in places for file in (place.with_suffix(".py"), place / "__init__.py")}
    for pattern in _DATA.get(source.relative_to(PACKAGE).as_posix(), ()):
        files.update(PACKAGE.glob(pattern))
    return {file for file in files - _IGNORED if file.is_file()}


def files_behind(*sources):
    """The names of these files, and of all in the package that they use."""
    waiting, seen = set(sources), set()
    while waiting:
        seen.add(source := waiting.pop())
        if source.suffix == ".py":
            waiting |= _used_by(source) - seen
    return {path.relative_to(PACKAGE).as_posix() for path in seen}


def _meaning(node):
    """A syntax tree without docstrings, in a form that every version of Python gives alike."""
    if isinstance(node, list):
        is_text = [isinstance(n, ast.Expr) and isinstance(n.value, ast.Constant) for n in node]
        return [_meaning(item) for item, skip in zip(node, is_text, strict=True) if not skip]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = {name: _meaning(value) for name, value in ast.iter_fields(node) if value is not None}
    return [type(node).__name__, {name: value for name, value in fields.items() if value != []}]


def digest(text, extension):
    if extension == ".py":
        content = _meaning(ast.parse(text))
    elif extension == ".toml":
        content = tomllib.loads(text)
    else:
        content = re.sub(r"(?s:/\*.*?\*/)|(?<!:)//.*", "", text).split()
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:10]


def describe_code():
    """Returns the present record, and the files behind each step."""
    steps = all_steps()
    revisions = {name: step.revision for name, step in steps.items()}
    uses = {name: files_behind(Path(inspect.getfile(step))) for name, step in steps.items()}
    revisions["Reports"] = records.REVISION
    uses["Reports"] = files_behind(*(PACKAGE / "plotting/reports").glob("*.py"))
    names = sorted(set().union(*uses.values()))
    files = {n: digest((PACKAGE / n).read_text("utf-8"), Path(n).suffix) for n in names}
    return {"revisions": dict(sorted(revisions.items())), "files": files}, uses


def undecided(recorded, present, uses):
    """The changed files behind each step whose revision has not been raised."""
    changed = {n for n, value in present["files"].items() if recorded["files"].get(n) != value}
    return {
        step: sorted(changed & uses[step])
        for step, revision in present["revisions"].items()
        if changed & uses[step] and revision <= recorded["revisions"].get(step, 0)
    }


def explain(steps):
    files = sorted({name for names in steps.values() for name in names})
    return (
        f"These files changed: {', '.join(files)}. Raise the revision of each step whose results "
        f'differ, and name the others: make revisions UNCHANGED="{" ".join(steps)}"'
    )


def main(unchanged):
    present, uses = describe_code()
    steps = undecided(json.loads(RECORD.read_text()), present, uses)
    left = {step: files for step, files in steps.items() if step not in unchanged}
    if left and unchanged != ["all"]:
        return explain(left)
    RECORD.write_text(json.dumps(present, indent=1) + "\n")
    if steps:
        print(f"Say in the commit that the results of these are unchanged: {', '.join(steps)}.")
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
