import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from brant_nipype import run
from brant_nipype.demo.simulation import SimulatedSubject
from helpers import save
from queues import cancel_all
from studies import AWKWARD, copy_results, statuses


@pytest.fixture(scope="session", autouse=True)
def _on_the_test_cluster():
    if not os.environ.get("BRANT_TEST_CLUSTER"):
        pytest.skip("these tests cancel jobs, so they run only under .ci/with-schedulers")


@pytest.fixture(autouse=True)
def _empty_queues():
    yield
    cancel_all()


@pytest.fixture(scope="session")
def study(tmp_path_factory, _on_the_test_cluster):
    """A simulated subject and a blank one, and their results under MultiProc."""
    folder, subject = (
        tmp_path_factory.mktemp("study") / AWKWARD,
        SimulatedSubject((3,), n_frames=60),
    )
    raw = folder / "raw"
    frames = np.stack(list(subject.bold_frames()), axis=-1).astype(np.int16)
    for label, t1w in (("01", subject.t1w()), ("02", 0 * subject.t1w())):
        save(raw / f"sub-{label}/anat/sub-{label}_T1w.nii", t1w, subject.t1w_grid.affine)
        bold = raw / f"sub-{label}/func/sub-{label}_task-rest_bold.nii"
        save(bold, frames, subject.bold_grid.affine)
    result = run(raw, folder / "out", progress=False)
    assert statuses(result) == {"01": "done", "02": "failed"}
    return SimpleNamespace(raw=raw, out=folder / "out")


@pytest.fixture
def preprocessed(study, tmp_path):
    """An output folder that lacks sub-01's denoising and all that follows."""
    out = copy_results(study.out, tmp_path / AWKWARD)
    for path in out.glob("sub-01/func/*"):
        if any(word in path.name for word in ("denoised", "_stat-", "confounds")):
            path.unlink()
    shutil.rmtree(out / ".brant/sub-02")
    return out
