"""The group stage as a job, with what it asks of a scheduler."""

from collections.abc import Sequence

from brant_nipype.datasets.scans import Scan
from brant_nipype.engine.ledger import GROUP, Job, Launch, Ledger, Plan
from brant_nipype.engine.survey import current_plans
from brant_nipype.io.spaces import TemplateFiles, output_grid
from brant_nipype.io.stored_settings import analysis_digest
from brant_nipype.nodes.requests import Request, make_request
from brant_nipype.nodes.sizes import foresee_sizes
from brant_nipype.nodes.statistics_costs import contrast_memory_gb, contrast_seconds
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import Contrast

_MEMORY_GB = 1.0
_SECONDS_PER_RUN = 5.0
_RESULTS_PER_MEASURE, _USUAL_SITES = 12, 3


def _n_elements(settings: Settings, template: TemplateFiles, scan: Scan) -> int:
    """In the largest measure: the brain's voxels, or the edges or nodal cells of a matrix."""
    n_cells = max(scan.n_regions, 16 * len(settings.network_metrics.thresholds)) * scan.n_regions
    if scan.kind.is_table:
        return n_cells
    run = scan.open_run()
    grid = run.grid if scan.space else output_grid(settings.resample, template)
    return max(n_cells, foresee_sizes(None, run, grid)["standard"].n_masked)


def _request(launch: Launch, plans: Sequence[Plan]) -> Request:
    settings, scans = launch.settings, [s for p in plans if p.subject for s in p.subject.runs]
    extracts = bool(settings.extract.atlas_file or settings.extract.edges)
    n_passes = len(settings.denoisings) * (1 + extracts + len(settings.standardize.methods))
    seconds, memory_gb = _SECONDS_PER_RUN * len(scans) * n_passes, _MEMORY_GB
    tests = [*settings.contrasts, *[Contrast(name="retest")] * bool(settings.statistics.retest)]
    if not (tests and scans and launch.scheduler):
        return make_request(1, memory_gb, seconds, False, settings.cluster)
    size = len(scans), _n_elements(settings, launch.template, scans[0])
    n_results = _RESULTS_PER_MEASURE * len(settings.measures) * n_passes
    n_fits = sum(_USUAL_SITES if contrast.filter else 1 for contrast in tests)
    seconds += n_results * n_fits * contrast_seconds(settings.statistics, *size)
    memory_gb += contrast_memory_gb(*size, launch.n_procs)
    return make_request(launch.n_procs, memory_gb, seconds, False, settings.cluster)


def plan_group(launch: Launch, members: Sequence[str], ledger: Ledger) -> Plan:
    job = Job(GROUP, request=_request(launch, current_plans(ledger, members)))
    analysis = analysis_digest(launch.settings)
    return Plan(GROUP, launch.name, launch.scheduler, analysis, members=tuple(members), jobs=(job,))
