"""What a launch prints: its plan in a dry run, and its outcome."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence

from brant_nipype.engine.ledger import Plan
from brant_nipype.engine.logs import say
from brant_nipype.engine.pages import INDEX
from brant_nipype.engine.results import RunResult
from brant_nipype.engine.submission import Submitter


def describe_plans(plans: Sequence[Plan], submitter: Submitter | None) -> Iterator[str]:
    for plan in plans:
        if stages := dict.fromkeys(name for job in plan.jobs for name in job.stages):
            assert plan.subject
            yield f"{plan.unit}: {len(stages)} of {len(plan.stages)} stages to compute"
            yield from (
                f"  from {scan.path}" for scan in (*plan.subject.t1w[:1], *plan.subject.runs)
            )
            yield "  " + ", ".join(name.removeprefix(f"{plan.unit}_") for name in stages)
        elif plan.subject:
            yield f"{plan.unit}: up to date"
        yield from describe_jobs(plan, submitter)


def describe_jobs(plan: Plan, submitter: Submitter | None) -> Iterator[str]:
    for job in plan.jobs if submitter else ():
        assert submitter
        after = f", after {', '.join(job.after)}" if job.after else ""
        yield f"\n# Job {plan.title(job)}: {job.request}{after}"
        yield f"{shlex.join(submitter.command(plan, job))} <<'JOB'"
        yield f"{submitter.script(plan, job)}JOB\n"


def announce(result: RunResult, show: bool, dry_run: bool) -> None:
    for line in describe_result(result, failures_only=not show):
        say(line)
    for line in describe_next_step(result) if show and not dry_run else ():
        say(line)


def describe_result(result: RunResult, failures_only: bool = False) -> Iterator[str]:
    units = {f"sub-{label}": subject for label, subject in result.subjects.items()}
    for unit, outcome in (units | ({"group": result.group} if result.group else {})).items():
        if outcome.status == "failed" or not failures_only:
            yield f"{unit}: {outcome.status}. {outcome.reason}".rstrip()
            yield from (f"  {note}" for note in outcome.notes)
            if outcome.log and outcome.status != "done":
                yield f"  Log: {outcome.log}"
    if len(units) > 1 and not failures_only:
        counts = Counter(outcome.status for outcome in units.values())
        yield f"{len(units)} subjects: {', '.join(f'{n} {s}' for s, n in sorted(counts.items()))}."


def describe_next_step(result: RunResult) -> Iterator[str]:
    outcomes = filter(None, (*result.subjects.values(), result.group))
    if any(outcome.status in ("queued", "running") for outcome in outcomes):
        yield f"Follow the jobs with: brant status {shlex.quote(str(result.out_dir))}"
    elif result.group and result.ok:
        yield f"Results are in {result.out_dir / 'group'}."
    elif result.n_computed or result.n_cached:
        yield f"Computed {result.n_computed} steps and reused {result.n_cached}."
        yield f"Results are in {result.out_dir}; see status.tsv and logs/ there."
    if (result.out_dir / INDEX).is_file():
        yield f"Open {result.out_dir / INDEX} in a browser."
