"""Each contrast of the settings, on every measure; and each measure's reliability."""

from pathlib import Path
from typing import Any

from brant_nipype.engine.group.folder import GroupFolder
from brant_nipype.engine.group.measures import Measure, Measures
from brant_nipype.engine.ledger import Launch
from brant_nipype.engine.progress import Progress
from brant_nipype.errors import InputError
from brant_nipype.interfaces import ICC, GroupTest
from brant_nipype.io.entities import entities_of
from brant_nipype.io.participants import SCAN_ENTITIES, is_selected
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import is_mni
from brant_nipype.io.subject_tables import write_rows
from brant_nipype.io.tables import read_tsv_rows
from brant_nipype.settings.designs import Contrast, Matching
from brant_nipype.workflows.group import contrast_inputs
from brant_nipype.workflows.regions import stocked

STATISTICS, RELIABILITY = "statistics", "reliability"
_OF_TABLES = ("results.tsv", "design.tsv")  # The other files repeat the first one's columns.


def _test(
    measure: Measure, contrast: Contrast, launch: Launch, folder: GroupFolder, target: Path
) -> list[dict[str, Any]]:
    """Returns its rows of the summary."""
    inputs = contrast_inputs(launch.settings, contrast) | measure.inputs
    inputs |= {"table_file": launch.table_file} if launch.table_file else {}
    atlas, space = launch.settings.cluster_atlas, entities_of(measure.name).get("space", "")
    if atlas and measure.is_map and (is_mni(space) or not atlas.needs_mni):
        inputs |= stocked(atlas, launch.atlas_folder).model_dump(
            include={"atlas_file", "labels_file"}
        )
    step = GroupTest(**inputs, more_tables=[folder.path / "quality.tsv"])
    with folder.running(step, measure.paths, launch.n_procs) as made:
        for path in map(Path, made.files):
            is_kept = path.name.endswith(_OF_TABLES) or not measure.is_table
            if is_kept and path != Path(made.summary_file):
                folder.keep(path, target / path.name.removeprefix("group_"), measure.paths)
        header, *rows = read_tsv_rows(made.summary_file)
        notes = " ".join(read_sidecar(made.summary_file)["Notes"])
    return [dict(zip(header, row, strict=True)) | {"notes": notes} for row in rows]


def run_contrast(
    contrast: Contrast, measures: Measures, launch: Launch, folder: GroupFolder, progress: Progress
) -> list[str]:
    """A measure that cannot be tested, as of a run that few have, does not stop the others."""
    home, summary, faults = folder.path / STATISTICS / contrast.name, [], []
    everything = list(measures.split(contrast.columns))
    if not (chosen := [m for m in everything if is_selected(m.name, contrast.select)]):
        known = f"They are named like {everything[0].name}" if everything else "The runs share none"
        raise InputError(f"The contrast {contrast.name} fits no measure. {known}.")
    progress.reset(len(chosen))
    progress.describe(contrast.name)
    for measure in chosen:
        try:
            rows = _test(measure, contrast, launch, folder, home / measure.name)
        except InputError as error:
            faults.append(str(error))
            rows = [{"notes": f"Not tested: {error}"}]
        summary += [{"measure": measure.name} | row for row in rows]
        progress.update()
    if len(faults) == len(chosen):
        raise InputError(f"In the contrast {contrast.name}: {faults[0]}")
    write_rows(home / "summary.tsv", summary)
    folder.remove_earlier(home)
    outcome = f"{contrast.name} is tested on {len(chosen) - len(faults)} of {len(chosen)} measures"
    return [f"{outcome}; read {STATISTICS}/{contrast.name}/summary.tsv, and its notes."]


def run_retest(measures: Measures, launch: Launch, folder: GroupFolder) -> None:
    """Over those who have two sessions or more."""
    options, home, summary = launch.settings.statistics, folder.path / RELIABILITY, []
    if not (column := options.retest):
        return
    inputs = options.model_dump(include={*Matching.model_fields, "min_share"}, exclude_none=True)
    inputs |= {
        "session_column": column,
        "method": options.retest_method,
        "discard_incomplete": True,
    }
    entity = SCAN_ENTITIES.get(column.lower())
    for measure in measures.split([column.lower()]):
        step = ICC(**inputs | measure.inputs)
        if launch.table_file and entity not in entities_of(measure.paths[0]):
            step.inputs.table_file = launch.table_file
        row: dict[str, Any] = {"measure": measure.name}
        try:
            with folder.running(step, measure.paths) as made:
                path, facts = Path(made.icc_file), read_sidecar(made.icc_file)
                folder.keep(path, home / path.name.replace("group", measure.name), measure.paths)
            row |= {"n": facts["PeopleCount"], "median_icc": facts["MedianICC"]}
            summary.append(row | {"notes": " ".join(facts["Notes"])})
        except InputError as error:
            summary.append(row | {"notes": f"No ICC: {error}"})
    if not any("n" in row for row in summary):
        reason = summary[0]["notes"] if summary else "There is no measure."
        raise InputError(f"retest under [statistics] fits no measure. {reason}")
    write_rows(home / "summary.tsv", summary)
    folder.remove_earlier(home)
