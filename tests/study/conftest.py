from types import SimpleNamespace

import pytest

from helpers import brant


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """`brant demo`, run once, in a folder whose name a shell or a glob would trip over."""
    root = tmp_path_factory.mktemp("demo") / "my $tudy's 数据 [1]"
    finished = brant("demo", root)
    assert finished.returncode == 0, finished.stderr
    return SimpleNamespace(raw=root / "raw", out=root / "derivatives", finished=finished)
