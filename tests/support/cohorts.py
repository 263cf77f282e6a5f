"""Small simulated groups, for the tests of the statistics."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from brant_nipype.core.statistics.sample import Row
from brant_nipype.interfaces import GroupTest
from brant_nipype.interfaces.stat.group_test import plan_designs
from brant_nipype.settings.statistics import GroupTestSettings
from helpers import outputs, save, table


def people(seed=0, n=36):
    """Unequal groups, whose age differs."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.resize(list("aabcabc"), n))
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{number:02}" for number in range(n)],
            "group": group,
            "site": rng.permutation(np.resize(["x", "y", "z"], n)),
            "age": rng.normal(40, 8, n) + 6 * (group == "a"),
            "score": rng.normal(size=n),
        }
    )


def visits(seed=0, n=12, sessions=("pre", "post")):
    frame = people(seed, n).merge(pd.DataFrame({"ses": sessions}), how="cross")
    return frame.assign(motion=np.random.default_rng(seed).random(len(frame)))


def save_table(frame, path="people.tsv"):
    frame.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def file_names(frame, ending):
    sessions = "_ses-" + frame.ses if "ses" in frame else ""
    return list("scans/" + frame.participant_id + sessions + ending)


def save_maps(frame, volumes):
    return [save(name, v) for name, v in zip(file_names(frame, "_map.nii"), volumes, strict=True)]


def save_matrices(frame, matrices):
    Path("scans").mkdir(exist_ok=True)
    for name, matrix in zip(names := file_names(frame, "_relmat.npy"), matrices, strict=True):
        np.save(name, matrix)
    return names


def split_volumes(path, frame):
    image = nib.load(path)
    volumes = np.moveaxis(image.get_fdata(), 3, 0)
    names = file_names(frame, "_map.nii")
    return [save(n, v, image.affine) for n, v in zip(names, volumes, strict=True)]


def run_on_values(frame, values, **options):
    """GroupTest on rows × measures, given as one table."""
    keys = frame[[name for name in ("participant_id", "ses") if name in frame]]
    measures = pd.DataFrame(values, frame.index).add_prefix("m")
    files = {
        "in_files": save_table(keys.join(measures), "values.tsv"),
        "table_file": save_table(frame),
    }
    return outputs(GroupTest, **files, **{"n_permutations": 0} | options)


def results_of(frame, values, **options):
    return table(run_on_values(frame, values, **options).results_file)


def design_for(frame, **options):
    """Without files. Its rows' `parts` give their places in the frame."""
    rows = [
        Row(f"{n:04}", own["participant_id"], own, ((n, 1.0),))
        for n, own in enumerate(frame.astype(str).to_dict("records"))
    ]
    settings = GroupTestSettings(**options)
    design = plan_designs(rows, settings, print)[""]
    return design, settings, [row.parts[0][0] for row in design.rows]
