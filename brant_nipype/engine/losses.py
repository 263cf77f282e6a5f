"""Reports for jobs that could not write their own."""

from collections.abc import Iterable

from brant_nipype.engine.ledger import Job, Ledger, Plan, Report
from brant_nipype.engine.schedulers import Scheduler
from brant_nipype.engine.schedulers.base import Entry
from brant_nipype.io.files import last_line

INTERRUPTED = "The run was interrupted. Run the same command to resume."


def record_loss(
    ledger: Ledger, plan: Plan, job: Job, problem: str, provisional: bool = False
) -> None:
    ledger.write_report(plan, job, Report(problems=(problem,), lost=True, provisional=provisional))


def record_interruption(ledger: Ledger, plans: Iterable[Plan]) -> None:
    for plan in plans:
        for job in plan.jobs:
            if not ledger.read_report(plan, job):
                record_loss(ledger, plan, job, INTERRUPTED)


def record_ending(ledger: Ledger, plan: Plan, job: Job, job_id: str, ending: str | None) -> None:
    """For a job that has left the queue. `ending` is what the scheduler knows of it."""
    how = ending or "ended without a result: it was cancelled, or killed at a limit"
    words = last_line(ledger.log_file(plan, job))
    log = f" Its log ends: {words}" if words else ""
    record_loss(
        ledger, plan, job, f"{_describe(plan, job, job_id)} {how}.{log}", provisional=not ending
    )


def remove_stuck_job(
    ledger: Ledger, plan: Plan, job: Job, entry: Entry, scheduler: Scheduler
) -> None:
    scheduler.cancel([entry.job_id])
    problem = f"could never start, and was removed: {entry.reason}. Check the [cluster] settings."
    record_loss(ledger, plan, job, f"{_describe(plan, job, entry.job_id)} {problem}")


def _describe(plan: Plan, job: Job, job_id: str) -> str:
    return f"Job {job_id} ({plan.title(job)}; {job.request})"
