"""Listing the group's stages. Later ones depend on what earlier ones find, so the list grows.

The quality table decides who is included. The means, the standardised maps and the tables of
values follow from that, then the tests, and then each contrast's summary.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from brant_nipype.errors import InputError, as_failure
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.jobs import Launch
from brant_nipype.state.results import SubjectResult
from brant_nipype.workflows.group import derived, means, statistics
from brant_nipype.workflows.group.builder import (
    MEANS_JOB,
    SAMPLE_JOB,
    RunSet,
    StageBuilder,
    destination,
    split_runs,
)
from brant_nipype.workflows.group.quality import apply_exclusions, quality_stage, read_exclusions
from brant_nipype.workflows.stages import Stage, StageList
from brant_nipype.workflows.validation.designs import check_designs


def group_jobs(settings: Settings) -> list[str]:
    """List the jobs that the group's stages belong to. All others follow the first."""
    jobs = [SAMPLE_JOB, MEANS_JOB, *map(statistics.contrast_job, settings.contrasts)]
    return [*jobs, statistics.RELIABILITY] if settings.statistics.retest else jobs


@contextmanager
def _failing(listed: StageList, job: str) -> Iterator[None]:
    """Record a refusal as one job's failure, so that the other jobs' stages are still listed."""
    try:
        yield
    except InputError as error:
        listed.failures[job] = as_failure(error)


class GroupStages:
    """The stages of a group, given how each member stands and the runs of those who are done."""

    def __init__(
        self, launch: Launch, members: Mapping[str, SubjectResult], runs: Sequence[RunOutputs]
    ) -> None:
        self._launch, self._members, self._runs = launch, members, runs
        self._builder = StageBuilder(launch)

    def add_to(self, listed: StageList) -> StageList:
        """Add every stage that can be known from those that are up to date."""
        with _failing(listed, SAMPLE_JOB):
            self._add(listed)
        return listed

    def _add(self, listed: StageList) -> None:
        builder, settings, out_dir = self._builder, self._launch.settings, listed.store.out_dir
        if not self._runs:
            raise InputError("No subject has finished, so there is no group. See `brant status`.")
        if not (quality := listed.add(quality_stage(settings, self._runs))):
            return
        quality_file = quality.outputs(out_dir)[0].path
        exclusions = read_exclusions(quality_file)
        kept = [run for run in self._runs if not exclusions[run.subject_id, run.name]]
        sets = split_runs(kept)
        rows = _member_rows(apply_exclusions(self._members, exclusions))
        label, notes = "the list of subjects", list(dict.fromkeys(self._notes(kept, sets)))
        to = destination("", {}, [])
        listed.add(builder.table(label, rows, "subjects", to, job=SAMPLE_JOB, notes=notes))
        if not kept:
            raise InputError(f"{quality_file}: every run is excluded. Loosen [exclude].")
        check_designs(self._launch, [(run.subject_id, run.name) for run in kept], quality_file)

        deriving: list[Stage] = []
        for runs in sets:
            deriving += derived.standardization_stages(builder, runs)
            deriving += derived.extraction_stages(builder, runs)
        listed.add_all(deriving)
        for runs in sets:
            listed.add_all(
                [*means.mean_stages(builder, runs), *means.network_stages(builder, runs)]
            )
        with _failing(listed, MEANS_JOB):
            means.add_denoising_stages(builder, listed, sets, quality_file)
        if any(stage.name in listed.outdated for stage in deriving):
            return

        made = [o for stage in deriving for o in listed.current[stage.name].outputs(out_dir)]
        in_sets = {run for runs in sets for run in runs.runs}
        tested = [o for run in kept if run in in_sets for o in run.outputs if o.is_tested]
        tested += sorted(filter(derived.is_derived_measure, made), key=lambda output: output.name)
        for contrast in settings.contrasts:
            with _failing(listed, statistics.contrast_job(contrast)):
                statistics.add_contrast_stages(builder, listed, contrast, tested, quality_file)
        if column := settings.statistics.retest:
            with _failing(listed, statistics.RELIABILITY):
                statistics.add_reliability_stages(builder, listed, column, tested)

    def _notes(self, kept: Sequence[RunOutputs], sets: Sequence[RunSet]) -> Iterator[Note]:
        """Say who is included, and what sets some of them apart."""
        n_kept, n_runs = len({run.subject_id for run in kept}), len(self._runs)
        yield Note(f"{n_kept} of {len(self._members)} subjects are included.", Code.GROUP_SIZE)
        if missing := [name for name, member in self._members.items() if member.status != "done"]:
            yield Note(f"Missing: {', '.join(missing)}.", Code.GROUP_MISSING)
        if len(kept) < n_runs:
            text = f"Excluded: {n_runs - len(kept)} of {n_runs} runs; see quality.tsv."
            yield Note(text, Code.GROUP_EXCLUDED)
        if flagged := sorted({run.subject_id for run in kept if Code.POOR_FIT in run.note_codes}):
            yield Note(f"Included with a poor fit: {', '.join(flagged)}.", Code.GROUP_POOR_FITS)
        direct = sorted({run.subject_id for run in kept if _is_registered_directly(run)})
        if 0 < len(direct) < n_kept:
            text = f"Unlike the others, normalised without a T1w image: {', '.join(direct)}."
            yield Note(text, Code.GROUP_MIXED_REGISTRATION)
        if kept and not sets:
            text = "The runs are not in a standard space, so nothing is averaged."
            yield Note(text, Code.GROUP_NOT_AVERAGED)
        for runs in sets:
            yield from derived.standardization_notes(self._launch.settings, runs)


def _is_registered_directly(run: RunOutputs) -> bool:
    return bool(run.find("bold_file") and run.find("inverse_warp_file"))


def _member_rows(members: Mapping[str, SubjectResult]) -> list[dict[str, str]]:
    rows = []
    for subject_id, member in members.items():
        is_in = member.status == "done"
        reason = "" if is_in else member.reason or f"It is still {member.status}."
        row = {"participant_id": subject_id, "included": "yes" if is_in else "no", "reason": reason}
        rows.append(row | {"notes": " ".join(member.notes)})
    return rows
