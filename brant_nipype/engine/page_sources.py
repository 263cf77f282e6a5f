"""Gathering what the pages show from an output folder's books."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from brant_nipype.engine.batch.performing import read_outcome
from brant_nipype.engine.ledger import Ledger, Plan
from brant_nipype.engine.results import SubjectResult
from brant_nipype.errors import InputError
from brant_nipype.io.atlases import AtlasImage, read_atlas
from brant_nipype.io.receipts import Receipt, read_receipts
from brant_nipype.io.spaces import TemplateFiles, is_mni
from brant_nipype.plotting.reports.sources import RunFiles, SubjectFiles
from brant_nipype.settings import Settings
from brant_nipype.workflows.recipes import (
    ANATOMY,
    BOLD,
    DENOISING,
    DIFFUSION,
    MASKING,
    MORPHOMETRY,
    QUALITY,
)
from brant_nipype.workflows.regions import stocked
from brant_nipype.workflows.routes import study_template
from brant_nipype.workflows.stages import of_run


def template_of(settings: Settings) -> TemplateFiles:
    """A page goes without a template that is no longer there."""
    with suppress(InputError):
        found = study_template(settings)
        if not found.template_file or Path(found.template_file).is_file():
            return found
    return TemplateFiles()


def naming_atlas(settings: Settings, out_dir: Path, space: str) -> AtlasImage | None:
    """The one that named the clusters."""
    if (atlas := settings.cluster_atlas) and (is_mni(space) or not atlas.needs_mni):
        atlas = stocked(atlas, out_dir / "atlases")
        with suppress(InputError):
            return read_atlas(str(atlas.atlas_file), atlas.labels_file)
    return None


def _single_files(receipt: Receipt | None, out_dir: Path) -> dict[str, Path]:
    outputs = receipt.outputs.items() if receipt else ()
    return {field: out_dir / name for field, name in outputs if isinstance(name, str)}


def _run_files(name: str, stages: Mapping[str, Receipt], out_dir: Path) -> RunFiles:
    files, denoisings, results = dict[str, Path](), [], list[Path]()
    for kind, receipt in stages.items():
        if kind in (BOLD, QUALITY, MASKING):
            files |= _single_files(receipt, out_dir)
        elif kind in (DIFFUSION, MORPHOMETRY):
            files |= _single_files(receipt, out_dir)
            results += [out_dir / name for name in receipt.outputs.get("maps", ())]
        elif kind.endswith(DENOISING):
            denoisings += [_single_files(receipt, out_dir)] if receipt.outputs else []
        else:
            results += [out_dir / name for name in receipt.sizes if not name.endswith(".json")]
    return RunFiles(name, files, denoisings, results)


def subject_files(
    ledger: Ledger, plan: Plan, result: SubjectResult, template: TemplateFiles
) -> SubjectFiles:
    """Without the stages that were to be computed again, and were not."""
    out_dir, outdated = ledger.out_dir, {name for job in plan.jobs for name in job.stages}
    receipts = {
        name: receipt
        for name, receipt in read_receipts(out_dir, plan.unit, plan.stages).items()
        if name not in outdated or receipt.origin.launch == plan.launch
    }
    places = [Path(scan.prefix).name for scan in plan.subject.runs] if plan.subject else []
    return SubjectFiles(
        plan.unit,
        result.status,
        result.reason,
        result.notes,
        result.log.relative_to(out_dir).as_posix() if result.log else "",
        _single_files(receipts.get(ANATOMY), out_dir),
        [_run_files(p.partition("_")[2], of_run(receipts, p), out_dir) for p in places],
        template,
        max((receipt.origin.launch for receipt in receipts.values()), default=""),
        [out_dir / name for name in outcome.sizes]
        if (outcome := read_outcome(out_dir, plan))
        else [],
    )
