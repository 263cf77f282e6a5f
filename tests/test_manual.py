"""The manual's examples run, on simulated files of the names that they use."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Workflow

from brant_nipype import Settings
from brant_nipype.demo.cohort import write_cohort
from brant_nipype.interfaces import NetworkMetrics
from brant_nipype.workflows import init_postprocessing_wf
from cohorts import people
from dicoms import volumes, write_series
from helpers import BRANT, ROOT, outputs, save, table
from simulated import GRID, standard_head, standard_run, wandering, write_fmriprep_run
from small_brain import models, save_cifti, save_meshes, smooth_noise

PAGES = sorted([ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def examples(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(blocks(page, language))
        # The others are signatures, a step's parameters and a package's entry point.
        if ("import " in text if language == "python" else page.stem != "commands")
    ]


@pytest.mark.parametrize("text", examples("toml"))
def test_settings_are_taken(text):
    values = tomllib.loads(text)
    for name in re.findall(r'"([^"*{]+\.(?:nii|gz|csv|tsv|txt))"', text):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    Path("study.toml").write_text(text)
    assert values.keys() <= Settings.from_file("study.toml").model_fields_set


def write_what_is_named(text):
    random, (head, brain), frame = np.random.default_rng(0), standard_head(), people(n=12)
    frame = frame.assign(group=["patient", "control"] * 6, sex=list("ffmm") * 3)
    for name in ("mask.nii", "mask.nii.gz"):
        save(name, brain, GRID.affine)
    for name in ("stat.nii.gz", "thresholded.nii", "sub-01_alff.nii.gz", "sub-02_alff.nii.gz"):
        save(name, np.float32(head > 1100) * 4, GRID.affine)
    frame.to_csv("subjects.csv", index=False)
    frame.to_csv("participants.tsv", sep="\t", index=False)
    np.savetxt("matrix.csv", np.corrcoef(random.normal(size=(30, 50))), delimiter=",")
    for name in re.findall(r'"(\w+\.dscalar\.nii)"', text):
        save_cifti(name, np.ones(len(models())))
    if "dtseries" in text:
        save_meshes()
        save_cifti("denoised.dtseries.nii", smooth_noise(0, 20))
        save_cifti("atlas.dlabel.nii", 1 + models().surface_mask, names={1: "deep", 2: "cortex"})
    if "bold" in text or "bids" in text:
        save("bold.nii.gz", standard_run(), GRID.affine)
        write_fmriprep_run("bids", "01", standard_run())
    for seed, name in enumerate(frame.participant_id):
        save(f"maps/{name}.nii", np.float32(random.normal(size=brain.shape)), GRID.affine)
        Path(f"data/{name}/rest").mkdir(parents=True)
        np.savetxt(f"data/{name}/rest/rp_a.txt", wandering(seed))
    write_series("dicom", volumes(24))
    with tarfile.open("scans.tar.gz", "w:gz") as archive:
        archive.add("dicom")
    for path in re.findall(r'"(out/group/networks/.*?)"', text):
        one = table(outputs(NetworkMetrics, matrix_file="matrix.csv", n_nulls=0).global_file)
        rows = frame[["participant_id"]].merge(one, "cross")
        rows[["clustering", "global_efficiency"]] += random.normal(0, 0.01, (len(rows), 2))
        Path(path).parent.mkdir(parents=True)
        rows.to_csv(path, sep="\t", index=False)


@pytest.mark.slow
@pytest.mark.parametrize("text", examples("python"))
def test_python_runs_and_writes_its_results(text):
    write_what_is_named(text)
    before, names = set(Path().rglob("*")), {}
    exec(text, names)
    assert set(Path().rglob("*")) - before
    assert "result" not in names or names["result"].ok


def test_the_workflow_for_a_cluster_is_built():
    (text,) = blocks(ROOT / "docs/clusters.md", "python")
    names = {"Settings": Settings, "init_postprocessing_wf": init_postprocessing_wf}
    exec(text.partition("...")[0], names)
    assert isinstance(names["postprocessing"], Workflow)


def shell(script):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": path}, check=True)


@pytest.mark.slow
def test_the_commands_of_single_steps():
    inputs, folder = BRANT / "inputs", Path("data/NC01/rest")
    shutil.copytree(inputs / "sub01", folder)
    Path("subjects.txt").write_text(f"{folder}\n")
    copies = {"bold.nii.gz": "sub01/bold", folder / "wrabold.nii": "sub01/bold"}
    copies |= {"mask.nii": "mask", "brain.nii": "mask", "wm.nii": "wm", "csf.nii": "csf"}
    for name, source in copies.items():
        nib.save(nib.load(inputs / f"{source}.nii.gz"), name)
    shell("".join(text for text in blocks(ROOT / "docs/commands.md", "sh") if "--in-file" in text))
    assert list(Path("reho").glob("*.nii.gz"))
    assert list(Path("alff/sub-NC01").glob("*falff*.nii.gz"))


@pytest.mark.slow
def test_the_tutorial():
    page = ROOT / "docs/tutorial.md"
    write_cohort(Path("demo-output/cohort"), 0)
    Path("study.toml").write_text(*blocks(page, "toml"))
    shell("".join(blocks(page, "sh")))
    (clusters,) = Path("out/group/statistics/patients").glob("*/clusters.tsv")
    assert table(clusters).p_cluster_size.min() <= 0.05
    assert list(Path("figures").glob("*.pdf"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
