"""Which field map a BIDS run gets."""

import json
from pathlib import Path

import numpy as np
import pytest

from helpers import save
from studies import find_subjects

RUN = "func/sub-01_task-a_bold.nii"
ENCODING = {"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 0.0005}


def write(name, **metadata):
    path = save(f"bids/sub-01/{name}", np.ones((4, 4, 4, 3) if "bold" in name else (4, 4, 4)))
    path.with_suffix(".json").write_text(json.dumps(metadata))


def write_map(name="", suffix="phasediff", **metadata):
    write(f"fmap/sub-01{name}_{suffix}.nii", EchoTime1=0.005, EchoTime2=0.007, **metadata)
    write(f"fmap/sub-01{name}_magnitude1.nii")


@pytest.mark.parametrize(
    "link",
    [{"IntendedFor": RUN}, {"IntendedFor": [f"bids::sub-01/{RUN}.gz"]}, {"B0FieldIdentifier": "x"}],
)
def test_a_map_serves_the_runs_that_it_names(link):
    write(RUN, B0FieldSource="x", **ENCODING)
    write(RUN.replace("task-a", "task-b"), **ENCODING)
    write_map("_run-1")
    write_map("_run-2", **link)
    (subject,) = find_subjects("bids")
    assert [[scan.path.name for scan in run.fieldmap] for run in subject.runs] == [
        ["sub-01_run-2_magnitude1.nii", "sub-01_run-2_phasediff.nii"],
        [],
    ]
    assert "task-b_bold.nii: Distortion is not corrected: no field map names it" in str(
        subject.notes[0]
    )
    (skipping,) = find_subjects("bids", skip=["fieldmap"])
    assert not skipping.runs[0].fieldmap
    assert [note.code for note in skipping.notes] == ["scan_unused"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: write(RUN), "needs PhaseEncodingDirection"),
        (lambda: write(RUN, PhaseEncodingDirection="j", TotalReadoutTime=35), "in seconds"),
        (Path("bids/sub-01/fmap/sub-01_magnitude1.nii").unlink, "no magnitude image"),
        (lambda: write_map("_run-2", IntendedFor=RUN), "several field maps"),
        (lambda: (write_map(), write_map("_dir-PA", "epi", IntendedFor=RUN)), "reversed EPI"),
    ],
)
def test_a_map_that_cannot_be_used_leaves_a_note(spoil, message):
    write(RUN, **ENCODING)
    write_map(IntendedFor=RUN)
    spoil()
    (subject,) = find_subjects("bids")
    assert subject.runs[0].fieldmap == ()
    assert message in str(subject.notes[0])
