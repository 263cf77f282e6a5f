"""Tools for the tests that run whole studies."""

import filecmp
import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from brant_nipype import Settings
from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.discovery import open_dataset

AWKWARD = 'my $tudy\'s "数据" [1] 5%j, `x`;'
BLANK = "no voxel of the brain has signal"  # Why the second subject of `study` fails.


def find_subjects(source, labels=None, **settings):
    store = DicomStore(Path("converted").absolute())
    return open_dataset(Path(source).absolute(), Settings(**settings), store).subjects(labels)


def find_output(ending, out="out", subject="*"):
    """The one result whose name, before its extension, ends like this."""
    (path,) = (p for p in Path(out).glob(f"sub-{subject}/*/*{ending}.*") if p.suffix != ".json")
    return path


def copy_results(source, target="out"):
    """An output folder somewhere else, without its work folder."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns(".work"))
    return Path(target).absolute()


def forget_denoising(out):
    for path in out.glob("sub-*/func/*"):
        if "tsnr" not in path.name and re.search("denoised|_stat-|confounds", path.name):
            path.unlink()


def differing(folder, expected_folder, pattern="sub-*/*/*"):
    """The names of the results that are not in both folders, byte for byte."""
    found, expected = (
        {str(path.relative_to(root)) for path in root.glob(pattern)}
        for root in (folder, expected_folder)
    )
    assert expected
    _, unlike, absent = filecmp.cmpfiles(folder, expected_folder, found | expected, shallow=False)
    # The same image can be compressed in more than one way.
    same = [
        n for n in unlike if n.endswith(".gz") and _unzip(folder / n) == _unzip(expected_folder / n)
    ]
    return sorted({*unlike, *absent} - {*same})


def _unzip(path):
    return gzip.decompress(path.read_bytes())


def assert_whole(folder):
    """Every file, outside the work folder and the logs, can be read to its end."""
    for path in [*folder.glob("sub-*/*/sub-*"), *folder.glob(".brant/**/*.json")]:
        if path.suffix == ".gz":
            assert _unzip(path)
            assert path.with_name(path.name.replace(".nii.gz", ".json")).is_file()
        elif path.suffix == ".json":
            assert json.loads(path.read_text())
        else:
            assert path.read_text().endswith("\n")
    assert (folder / "status.tsv").read_text().endswith("\n")


def intermediates(folder):
    return [path for path in folder.glob(".work/**/*") if path.is_file()]


def statuses(result):
    return {label: subject.status for label, subject in result.subjects.items()}


def config(name="study.toml", **settings):
    Path(name).write_text(Settings(**settings).to_toml())
    return f"--config={name}"


def wait_for(condition, seconds=240, pause=0.05):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(pause)
    return found


@contextmanager
def launched(*arguments):
    """`brant run`, in the background, in a process group of its own."""
    process = psutil.Popen(
        [sys.executable, "-m", "brant_nipype", "run", *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A background shell ignores SIGINT, and passes that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def worker_in(process, *parts):
    """The child whose working folder, which is its node's, has all of these in its path."""
    for child in process.children():
        with suppress(psutil.Error):
            if all(part in child.cwd() for part in parts):
                return child
    return None
