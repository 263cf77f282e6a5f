"""Writing simulated subjects as a raw BIDS dataset."""

from pathlib import Path

import numpy as np

from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.demo.simulation import N_NON_STEADY, NETWORKS, TR, SimulatedSubject
from brant_nipype.errors import InputError
from brant_nipype.io.image_writer import write_frames, write_image
from brant_nipype.io.sidecars import read_json, write_json
from brant_nipype.io.tables import write_table


def demo_subjects(seed: int) -> dict[str, SimulatedSubject]:
    return {"01": SimulatedSubject((seed, 1)), "02": SimulatedSubject((seed, 2), las=True)}


def true_motion_file(root: Path, label: str) -> Path:
    return root / "sourcedata" / "truth" / f"sub-{label}_motion.tsv"


def claim_folder(root: Path, name: str) -> None:
    description = {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "raw"}
    description_file = root / "dataset_description.json"
    is_ours = description_file.is_file() and read_json(description_file) == description
    if not is_ours and root.exists() and any(root.iterdir()):
        raise InputError(f"{root}: it already holds other data. Give the demo a new folder.")
    write_json(description_file, description)


def write_dataset(root: Path, seed: int) -> None:
    """Write what is missing of the study, so that a second demo reuses the first one's work."""
    claim_folder(root, f"Simulated study, seed {seed}")
    write_json(root / "sourcedata" / "truth" / "networks.json", NETWORKS)

    for label, subject in demo_subjects(seed).items():
        write_json(
            root / "task-rest_bold.json",
            {
                "TaskName": "rest",
                "RepetitionTime": TR,
                "SliceTiming": subject.slice_times.round(5).tolist(),
            },
        )
        write_table(true_motion_file(root, label), MOTION_COLUMNS, subject.motion)
        t1w = root / f"sub-{label}" / "anat" / f"sub-{label}_T1w.nii.gz"
        if not t1w.exists():
            write_image(t1w, subject.t1w(), subject.t1w_grid)
        bold = root / f"sub-{label}" / "func" / f"sub-{label}_task-rest_bold.nii.gz"
        if not bold.exists():
            n_frames = N_NON_STEADY + subject.n_frames
            write_frames(
                bold, subject.bold_frames(), n_frames, subject.bold_grid, dtype=np.int16, tr=TR
            )
