"""Tools for the tests of commands and forms."""

import os
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

from brant_nipype.cli import main
from helpers import BRANT, ROOT

PEOPLE = ("NC_01", "病人 02", "P$3")
LABELS = ("NC01", "病人02", "P3")


def command(*words):
    """The exit status of `brant`, run in this process."""
    return main(list(map(str, words)))


def write_folders(root="data"):
    """As BRANT takes them: `ID/rest/`, and a list of those. Returns the list."""
    for name in PEOPLE:
        shutil.copytree(BRANT / "inputs/sub01", Path(root, name, "rest"))
    Path("list.txt").write_text("".join(f"{root}/{name}/rest\n" for name in PEOPLE))
    return "list.txt"


def install_example(folder):
    """As pip would: the module, and its metadata beside it. Returns a PYTHONPATH."""
    source = ROOT / "examples/extension"
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    (info := Path(folder, "brant_range-1.0.dist-info")).mkdir(parents=True)
    shutil.copy(source / "brant_range.py", folder)
    (info / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 1.0\n"
    )
    ((group, points),) = project["entry-points"].items()
    points |= {"Broken": "no_such_module:Step", "ALFF": "brant_range:SignalRange"}
    lines = [f"[{group}]", *(f"{name} = {value}" for name, value in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    return str(Path(folder).absolute())


@contextmanager
def serving(folder, **environment):
    """`brant gui`; yields its address."""
    process = subprocess.Popen(
        [sys.executable, "-m", "brant_nipype", "gui", "--no-browser"],
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process.stdout.readline().split()[1]
    finally:
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=60)
    assert process.returncode == 0
