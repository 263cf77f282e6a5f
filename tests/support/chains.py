"""A small run with every kind of metadata, and ways to chain steps on it."""

import json
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np

from brant_nipype.interfaces import Denoise
from helpers import save, save_events, save_jerks

SHAPE, N_FRAMES = (8, 8, 8), 80
CENSORED = [11, 26, 41, 61]  # Counted from 1.
CENTERED = nib.affines.from_matvec(3 * np.eye(3), [-10.5] * 3)


def write_small_run(folder):
    """Write a run whose TR and slice times are only in its sidecar, with all that goes with it."""
    folder, random = Path(folder).absolute(), np.random.default_rng(0)
    blob = np.exp(-((np.indices(SHAPE) - 3.5) ** 2).sum(axis=0) / 30)[..., None]
    data = np.float32(1000 * blob + 10 * random.normal(size=(*SHAPE, N_FRAMES)))
    bold = save(folder / "bold.nii.gz", data, CENTERED, tr=None)
    facts = {"RepetitionTime": 2.0, "SliceTiming": list(np.arange(8) / 4), "DroppedVolumes": 2}
    (folder / "bold.json").write_text(json.dumps(facts))
    blocks = {"task": [(10, 20), (50, 20), (90, 20)]}
    return SimpleNamespace(
        bold=bold,
        mask=save(folder / "mask.nii.gz", np.ones(SHAPE, bool), CENTERED),
        atlas=save(folder / "atlas.nii.gz", np.int16(np.indices(SHAPE)[0] // 2 + 1), CENTERED),
        motion=save_jerks(folder / "rp.txt", np.isin(np.arange(N_FRAMES) + 1, CENSORED)),
        events=save_events(folder / "events.tsv", **blocks),
    )


def censoring(run, **inputs):
    """Return a Denoise that censors the run's four jerks."""
    usual = {"in_file": run.bold, "mask_file": run.mask, "motion_file": run.motion}
    usual |= {"tissue_terms": [], "motion_terms": [], "fd_threshold": 0.5}
    return Denoise(**usual | inputs)


def alone(interface, folder=None, **inputs):
    """Run an interface by itself, in a new folder. Returns its result."""
    folder = Path(folder or f"alone{len(list(Path().glob('alone*')))}").absolute()
    folder.mkdir(parents=True)
    return interface.run(cwd=str(folder), **inputs)
