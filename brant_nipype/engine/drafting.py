"""From a dataset to draft plans; or to an error, if there is nothing that could run."""

from collections.abc import Sequence
from pathlib import Path

from brant_nipype.datasets.discovery import Dataset
from brant_nipype.datasets.listing import top_folder
from brant_nipype.engine.atlases import prepare_atlases, stock_atlas
from brant_nipype.engine.checks import draft_plan
from brant_nipype.engine.group.design_checks import check_designs
from brant_nipype.engine.group.members import roll_call
from brant_nipype.engine.group.request import plan_group
from brant_nipype.engine.ledger import Launch, Ledger, Plan
from brant_nipype.engine.requirements import check_devices, check_programs
from brant_nipype.engine.survey import current_plans
from brant_nipype.errors import InputError
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.io.subject_tables import add_choices
from brant_nipype.io.templates import check_bundled_files
from brant_nipype.workflows.regions import stocked
from brant_nipype.workflows.routes import study_template


def check_study(launch: Launch) -> TemplateFiles:
    """What all subjects need. Returns the template, so that no job has to look for it."""
    check_bundled_files()
    # A login node has neither the compute nodes' devices nor what the set-up lines load.
    if not (launch.scheduler and launch.settings.cluster.setup):
        check_programs(launch.settings)
    if not launch.scheduler:
        check_devices(launch.settings)
    template = study_template(launch.settings)
    if template.template_file:
        template.read()
    return template


def draft_subjects(dataset: Dataset, labels: Sequence[str] | None, launch: Launch) -> list[Plan]:
    counts = prepare_atlases(launch)
    drafts = [draft_plan(subject, launch, counts) for subject in dataset.subjects(labels)]
    if not any(draft.subject for draft in drafts):
        problems = dict.fromkeys(problem for draft in drafts for problem in draft.problems)
        first = drafts[0]
        raise InputError(
            "\n".join(problems)
            or f"{dataset.source}: no subject has a usable run. {first.unit}: "
            f"{' '.join([first.skipped_because, *first.notes])} Check the input, and [input]."
        )
    return drafts


def draft_group(
    dataset: Dataset, labels: Sequence[str] | None, launch: Launch, ledger: Ledger
) -> Plan:
    plan = plan_group(launch, [f"sub-{label}" for label in dataset.choose(labels)], ledger)
    results = roll_call(plan, ledger)
    if all(result.status == "skipped" for result in results.values()):
        raise InputError(
            f"{ledger.out_dir}: no subject has finished with these settings. "
            f"{plan.members[0]}: {results[plan.members[0]].reason} Run the participant level first."
        )
    add_choices([{"participant_id": u, "run": ""} for u in plan.members], launch.settings.exclude)
    if (extract := launch.settings.extract).atlas_file:
        read_atlas(extract.atlas_file, extract.labels_file)
    if launch.settings.contrasts and (atlas := launch.settings.cluster_atlas):
        if atlas.is_fetched:
            stock_atlas(atlas, launch.atlas_folder)
        atlas = stocked(atlas, launch.atlas_folder)
        read_atlas(str(atlas.atlas_file), atlas.labels_file)
    awaited = current_plans(ledger, (u for u, r in results.items() if r.status != "skipped"))
    runs = (scan for own in awaited if own.subject for scan in own.subject.runs)
    check_designs(launch, [Path(scan.prefix).name for scan in runs])
    return plan


def find_table(dataset: Dataset) -> Path | None:
    """The user's, or the dataset's own. Derivatives may lie inside the dataset that has it."""
    if named := dataset.settings.statistics.table_file:
        return Path(named)
    root = top_folder(dataset.source)
    raw = (folder.parent for folder in list(root.parents)[:2] if folder.name == "derivatives")
    return next(filter(Path.is_file, (f / "participants.tsv" for f in (root, *raw))), None)
