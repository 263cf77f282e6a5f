"""The smallest simulated studies: region series, and coarse runs in fMRIPrep's layout."""

from pathlib import Path

import numpy as np
import pandas as pd

from brant_nipype import run
from brant_nipype.core.motion import MOTION_COLUMNS
from helpers import save, table

SPACE = "space-MNI152NLin2009cAsym"
ORIGIN = (-63, -81, -50)
QUIET = {"report": {"enabled": False}, "statistics": {"n_permutations": 0}}
SERIES = QUIET | {"measures": ["roi_connectivity"]}
IMAGES = SERIES | {
    "skip": ["smooth", "quality"],
    "atlases": [{"name": "slabs", "atlas_file": "atlas.nii.gz"}],
    "denoise": {"strategy": "6P"},
}
A_AGAINST_B = [{"name": "g", "groups": ["a", "b"]}]


def go(settings=None, level="participant", **options):
    options = {"plugin": "Linear", "n_procs": 1, "progress": False} | options
    return run("in", "out", settings, level=level, **options)


def put(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def _random(name, seed):
    return np.random.default_rng([seed, *name.encode()])


def write_series(name, n_frames=40, seed=0):
    """Three correlated regions. Returns their values."""
    values = _random(name, seed).normal(size=(n_frames, 3)) @ [[1, 1, 0], [0, 1, 0], [0, 0.3, 1]]
    text = pd.DataFrame(values, columns=list("ABC")).to_csv(sep="\t", index=False)
    put(f"in/{name}_seg-a_timeseries.tsv", text)
    return values


def write_people(count, **columns):
    people = {"participant_id": [f"sub-{n:02}" for n in range(count)]}
    frame = pd.DataFrame(people | {"group": np.resize(["a", "b"], count)} | columns)
    put("in/participants.tsv", frame.to_csv(sep="\t", index=False, na_rep="n/a"))


def affine_of(step):
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = ORIGIN
    return affine


def write_run(name, n_frames=50, step=14.0, seed=0, change=None, jerks=(), space=SPACE):
    """A run of noise in a cube of 140 mm. `change` may alter its data and its mask in place."""
    folder = "/".join(part for part in name.split("_") if part.startswith(("sub-", "ses-")))
    start, side, random = f"in/{folder}/func/{name}", round(140 / step), _random(name, seed)
    data = random.normal(1000, 10, (side, side, side, n_frames)).astype(np.float32)
    mask = np.ones(data.shape[:3], dtype=bool)
    if change:
        change(data, mask)
    path = save(f"{start}_{space}_desc-preproc_bold.nii.gz", data, affine_of(step))
    save(f"{start}_{space}_desc-brain_mask.nii.gz", mask, affine_of(step))
    put(f"{start}_{space}_desc-preproc_bold.json", '{"RepetitionTime": 2.0}')
    columns = [*MOTION_COLUMNS, "white_matter", "csf"]
    confounds = pd.DataFrame(random.normal(0, 1e-4, (n_frames, 8)), columns=columns)
    confounds["trans_x"] += np.cumsum(np.isin(np.arange(n_frames), jerks)) % 2
    confounds.to_csv(f"{start}_desc-confounds_timeseries.tsv", sep="\t", index=False)
    return path


def write_atlas(order=(1, 2, 3)):
    labels = np.zeros((10, 10, 10), np.int16)
    labels[1:4], labels[4:6], labels[6:9] = order
    save("atlas.nii.gz", labels, affine_of(14.0))


def one(pattern):
    (path,) = (path for path in Path("out").glob(pattern) if path.suffix != ".json")
    return path


def sizes(contrast="g"):
    """Each test's number of scans, by its name up to the atlas or space."""
    summary = table(f"out/group/statistics/{contrast}/summary.tsv").dropna(subset="n")
    names = summary.measure.str.replace(r"_?(seg|space)-.*", "", regex=True)
    return dict(zip(names, summary.n, strict=True))


def verdicts(name="subjects"):
    """The reason for each participant or run that is not included."""
    rows = table(f"out/group/{name}.tsv").query("included == 'no'")
    keys = rows.participant_id + ("_" + rows.run if name == "quality" else "")
    return dict(zip(keys, rows.reason, strict=True))
