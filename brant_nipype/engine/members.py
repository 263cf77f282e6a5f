"""The group's members: which of their runs can be used, and why the others cannot."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from brant_nipype.datasets.scans import Scan, Subject
from brant_nipype.datasets.selection import Selection, suffix_of
from brant_nipype.engine.freshness import (
    UNFINISHED,
    Freshness,
    check_runs,
    is_there,
    require_same_atlases,
)
from brant_nipype.engine.status import Status, get_status, get_statuses
from brant_nipype.errors import BrantError
from brant_nipype.notes import Code
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.jobs import Launch, Member, Plan, analysis_digest
from brant_nipype.state.results import SubjectResult
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.participant import StageFactory

REMOVED = "It is no longer in the input."
_UNSELECTED = "None of its runs is selected."


class Members:
    """The stored plans and statuses of a group's participants."""

    def __init__(self, launch: Launch, store: JobStore, subject_ids: Sequence[str]) -> None:
        self._launch, self._store, self._subject_ids = launch, store, subject_ids
        self.plans = {plan.subject_id: plan for plan in store.read_plans(subject_ids)}
        try:
            self.statuses = get_statuses(store, list(self.plans.values()))
        except BrantError:  # A compute node may not be allowed to ask the scheduler.
            self.statuses = {name: get_status(store, plan) for name, plan in self.plans.items()}
        self._factory = StageFactory(launch) if launch.has_template else None
        self._analysis = analysis_digest(launch.settings)
        self._findings: dict[str, list[Freshness]] = {}

    def review(
        self, present: Mapping[str, Subject], flags: Selection, removed: Collection[str] = ()
    ) -> dict[str, Member]:
        """Judge each member against the `present` scans. Those that it lacks may be archived."""
        roster = {}
        for name in self._subject_ids:
            if name in removed or name not in self.plans:
                status = self.statuses.get(name)
                reason = REMOVED if name in removed else UNFINISHED
                roster[name] = Member(status.version if status else "", reason=reason)
            else:
                roster[name] = self._judge(
                    name, self._compare(name, present.get(name), flags), present.get(name)
                )
        self._drop_newer(roster)
        return self._finish(roster)

    def update(self, roster: Mapping[str, Member]) -> dict[str, Member]:
        """Judge again those whose results have been finished, or have changed, since a review."""
        updated = dict(roster)
        for name, member in roster.items():
            status = self.statuses.get(name)
            if status and status.version != member.version and member.reason != REMOVED:
                subject = self.plans[name].subject
                stored = {run.run_name for run in subject.runs} if subject else set()
                others = {run: why for run, why in member.left_out.items() if run not in stored}
                updated[name] = self._judge(name, replace(member, left_out=others), subject)
        return updated if updated == roster else self._finish(updated)

    def _compare(self, name: str, present: Subject | None, flags: Selection) -> Member:
        """Find the runs that are not asked for, are new, or have been taken out of the input."""
        plan, options = self.plans[name], self._launch.settings.input
        stored = {run.run_name: run for run in plan.subject.runs} if plan.subject else {}
        found = {run.run_name: run for run in present.runs} if present else {}
        selections = Selection(options.select, options.ignore), flags
        unselected = [
            run.run_name
            for run in (stored | found).values()
            if any(selection.why_not(run, suffix_of(run)) for selection in selections)
        ]
        left_out = {run: plan.unusable.get(run, UNFINISHED) for run in found if run not in stored}
        if present and (found or present.unselected):
            left_out |= {run: REMOVED for run in stored if run not in found}
            sessions = present.sessions
        else:
            left_out, sessions = dict(plan.unusable), plan.subject.sessions if plan.subject else ()
        left_out = {run: why for run, why in left_out.items() if run not in unselected}
        sessions = sessions or tuple(dict.fromkeys(r.session for r in stored.values() if r.session))
        return Member(left_out=left_out, unselected=tuple(unselected), sessions=sessions)

    def _judge(self, name: str, member: Member, present: Subject | None) -> Member:
        """Add which of the remaining runs have failed or are out of date."""
        plan, status = self.plans[name], self.statuses[name]
        launch = plan.launch if status.is_active else status.latest_launch
        member = replace(member, version=status.version, launch=launch, reason="", caveats=())
        result = status.result
        if not plan.subject or result.status == "skipped":
            prefix = "It failed: " if result.status == "failed" else ""
            return replace(member, reason=prefix + result.reason)
        if plan.analysis != self._analysis:
            return replace(member, reason="It was run with other settings.")
        if status.is_active:
            return member
        self._findings[name] = findings = self._check(plan, status, member, present)
        stale = {run: why for found in findings for run, why in found.stale.items()}
        for run in (run for run, why in stale.items() if why == UNFINISHED):
            failures = [f for f in status.failures if f.run == run] or status.failures
            stale[run] = f"It failed: {' '.join(dict.fromkeys(map(str, failures)))}"
        caveats = sorted({code for found in findings for code in found.caveats})
        return replace(member, left_out=member.left_out | stale, caveats=tuple(caveats))

    def _check(
        self, plan: Plan, status: Status, member: Member, present: Subject | None
    ) -> list[Freshness]:
        """Check runs against the scans where those are there, and else as far as is possible."""
        assert plan.subject
        index, runs = OutputIndex(self._store, plan), usable_runs(plan, member)
        found = {run.run_name: run for run in present.runs if is_there(run)} if present else {}
        findings, unchecked = [], [run for run in runs if run.run_name not in found]
        if present and len(unchecked) < len(runs):
            now = tuple(found[run.run_name] for run in runs if run.run_name in found)
            subject = replace(present, runs=now)
            if checked := check_runs(self._factory, self._store, index, subject, True):
                findings.append(checked)
            else:
                unchecked = runs
        if unchecked:
            subject = replace(plan.subject, runs=tuple(unchecked))
            checked = check_runs(self._factory, self._store, index, subject, False)
            failed = [run.run_name for run in unchecked] if status.failures else []
            findings.append(
                checked
                or Freshness(dict.fromkeys(failed, UNFINISHED), {Code.GROUP_SOURCES_UNCHECKED})
            )
        return findings

    def _drop_newer(self, roster: dict[str, Member]) -> None:
        """Leave out format-1 results whose inputs are newer, unless the study was only copied.

        A copy makes all scans newer, or all results out of date at once.
        """
        findings = [(name, found) for name, each in self._findings.items() for found in each]
        newer = {(name, run): why for name, found in findings for run, why in found.newer.items()}
        usable = {
            (name, run.run_name)
            for name in self._findings
            for run in usable_runs(self.plans[name], roster[name])
        }
        if any(found.has_older_scan for _, found in findings) and usable - newer.keys():
            for (name, run), reason in newer.items():
                roster[name] = replace(roster[name], left_out=roster[name].left_out | {run: reason})

    def _finish(self, roster: dict[str, Member]) -> dict[str, Member]:
        """Give a reason to whoever has no run left, and check that the others had one atlas."""
        for name, member in roster.items():
            if not (member.reason or usable_runs(self.plans[name], member)):
                reasons = dict.fromkeys(member.left_out.values())
                roster[name] = replace(member, reason=" ".join(reasons) or _UNSELECTED)
        if any(Code.GROUP_SOURCES_UNCHECKED in member.caveats for member in roster.values()):
            require_same_atlases(
                [
                    (index.plan.subject_id, manifest)
                    for index in self.indexes(roster)
                    for manifest in index.manifests.values()
                    if not manifest.combines
                    and manifest.run not in roster[index.plan.subject_id].left_out
                    and manifest.run not in roster[index.plan.subject_id].unselected
                ]
            )
        return roster

    def results(self, roster: Mapping[str, Member]) -> dict[str, SubjectResult]:
        """Return each member as "done"; "skipped", with the reason; or not yet either."""
        results = {}
        for name, member in roster.items():
            result = self.statuses[name].result if name in self.plans else SubjectResult("skipped")
            if member.reason:
                result = replace(result, status="skipped", reason=member.reason)
            elif result.status == "failed":  # Its other runs are good.
                result = replace(result, status="done", reason="")
            results[name] = result
        return results

    def indexes(self, roster: Mapping[str, Member]) -> list[OutputIndex]:
        """Return the outputs of the members that are done."""
        done = (name for name, result in self.results(roster).items() if result.status == "done")
        return [OutputIndex(self._store, self.plans[name]) for name in done]


def usable_runs(plan: Plan, member: Member) -> list[Scan]:
    """List a participant's runs that nothing has been found against."""
    runs = plan.subject.runs if plan.subject and not member.reason else ()
    return [run for run in runs if run.run_name not in (*member.left_out, *member.unselected)]
