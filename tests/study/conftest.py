from types import SimpleNamespace

import pytest

from helpers import brant
from studies import AWKWARD


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """`brant demo`, run once, in a folder whose name a shell or a glob would trip over."""
    root = tmp_path_factory.mktemp("demo") / AWKWARD
    finished = brant("demo", root)
    assert finished.returncode == 0, finished.stderr
    return SimpleNamespace(raw=root / "raw", out=root / "derivatives", finished=finished)
