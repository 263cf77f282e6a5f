"""`brant demo`: simulate two small studies, run them, and compare the results with the truth."""

import sys
from pathlib import Path

from brant_nipype.demo import cohort
from brant_nipype.demo.dataset import write_dataset
from brant_nipype.demo.recovery import describe_recovery
from brant_nipype.engine.api import run
from brant_nipype.errors import InputError
from brant_nipype.io.templates import SPACE
from brant_nipype.state.results import RunResult


def run_demo(out_dir: str, seed: int, n_procs: int | None) -> RunResult:
    if seed < 0:
        raise InputError(f"The seed is {seed}. Give 0 or more.")
    raw, derivatives = Path(out_dir, "raw"), Path(out_dir, "derivatives")
    print(f"Simulating two subjects in {raw}", file=sys.stderr)
    write_dataset(raw, seed)
    result = run(raw, derivatives, n_procs=n_procs)
    if not result.ok:
        return result
    scans, results = Path(out_dir, "cohort"), Path(out_dir, "cohort-derivatives")
    print(f"Simulating {cohort.N_PEOPLE} patients and controls in {scans}", file=sys.stderr)
    cohort.write_cohort(scans, seed)
    for level in ("participant", "group"):
        found = run(scans, results, cohort.SETTINGS, level=level, n_procs=n_procs, progress=False)
        if not found.ok:
            return found

    print("\nRecovered from the two subjects' raw scans:")
    for label in result.subjects:
        print(f"  sub-{label}: {describe_recovery(raw, derivatives, label)}")
    picture = cohort.draw_difference(results, Path(out_dir))
    start = f"sub-01_task-rest_space-{SPACE}"
    print(
        f"\nOpen {derivatives / 'index.html'} and {results / 'index.html'} in a browser.\n"
        f"\nWhere to look, in {derivatives / 'sub-01' / 'func'}:\n"
        f"  {start}_boldref.nii.gz  (the mean BOLD)\n"
        f"  {start}_stat-gfcd_boldmap.nii.gz  (lay it over that: the planted networks)\n"
        f"  {start}_seg-power264_stat-pearson_relmat.tsv  (connectivity)\n"
        "\nFor your own study: brant run INPUT_FOLDER OUTPUT_FOLDER\n"
        f"\nPatients against controls, allowing for age:\n  {cohort.describe_difference(results)}"
        f"\n  and {picture}"
    )
    return result
