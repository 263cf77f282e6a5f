"""A study's use of the disk: deleting what `keep = "group"` does without, and the estimate."""

import math
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from brant_nipype.cost_models import DataSize, Extent, estimate_sizes
from brant_nipype.datasets.scans import ScanKind
from brant_nipype.engine.plan import Planner
from brant_nipype.engine.status import get_status
from brant_nipype.errors import InputError
from brant_nipype.io.images import open_image
from brant_nipype.io.records import write_record
from brant_nipype.io.spaces import output_grid
from brant_nipype.measures import DUAL_REGRESSION, MAIN_STEPS
from brant_nipype.settings import Settings
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.jobs import Launch, Plan
from brant_nipype.state.outputs import OutputName
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.group.ica import read_by_group_ica
from brant_nipype.workflows.stages import DENOISING, Stage, StageList
from brant_nipype.workflows.validation.atlases import any_kept, region_names
from brant_nipype.workflows.validation.components import count_own_maps

# The large images on the way to the results, by their fields.
_WARPS = ("warp_file", "inverse_warp_file", "prior_warp_file", "distortion_file")
_TISSUES = ("gm_file", "wm_file", "csf_file")
_SERIES = ("bold_file", "denoised_file", "concatenated_file", "dwi_file")
_INTERMEDIATE = {*_WARPS, *_TISSUES, *_SERIES, "t1w_file", "standard_t1w_file", "components_file"}

# Bytes, as measured on real scans. Compression spares only the zeros of a float32 image.
_VALUE, _CELL, _SIDECAR = 3.6, 15, 5e3
_CIFTI_INDEX = 7  # A header lists each element as text.
_PER_HEAD_VOXEL = {"t1w_file": 2.0, **dict.fromkeys(_TISSUES, 0.5)}
_FIXED = {**dict.fromkeys(_WARPS, 11e6), "standard_t1w_file": 19e6, "tracts_file": 50e6}
_MORPHOMETRY, _REPORT_OF_RUN, _REPORT_OF_TABLE, _RECORDS = 9e6, 2e6, 0.1e6, 0.05e6
_SHARE_IN_GRID = 0.9  # Of a run's field of view.
_USUAL_STATS, _USUAL_COMPONENTS, _USUAL_CONDITIONS = 4, 60, 3
_OF_REGIONS = ("matrices", "windows_file", "timeseries_file")
_MOST_SAMPLED = 50


def _dispensable(plan: Plan, kinds: Iterable[str], settings: Settings) -> set[str]:
    """Return the fields whose files no group stage reads, given the kinds of a plan's stages.

    The group takes a measure again, within the common mask, unless it is one of single voxels. It
    joins a participant's runs again if it has excluded one.
    """
    if not plan.subject or plan.is_of_tables:
        return set()
    kinds = set(kinds)
    repeated = [MAIN_STEPS[kind] for kind in kinds & MAIN_STEPS.keys()]
    needed: set[str] = {m.series for m in repeated if m.reach not in (None, "voxel")}
    if needed or any(run.kind.is_table for run in plan.subject.runs):
        needed.add("concatenated_file")
    if sum(run.kind is ScanKind.BOLD for run in plan.subject.runs) > 1:
        needed.add("denoised_file")
    if DENOISING not in kinds:  # It takes the denoised series' place, and tells a run's length.
        needed.add("bold_file")
    return _INTERMEDIATE - needed.union(read_by_group_ica(settings))


def free_disk(store: JobStore, launch: Launch, subject_ids: Iterable[str]) -> None:
    """With `keep = "group"`, delete the intermediate images of those participants who are done.

    Their records and sidecars stay, so that the stages still count as up to date.
    """
    if launch.settings.keep == "all":
        return
    for subject_id in subject_ids:
        with store.exclusive():  # Or another launch could be planning to read them.
            plan = store.read_plan(subject_id)
            is_ours = plan and plan.subject and plan.launch == launch.name
            if plan and is_ours and get_status(store, plan).result.status in ("done", "skipped"):
                _delete_intermediates(store, plan, launch.settings)


def _delete_intermediates(store: JobStore, plan: Plan, settings: Settings) -> None:
    manifests = OutputIndex(store, plan).manifests
    fields = _dispensable(plan, (manifest.kind for manifest in manifests.values()), settings)
    for stage, manifest in manifests.items():
        if names := {file.name for file in manifest.files if file.field in fields}:
            files = tuple(replace(f, is_deleted=f.name in names) for f in manifest.files)
            sizes = {name: size for name, size in manifest.sizes.items() if name not in names}
            path = store.manifest_file(plan.subject_id, stage)
            write_record(path, replace(manifest, files=files, sizes=sizes))
            for name in names:
                (store.out_dir / name).unlink(missing_ok=True)


class DiskEstimate:
    """Estimates participants' files from their scans' headers, and measures finished stages."""

    def __init__(self, launch: Launch, store: JobStore) -> None:
        self._launch, self._settings, self._store = launch, launch.settings, store
        self._planner, self._n_regions = Planner(launch, store), cache(self._count_regions)

    def describe(self, plans: Sequence[Plan]) -> Iterator[str]:
        """Say how much the participants will take, and warn if the disk has less."""
        plans = [plan for plan in plans if plan.subject]
        if not plans:
            return
        n_sampled = min(len(plans), _MOST_SAMPLED)
        sample = [plans[len(plans) * number // n_sampled] for number in range(n_sampled)]
        try:
            found = [self.of_participant(plan) for plan in sample]
        except InputError:  # A file has gone since it was checked, which the launch will say.
            return
        everything, least, now = (
            sum(column) * len(plans) / n_sampled for column in zip(*found, strict=True)
        )
        total = everything if self._settings.keep == "all" else least
        text = f"Disk: about {_size(total)} for the participants' results"
        text += f", which take {_size(now)} now." if now else "."
        if least < 0.8 * total:
            text += f' With keep = "group", about {_size(least)}.'
        yield text
        out_dir = self._store.out_dir
        with suppress(OSError):
            free = shutil.disk_usage(next(filter(Path.exists, (out_dir, *out_dir.parents)))).free
            if total - now > free:
                yield f"Warning: only {_size(free)} are free for {out_dir}."

    def of_participant(self, plan: Plan) -> tuple[float, float, float]:
        """Return the bytes with `keep = "all"`, with `keep = "group"`, and of finished stages."""
        assert plan.subject
        listed = self._planner.stage_lister(plan)(())
        kinds = (stage.spec.kind for stage in listed.stages.values())
        dispensable = _dispensable(plan, kinds, self._settings)
        files = [
            (field, size) for name in listed.outdated for field, size in self._of(listed, name)
        ]
        pages = _REPORT_OF_TABLE if plan.is_of_tables else _REPORT_OF_RUN
        others = len(plan.subject.runs) * (_RECORDS + pages * self._settings.report.enabled)
        now = 0.0 if listed.outdated else others
        for manifest in listed.current.values():
            fields = {file.name: file.field for file in manifest.files}
            files += [(fields.get(name, ""), size) for name, size in manifest.sizes.items()]
            now += sum(manifest.sizes.values())
        least = sum(size for field, size in files if field not in dispensable)
        return others + sum(size for _, size in files), others + least, now

    def _of(self, listed: StageList, name: str) -> Iterator[tuple[str, float]]:
        """Yield the bytes of each field of a stage that is yet to be computed."""
        stage = listed.stages[name]
        head, run, n_covered = self._sizes(stage)
        if stage.combines:
            run = replace(run, n_frames=run.n_frames * len(stage.combines))
        for field, output in stage.spec.saved.items():
            if field in _FIXED:
                size = _FIXED[field]
            elif field in _PER_HEAD_VOXEL:
                size = _PER_HEAD_VOXEL[field] * head.n_voxels
            elif field == "dwi_file":
                size = _VALUE * head.n_voxels
            elif output.suffix == "bold":
                is_masked = field in ("denoised_file", "concatenated_file")
                size = _bytes_each(run) * run.n_frames * (run.n_masked if is_masked else n_covered)
            else:
                size = self._of_results(stage, field, output, run)
            yield field, size + _SIDECAR

    def _sizes(self, stage: Stage) -> tuple[DataSize, DataSize, float]:
        """Return the sizes of a stage's head and run, and the voxels that the run has values at."""
        scan, t1w = stage.scan, Extent.of(open_image(stage.t1w.path)) if stage.t1w else None
        if scan and scan.kind.is_table:
            n_frames = scan.path.stat().st_size // (_CELL * max(scan.n_regions, 1))
            return (size := DataSize(0, n_frames, 0)), size, 0
        grid = output_grid(self._settings.resample, self._launch.template)
        if not scan:
            return (size := estimate_sizes(t1w, None, grid)["head"]), size, 0
        run = scan.open_run()
        if scan.kind is ScanKind.BOLD and (scan.space or "normalize" in self._settings.skip):
            grid = run.grid
        sizes = estimate_sizes(t1w, Extent.of(run), grid)
        if scan.kind is ScanKind.DWI:  # Its series stays on its own grid.
            sizes["head"] = DataSize(run.grid.size * run.n_frames, 1, 0)
        if scan.surface:
            n_covered = float(grid.size)
        elif grid is run.grid:  # It may have been masked already.
            n_covered = float(np.count_nonzero(next(iter(run.finite_volumes()))))
        else:
            in_view = run.grid.size * run.grid.spacing.prod() / grid.spacing.prod()
            n_covered = min(_SHARE_IN_GRID * in_view, grid.size)
        return sizes["head"], sizes["standard"], n_covered

    def _of_results(self, stage: Stage, field: str, output: OutputName, run: DataSize) -> float:
        """Return the bytes of a field that holds maps, matrices or tables."""
        measure = next((m for m in MAIN_STEPS if field in (f"{m}_maps", f"{m}_smoothed")), "")
        one_map = (_bytes_each(run) + _CIFTI_INDEX * run.is_surface) * run.n_masked + _SIDECAR
        if measure:
            return one_map * self._n_maps(measure, output)
        if output.suffix in ("boldref", "boldmap", "dwimap", "components"):
            counts = {"boldref": 3, "dwimap": _USUAL_STATS, "components": _USUAL_COMPONENTS}
            return one_map * counts.get(output.suffix, 1)
        if output.suffix == "anatmap":
            return _MORPHOMETRY
        if stage.spec.kind == DUAL_REGRESSION or field not in _OF_REGIONS:
            return 0
        n_regions = (stage.scan and stage.scan.n_regions) or self._n_regions(
            "roi_connectivity", output.entities.get("seg", "")
        )
        options = self._settings.roi_connectivity
        if field == "timeseries_file":
            return _CELL * n_regions * run.n_frames
        if field == "windows_file":
            return (
                4
                * n_regions**2
                * max(run.n_frames - (options.window_length or 0), 1)
                / options.window_step
            )
        n_matrices = _n_connectivities(options) + 2 * bool(options.window_length)
        return _CELL * n_regions**2 * n_matrices

    def _n_maps(self, measure: str, output: OutputName) -> int:
        options = getattr(self._settings, measure, None)
        if measure == DUAL_REGRESSION:
            return count_own_maps(self._settings)
        if measure == "seed_connectivity":
            return self._n_regions(measure, output.entities["seg"]) * _n_connectivities(options)
        lists = (getattr(options, name, ()) for name in ("thresholds", "windows", "bands"))
        n_variants = math.prod(len(values) or 1 for values in lists)
        return 3 * (len(MAIN_STEPS[measure].ports) or _USUAL_STATS) * n_variants  # With m and z.

    def _count_regions(self, measure: str, name: str) -> int:
        atlases = self._settings.regions_of(measure)
        atlas = next((atlas for atlas in atlases if atlas.name == name), atlases[0])
        return len(region_names(any_kept(atlas, self._launch.atlas_folder)))


def _bytes_each(run: DataSize) -> float:
    """Return the bytes of one value. CIFTI is not compressed."""
    return 4 if run.is_surface else _VALUE


def _n_connectivities(options: object) -> int:
    """Count the matrices, or a seed's maps: each kind and its Fisher z, for each condition."""
    conditions, kinds = getattr(options, "conditions", ()), getattr(options, "kinds", ())
    return 2 * len(kinds) * (1 + (_USUAL_CONDITIONS if conditions == "all" else len(conditions)))


def _size(n_bytes: float) -> str:
    """Write a size with two figures."""
    n_bytes = float(f"{n_bytes:.2g}")
    power = min(max(int(math.log10(max(n_bytes, 1)) // 3), 1), 4)
    return f"{n_bytes / 1000**power:g} {'kMGT'[power - 1]}B"
