"""Listing the group's stages. Later ones depend on what earlier ones find, so the list grows.

The quality table decides who is included. Then runs are combined and put on one grid, where that
is needed, and the means are made. Where masks differ, maps are made again within a common one. The
standardised maps, the tables of values and the dynamic states follow, then the tests, and then each
contrast's summary.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from brant_nipype.errors import InputError, as_failure, format_list
from brant_nipype.io.entities import ID
from brant_nipype.io.participants import SubjectTable
from brant_nipype.notes import POOR_FITS, Code, Note
from brant_nipype.settings import Settings
from brant_nipype.state.index import OutputIndex, RunOutputs
from brant_nipype.state.jobs import Launch, Member
from brant_nipype.state.outputs import OutputKind
from brant_nipype.state.results import SubjectResult
from brant_nipype.state.samples import JOINT, split_samples
from brant_nipype.workflows.group import derived, means, statistics
from brant_nipype.workflows.group.builder import MEANS_JOB, SAMPLE_JOB, StageBuilder, destination
from brant_nipype.workflows.group.common_ground import CommonGround, with_new_maps
from brant_nipype.workflows.group.covariates import Covariates
from brant_nipype.workflows.group.enrolment import Enrolment, compares_runs
from brant_nipype.workflows.group.ica import GroupICAStages, is_left_untested
from brant_nipype.workflows.group.quality import (
    Exclusions,
    apply_exclusions,
    quality_stage,
    read_exclusions,
)
from brant_nipype.workflows.group.sessions import Grids, Session, find_sessions
from brant_nipype.workflows.group.sets import RunNames, RunSet, View, split_runs
from brant_nipype.workflows.group.states import add_state_stages
from brant_nipype.workflows.participant import StageFactory
from brant_nipype.workflows.stages import Stage, StageList

_CAVEATS = {
    Code.GROUP_EARLIER_RELEASE: "Used, though an earlier release made their results",
    Code.GROUP_SOURCES_UNCHECKED: (
        "Used, though it could not be checked that their scans and atlases are unchanged"
    ),
}


def group_jobs(settings: Settings) -> list[str]:
    """List the group's jobs. All others follow the first, and a joint correction follows all."""
    jobs = [SAMPLE_JOB, MEANS_JOB, *map(statistics.contrast_job, settings.contrasts)]
    jobs += [statistics.RELIABILITY] if settings.statistics.retest else []
    return [*jobs, JOINT] if settings.joint_contrasts else jobs


@contextmanager
def _failing(listed: StageList, job: str) -> Iterator[None]:
    """Record a refusal as one job's failure, so that the other jobs' stages are still listed."""
    try:
        yield
    except InputError as error:
        listed.failures[job] = as_failure(error)


class GroupStages:
    """The stages of a group, given what was found of each member, and the results of the usable."""

    def __init__(
        self,
        launch: Launch,
        roster: Mapping[str, Member],
        members: Mapping[str, SubjectResult],
        indexes: Sequence[OutputIndex],
    ) -> None:
        self._launch, self._roster, self._members = launch, roster, members
        self._builder, self._indexes = StageBuilder(launch), indexes
        self._left_out = {
            (name, run): reason
            for name, member in roster.items()
            for run, reason in member.left_out.items()
        }
        self._runs = [
            run
            for index in indexes
            for run in index.runs
            if (run.subject_id, run.name) not in self._left_out
            and run.name not in roster[run.subject_id].unselected
        ]
        self._covariates = Covariates(launch, roster)
        found = [*((run.subject_id, run.name) for run in self._runs), *self._left_out]
        self._names = RunNames(found, self._covariates.visits, launch.settings)
        self._sessions: list[Session] = []  # They are found once, as the exclusions are.

    @cached_property
    def _grids(self) -> Grids:
        return Grids(self._runs)

    @cached_property
    def _ground(self) -> CommonGround:
        return CommonGround(self._builder, self._indexes, self._grids.reference)

    @cached_property
    def _ica(self) -> GroupICAStages:
        return GroupICAStages(self._builder, self._ground, self._names.combinations)

    def add_to(self, listed: StageList) -> StageList:
        """Add every stage that can be known from those that are up to date."""
        with _failing(listed, SAMPLE_JOB):
            self._add(listed)
        return listed

    def _add(self, listed: StageList) -> None:
        builder, settings = self._builder, self._launch.settings
        if not self._runs:
            raise InputError("No subject has finished, so there is no group. See `brant status`.")
        of_members = {k: v for k, v in self._left_out.items() if not self._roster[k[0]].reason}
        stage = quality_stage(settings, self._runs, of_members, self._names, self._grids.reference)
        if not (quality := listed.add(stage)):
            return
        quality_file = quality.outputs(listed.store.out_dir)[0].path
        exclusions = read_exclusions(quality_file)
        kept = [run for run in self._runs if not exclusions[run.subject_id, run.name]]
        members = apply_exclusions(self._members, exclusions)
        label, notes = "the list of subjects", list(dict.fromkeys(self._notes(kept, members)))
        rows, to = _member_rows(members, kept), destination("", {}, [])
        listed.add(builder.table(label, rows, "subjects", to, job=SAMPLE_JOB, notes=notes))
        if not kept:
            raise InputError(f"{quality_file}: every run is excluded. Loosen [exclude].")
        if not (sessions := self._add_sessions(listed, kept)):
            return
        if not (ica := self._ica.add(listed, kept, sessions, self._compared_by)):
            return
        sessions = list(ica.sessions)
        if not (on_grid := self._add_reslicing(listed, [*kept, *sessions])):
            return
        views = self._views(kept, sessions, on_grid.__getitem__)
        self._add_means(listed, *self._views(kept, sessions, lambda s: ica.add_to(on_grid[s])))
        with _failing(listed, MEANS_JOB):
            skipped = [run for run in self._runs if run.is_skipped]
            sets = split_runs([*kept, *skipped], self._names.by_run)
            means.add_denoising_stages(builder, listed, sets, quality_file)
        measures = _compared_measures(settings, views)
        made = self._ground.remake(listed, kept, sessions, measures, self._compared_by)
        if made is None:
            return
        views = self._views(kept, sessions, lambda s: ica.add_to(with_new_maps(on_grid[s], made)))
        tested = self._add_derived(listed, list(map(ica.add_to, kept)), *views)
        if tested is None or not (settings.contrasts or settings.statistics.retest):
            return
        enrolment = self._enrolment(views, quality_file, exclusions, members)
        results = {}
        for contrast in settings.contrasts:
            with _failing(listed, statistics.contrast_job(contrast)):
                found = statistics.add_contrast_stages(builder, listed, contrast, enrolment, tested)
                if found and contrast.name in settings.joint_contrasts:
                    results[contrast.name] = found
        if results and len(results) == len(settings.joint_contrasts):
            listed.add(statistics.joint_stage(builder, results))
        if column := settings.statistics.retest:
            with _failing(listed, statistics.RELIABILITY):
                statistics.add_reliability_stages(builder, listed, column, enrolment, tested)

    def _add_sessions(self, listed: StageList, kept: Sequence[RunOutputs]) -> list[RunOutputs]:
        """Add what combines runs. Returns each session's results, once all are up to date."""
        if not self._sessions:
            factory, by_subject = StageFactory(self._launch), defaultdict(list)
            for run in kept:
                by_subject[run.subject_id].append(run)
            for index in self._indexes:
                self._sessions += find_sessions(factory, index, by_subject[index.plan.subject_id])
        found = [session.finish(listed) for session in self._sessions]
        if not all(found):
            return []
        if not (sessions := [session for session in found if session and session.outputs]):
            raise InputError(
                'nobody\'s runs could be combined. Set method = "none" under [combine].'
            )
        return sessions

    def _add_reslicing(
        self, listed: StageList, scans: Sequence[RunOutputs]
    ) -> dict[RunOutputs, RunOutputs]:
        """Add what reslices maps. Returns each scan on the group's grid, once all are there."""
        found = {s: self._grids.reslice(self._builder, listed, s) for s in dict.fromkeys(scans)}
        on_grid = {scan: resliced for scan, resliced in found.items() if resliced}
        return on_grid if len(on_grid) == len(found) else {}

    def _views(
        self,
        runs: Sequence[RunOutputs],
        sessions: Sequence[RunOutputs],
        change: Callable[[RunOutputs], RunOutputs],
    ) -> tuple[View, View]:
        return self._names.views(list(map(change, runs)), list(map(change, sessions)))

    def _compared_by(self, run: RunOutputs) -> dict[str, str]:
        """Return what the runs that any test compares with this one have in common."""
        task = self._names.by_run[run.subject_id, run.name].get("task")
        is_compared = any("task" in columns for columns in _models(self._launch.settings))
        return {"task": task} if task and not is_compared else {}

    def _add_means(self, listed: StageList, by_run: View, by_session: View) -> None:
        builder, per_run = self._builder, self._launch.settings.combine.per_run_tests
        for runs in by_run.sets:
            listed.add_all(means.signal_stages(builder, runs))
        for runs in dict.fromkeys([*by_session.sets, *(by_run.sets if per_run else ())]):
            listed.add_all(
                [*means.mean_stages(builder, runs), *means.network_stages(builder, runs)]
            )

    def _add_derived(
        self, listed: StageList, kept: Sequence[RunOutputs], by_run: View, by_session: View
    ) -> statistics.Tested | None:
        """Add standardised maps, regional values and states. Returns what is tested, once known."""
        builder, settings = self._builder, self._launch.settings
        tests_runs = settings.combine.per_run_tests
        tests_runs |= any(compares_runs(settings, columns) for columns in _models(settings))
        deriving: dict[RunSet, list[Stage]] = {}
        for runs in dict.fromkeys([*by_session.sets, *(by_run.sets if tests_runs else ())]):
            is_apart = tests_runs and runs not in by_run.sets
            deriving[runs] = [
                *derived.standardization_stages(builder, runs, is_apart),
                *derived.extraction_stages(builder, runs),
            ]
            listed.add_all(deriving[runs])
        of_states = add_state_stages(builder, listed, kept, deriving, self._compared_by)
        for runs, stages in of_states.items():
            deriving[runs] += stages
        if any(stage.name in listed.outdated for stages in deriving.values() for stage in stages):
            return None
        tested, out_dir = {}, listed.store.out_dir
        for runs, stages in deriving.items():
            made = (o for stage in stages for o in listed.current[stage.name].outputs(out_dir))
            tested[runs] = [
                o for o in runs.outputs if o.is_tested and not is_left_untested(settings, o)
            ]
            tested[runs] += sorted(filter(derived.is_derived_measure, made), key=lambda o: o.name)
        return tested

    def _enrolment(
        self,
        views: tuple[View, View],
        quality_file: Path,
        exclusions: Exclusions,
        members: Mapping[str, SubjectResult],
    ) -> Enrolment:
        quality = {(row[ID], row["run"]): row for row in SubjectTable(quality_file).rows}
        absent = {name: _why_absent(member) for name, member in members.items()}
        left_out = self._left_out | dict(exclusions)
        return Enrolment(self._launch.settings, views, self._covariates, quality, absent, left_out)

    def _notes(
        self, kept: Sequence[RunOutputs], members: Mapping[str, SubjectResult]
    ) -> Iterator[Note]:
        """Say who is included, and what sets some of them apart."""
        included, n_runs = dict.fromkeys(run.subject_id for run in kept), len(self._runs)
        yield Note(f"{len(included)} of {len(members)} subjects are included.", Code.GROUP_SIZE)
        if missing := [name for name, member in self._members.items() if member.status != "done"]:
            yield Note(f"Missing: {', '.join(missing)}.", Code.GROUP_MISSING)
        if lost := [f"{name}_{run}" for name, run in self._left_out if name not in missing]:
            text = f"Without usable results, and left out: {format_list(lost)}; see quality.tsv."
            yield Note(text, Code.GROUP_RUNS_LEFT_OUT)
        if len(kept) < n_runs:
            text = f"Excluded: {n_runs - len(kept)} of {n_runs} runs; see quality.tsv."
            yield Note(text, Code.GROUP_EXCLUDED)
        for code, text in _CAVEATS.items():
            if named := [name for name in included if code in self._roster[name].caveats]:
                yield Note(f"{text}: {format_list(named)}.", code)
        if flagged := sorted({run.subject_id for run in kept if POOR_FITS & {*run.note_codes}}):
            yield Note(f"Included with a poor fit: {', '.join(flagged)}.", Code.GROUP_POOR_FITS)
        direct = sorted({run.subject_id for run in kept if _is_registered_directly(run)})
        if 0 < len(direct) < len(included):
            text = f"Unlike the others, normalised without a T1w image: {', '.join(direct)}."
            yield Note(text, Code.GROUP_MIXED_REGISTRATION)
        yield from self._names.notes()
        yield from filter(None, [self._grids.note])
        sets = split_runs(kept, self._names.by_run)
        if kept and not sets:
            text = "The runs are not in a standard space, so nothing is averaged."
            yield Note(text, Code.GROUP_NOT_AVERAGED)
        for runs in sets:
            yield from derived.standardization_notes(self._launch.settings, runs)


def _models(settings: Settings) -> list[list[str]]:
    """Return the columns that each contrast reads, and that of reliability."""
    retest = [[settings.statistics.retest.lower()]] if settings.statistics.retest else []
    return [*(contrast.columns for contrast in settings.contrasts), *retest]


def _compared_measures(settings: Settings, views: Sequence[View]) -> set[str]:
    """Return the measures whose maps are compared between participants."""
    maps = [o for v in views for runs in v.sets for o in runs.outputs if o.kind is OutputKind.MAP]
    if not (
        settings.statistics.retest or settings.standardize.methods or settings.extract.atlas_file
    ):
        maps = [
            sample.outputs[0]
            for contrast in settings.contrasts
            for sample in split_samples(maps, contrast.columns)
            if sample.is_selected(contrast.select)
        ]
    return {output.declaration.name for output in maps if output.declaration}


def _is_registered_directly(run: RunOutputs) -> bool:
    return bool(run.find("bold_file") and run.find("inverse_warp_file"))


def _why_absent(member: SubjectResult) -> str:
    return "" if member.status == "done" else member.reason or f"It is still {member.status}."


def _member_rows(
    members: Mapping[str, SubjectResult], kept: Sequence[RunOutputs]
) -> list[dict[str, str | int]]:
    n_runs = Counter(run.subject_id for run in kept)
    return [
        {
            "participant_id": subject_id,
            "n_runs": n_runs[subject_id],
            "included": "yes" if member.status == "done" else "no",
            "reason": _why_absent(member),
            "notes": " ".join(member.notes),
        }
        for subject_id, member in members.items()
    ]
