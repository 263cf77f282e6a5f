"""A simulated study of two groups, already in standard space, with a planted difference."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import ndimage

from brant_nipype.demo.dataset import claim_folder
from brant_nipype.demo.simulation import NETWORK_RADIUS_MM, NETWORKS, TR
from brant_nipype.interfaces import SliceMap
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.sidecars import write_json
from brant_nipype.io.tables import write_table
from brant_nipype.io.templates import SPACE, read_brain_mask, read_priors, standard_grid
from brant_nipype.settings import Settings

N_PEOPLE = 16
PLANTED = "language"  # The network that is weaker in the patients.
_RESULT = "group/statistics/diagnosis/*_stat-alff"
_N_FRAMES, _VOXEL_MM = 80, 6
SETTINGS = Settings(
    measures=["alff"],
    skip=["quality", "smooth"],
    input={"space": SPACE},
    denoise={"strategy": "none"},
    contrasts=[{"name": "diagnosis", "groups": ["patient", "control"], "covariates": ["age"]}],
    statistics={"n_permutations": 1000},
)


def _run(random: np.random.Generator, head: np.ndarray, is_patient: bool) -> np.ndarray:
    points = standard_grid(_VOXEL_MM).points()
    change = random.standard_normal((*head.shape, _N_FRAMES), dtype=np.float32)
    for name, centers in NETWORKS.items():
        away = np.min([np.linalg.norm(points - center, axis=-1) for center in centers], axis=0)
        size = random.uniform(3, 4) * (0.4 if is_patient and name == PLANTED else 1)
        signal = ndimage.gaussian_filter1d(random.normal(size=_N_FRAMES), 1.5)
        change[away < NETWORK_RADIUS_MM] += size * signal / signal.std()
    return (head[..., None] * (1 + 0.005 * change)).round().astype(np.int16)


def write_cohort(root: Path, seed: int) -> None:
    claim_folder(root, f"Simulated patients and controls, seed {seed}")
    write_json(root / "task-rest_bold.json", {"TaskName": "rest", "RepetitionTime": TR})
    grid, rows = standard_grid(_VOXEL_MM), []
    head = np.tensordot([1000, 780, 1400], read_priors(grid), 1) * read_brain_mask(grid)
    for number in range(1, N_PEOPLE + 1):
        random, subject = np.random.default_rng([seed, 100 + number]), f"sub-{number:02}"
        rows.append((subject, "patient" if number % 2 else "control", random.integers(20, 70)))
        if not (path := root / subject / "func" / f"{subject}_task-rest_bold.nii.gz").exists():
            write_image(path, _run(random, head, bool(number % 2)), grid, TR)
    write_table(root / "participants.tsv", ("participant_id", "group", "age"), rows)


def draw_difference(derivatives: Path, folder: Path) -> Path:
    (home,) = derivatives.glob(_RESULT)
    stat, survivors = home / "stat.nii.gz", home / "thresholded_cluster_size.nii.gz"
    step = SliceMap(view="ortho", formats="png", dpi=150, colorbar_label="t")
    step.inputs.title = "ALFF in simulated patients minus controls, cluster FWE p ≤ 0.05"
    nothing = {"in_file": stat, "threshold": "value ~= value"}
    step.inputs.trait_set(**{"in_file": survivors} if survivors.is_file() else nothing)
    with TemporaryDirectory() as scratch:
        return Path(shutil.copy(step.run(cwd=scratch).outputs.png_file, folder / "difference.png"))


def describe_difference(derivatives: Path) -> str:
    (path,) = derivatives.glob(f"{_RESULT}/clusters.tsv")
    found = pd.read_csv(path, sep="\t").query("p_cluster_size <= 0.05")
    found = found.fillna({"regions": "no region of the AAL atlas"})
    planted = " and ".join(map(str, NETWORKS[PLANTED]))
    lines = [f"Planted: less activity in the patients, within {NETWORK_RADIUS_MM} mm of {planted}."]
    lines += [
        f"Found: {'lower' if row.sign == 'negative' else 'higher'} ALFF in {row.n_voxels} voxels, "
        f"with its peak at ({row.x:g}, {row.y:g}, {row.z:g}); FWE p = {row.p_cluster_size:.3f}"
        f"; in {row.regions}"
        for row in found.itertuples()
    ] or ["Found: nothing that survives correction"]
    return "\n  ".join([*lines, f"See {path}"])
