"""What a whole study needs: this machine's programs, its template and the group's files."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

from brant_nipype.cl.edge_counter import EdgeCounter
from brant_nipype.core.voxelwise.edges import EdgeQuery
from brant_nipype.datasets.listing import is_pattern, top_folder
from brant_nipype.datasets.scans import ScanKind, Subject
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.external.backends import suite_for
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.frame_tables import may_be_absent, suggest_columns
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.io.templates import check_bundled_files
from brant_nipype.notes import Note, noting, unnoted
from brant_nipype.settings import Settings
from brant_nipype.settings.measures import VoxelGraph
from brant_nipype.state.jobs import Launch, Plan, analysis_digest
from brant_nipype.workflows.pipeline import study_template
from brant_nipype.workflows.validation.analyses import confound_tables
from brant_nipype.workflows.validation.atlases import keep_atlas, prepare_atlases, run_spaces
from brant_nipype.workflows.validation.components import check_own_maps
from brant_nipype.workflows.validation.runs import validate_subject
from brant_nipype.workflows.validation.surfaces import check_surface_settings

_ON_T1W = ("brain_extract", "segment", "coregister")


def check_devices(settings: Settings) -> None:
    """Require that an OpenCL device which was asked for by name works."""
    sections = [getattr(settings, measure, None) for measure in settings.measures]
    for device in {s.device for s in sections if isinstance(s, VoxelGraph)} & {"cpu", "gpu"}:
        with EdgeCounter(EdgeQuery(fisher=True), device):
            pass


def check_programs(settings: Settings) -> None:
    """Require that the programs of FSL and AFNI which were asked for are on the PATH."""
    off = {*settings.skip, *(_ON_T1W if "anatomy" in settings.skip else ())} - {"normalize"}
    for step in ("slice_timing", "realign", *_ON_T1W, "normalize"):
        if step not in off:
            affine_only = settings.normalize.transform == "affine"
            suite_for(step, getattr(settings, step).backend, affine_only)


def check_study(launch: Launch) -> TemplateFiles:
    """Check what all subjects need. Returns the template, so that no job has to look for it."""
    check_bundled_files()
    check_own_maps(launch.settings)
    # A login node has neither the compute nodes' devices nor what the set-up lines load.
    if not (launch.scheduler and launch.settings.cluster.setup):
        check_programs(launch.settings)
    if not launch.scheduler:
        check_devices(launch.settings)
    template = study_template(launch.settings)
    if template.template_file:
        template.read()
    return template


def validate_subjects(subjects: Sequence[Subject], source: Path, launch: Launch) -> list[Plan]:
    """Return a plan without jobs for each subject. Raises `InputError` if none could run."""
    if any(run.surface for subject in subjects for run in subject.runs):
        with prefix_errors(source):
            check_surface_settings(launch.settings)
    elif launch.settings.input.mesh_files and any(subject.runs for subject in subjects):
        raise InputError(
            f"{source}: its runs are volumes, and mesh_files under [input] is for surface data. "
            "Remove that key, or name the surface as space there."
        )
    of_atlases: list[Note] = []
    with noting(lambda text, code: of_atlases.append(Note(text, code))):
        spaces = {subject.label: run_spaces(subject, launch.settings) for subject in subjects}
        everyones = {space: mni for own in spaces.values() for space, mni in own.items()}
        counts, of_spaces = prepare_atlases(launch, everyones)
    analysis = analysis_digest(launch.settings)
    plans = [validate_subject(subject, launch, counts, analysis) for subject in subjects]
    for place, plan in enumerate(plans):
        if plan.subject:
            own = (
                note for space in sorted(spaces[plan.subject.label]) for note in of_spaces[space]
            )
            plans[place] = replace(plan, notes=(*plan.notes, *of_atlases, *own))
    if all(run.is_deferred for plan in plans if plan.subject for run in plan.subject.runs):
        failures = dict.fromkeys(str(failure) for plan in plans for failure in plan.failures)
        reason = plans[0].skipped_because or "None of its runs is selected."
        why = " ".join([reason, *map(str, plans[0].notes)])
        raise InputError(
            "\n".join(failures)
            or f"{source}: no subject has a usable run. {plans[0].subject_id}: {why} "
            "Check the input, and [input]."
        )
    return plans


def check_wildcards(plans: Sequence[Plan], settings: Settings) -> None:
    """Refuse a wildcard of `confound_columns` that matches in no run of the whole study."""
    runs = [run for plan in plans if plan.subject for run in plan.subject.runs]
    runs = [run for run in runs if run.kind is ScanKind.BOLD]
    if not runs or "denoise" in settings.skip or any(run.is_deferred for run in runs):
        return
    for options in settings.denoisings.values():
        for pattern in filterfalse(may_be_absent, options.confound_columns):
            with unnoted():
                tables = (table for run in runs for table in confound_tables(run))
                is_found = any(table.matching(pattern) for table in tables)
            if not is_found:
                raise InputError(
                    f"'{pattern}' in confound_columns matches no column in any run. "
                    f"{suggest_columns(pattern, confound_tables(runs[0]))}"
                )


def check_group_files(launch: Launch, plans: Iterable[Plan]) -> None:
    """Check the atlases that the group stage will read for these participants."""
    settings = launch.settings
    if settings.extract.atlas_file:
        read_atlas(settings.extract.atlas_file, settings.extract.labels_file)
    if settings.contrasts and settings.cluster_atlas:
        spaces = (run_spaces(plan.subject, settings) for plan in plans if plan.subject)
        for space in sorted(set().union(*spaces)):
            atlas = keep_atlas(settings.cluster_atlas, launch.atlas_folder, space)
            read_atlas(str(atlas.atlas_file), atlas.labels_file)


def find_tables(source: Path, settings: Settings) -> tuple[Path | None, tuple[Path, ...]]:
    """Find the participants' table, and the folders in which BIDS's other tables may lie.

    Derivatives may lie inside the dataset that has the tables, or hold it in `sourcedata`.
    """
    folders = []
    if source.exists() or is_pattern(source):
        root = top_folder(source)
        raw = (folder.parent for folder in list(root.parents)[:2] if folder.name == "derivatives")
        folders = [root, *raw, root / "sourcedata" / "raw"]
    if named := settings.statistics.table_file:
        table: Path | None = Path(named)
        folders.append(Path(named).parent)
    else:
        table = next(filter(Path.is_file, (f / "participants.tsv" for f in folders)), None)
    return table, tuple(folder for folder in dict.fromkeys(folders) if folder.is_dir())
