"""Group independent component analysis, and dual regression."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.components.dual_regression import SpatialDesign, dual_regression
from brant_nipype.core.components.group_ica import (
    GroupComponents,
    GroupPCA,
    match_networks,
    reduce_run,
    unmix,
)
from brant_nipype.core.grid import commonest_grid, masked_values, to_volume
from brant_nipype.core.maps import smooth_frames
from brant_nipype.core.parallel import limited_threads, over_blocks
from brant_nipype.core.resampling import resample_within
from brant_nipype.errors import InputError, NothingLeftError, format_list, prefix_errors
from brant_nipype.interfaces.base.group import NamedInputs, NamedStep
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, with_maps
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MaskedSeriesInputs,
    MeshInputs,
    Parameter,
    input_files,
    mni_input,
    output_file,
    with_parameters,
)
from brant_nipype.interfaces.fc.matrices import MatrixStep
from brant_nipype.io.components import (
    component_numbers,
    name_maps,
    open_maps,
    read_changes,
    read_maps,
    write_maps,
)
from brant_nipype.io.image_writer import image_name
from brant_nipype.io.images import Image, SurfaceImage, open_series, read_mask
from brant_nipype.io.masked import Voxels, read_masked
from brant_nipype.io.region_networks import network_centers, region_record
from brant_nipype.io.tables import write_table
from brant_nipype.io.timeline import read_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.components import ComponentConnectivity, GroupICASettings
from brant_nipype.settings.connectivity import SeriesConnectivitySettings
from brant_nipype.settings.measures import VMHCSettings

_STABLE = 0.8  # A component that the restarts reproduce less well is noted.
_MOST_RUNS_AT_ONCE = 4
_HIGH_INFLATION = 10


@with_parameters(GroupICASettings)
class GroupICAInputs(NamedInputs, MeshInputs):
    in_files = input_files("Denoised series in one space. Their lengths and grids may differ.")
    mask_file = InputFile("The brain mask. Unset: every voxel that varies in all runs.")
    series_fwhm = Parameter(VMHCSettings, "series_fwhm")
    mni = mni_input()


class GroupICAOutputs(TraitedSpec):
    components_file = output_file("A z map for each component, from the most variance down.")
    table_file = output_file(
        "Each component's network, stability, skewness and share of the variance."
    )


class GroupICA(NamedStep):
    """Find the spatial independent components of a group's runs, concatenated in time.

    Each participant has the same weight, however many runs and frames they have. An incremental
    PCA reads the runs in turn, so memory does not grow with their number.
    """

    input_spec = GroupICAInputs
    output_spec = GroupICAOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options = self.options(GroupICASettings)
        images = [open_series(path) for path in self.inputs.in_files]
        # On one thread of BLAS, since the search magnifies any difference in rounding.
        with limited_threads(1):
            pca, voxels = self._reduce(images, options.n_components)
            found = unmix(*pca.whitened(), options.n_restarts, options.seed, self.n_threads)
        self._save(found, voxels, self.is_in_mni(self.inputs.in_files[0], voxels.grid))

    def _weights(self, n_frames: Sequence[int]) -> list[float]:
        """Share out each participant's weight among their runs, by the frames that are kept."""
        subject_ids, totals = [name for name, _ in self.names(False)], Counter[str]()
        for subject_id, count in zip(subject_ids, n_frames, strict=True):
            totals[subject_id] += count
        self.findings |= {"ParticipantCount": len(totals), "RunCount": len(subject_ids)}
        if len(totals) < len(subject_ids):
            self.note(
                f"The {len(subject_ids)} runs are of {len(totals)} participants "
                f"({format_list(totals, 3)}), who each have the same weight in the ICA.",
                Code.ICA_RUNS_WEIGHTED,
            )
        return [count / totals[name] for name, count in zip(subject_ids, n_frames, strict=True)]

    def _reduce(self, images: Sequence[Image], n_components: int) -> tuple[GroupPCA, Voxels]:
        """Pass every run through the incremental PCA. Returns it, and the voxels that all have."""
        rows = [read_timeline(image).rows(None, with_censored=False) for image in images]
        weights, names = self._weights(list(map(len, rows))), self.names(False)
        # Each update drops the weakest dimensions, so no group of participants may come last.
        listed = sorted(range(len(images)), key=names.__getitem__)
        order = np.random.default_rng(0).permutation(listed)
        grid, mask_file = (
            commonest_grid([self.geometry(image) for image in images])[0],
            self.given("mask_file"),
        )
        if mask_file:
            common = Voxels(read_mask(mask_file, grid), grid)
        else:
            first = next(images[run] for run in order if images[run].grid.matches(grid))
            common = read_masked(first, np.ones(grid.shape, dtype=bool), None, None)[1]
            if not isinstance(first, SurfaceImage):
                text = "No mask_file was given, so every voxel that varies counts as brain."
                self.note(text, Code.NO_BRAIN_MASK)
        if n_others := sum(not image.grid.matches(grid) for image in images):
            text = f"{n_others} of the {len(images)} runs are resliced to the grid of the others."
            self.note(text, Code.GROUP_RESLICED)
        pca = GroupPCA(len(common), n_components)

        n_at_once = min(self.n_threads, _MOST_RUNS_AT_ONCE)
        sizes = (len(common) if image.grid.matches(grid) else image.grid.size for image in images)
        n_values = max(size * len(kept) for size, kept in zip(sizes, rows, strict=True))
        rooms = np.empty((n_at_once, n_values), np.float32)

        def reduce(runs: np.ndarray, slot: slice) -> np.ndarray:
            run = runs[slot.start]
            return self._reduce_run(images[run], rows[run], common, rooms[slot.start])

        for runs in np.split(order, range(n_at_once, len(order), n_at_once)):
            made = over_blocks(partial(reduce, runs), len(runs), 1, n_at_once)
            for run, reduced in zip(runs, made, strict=True):
                pca.add(reduced, weights[run])
                if pca.shared.sum() <= n_components:
                    raise InputError(
                        f"{images[run].path}: with it, the runs share only {pca.shared.sum()} "
                        f"voxels, too few for {n_components} components. Check its space and mask."
                    )
        if n_lost := int((~pca.shared).sum()):
            self.note(
                f"Left out {n_lost} of {len(common)} voxels that are constant or NaN in a run.",
                Code.VOXELS_WITHOUT_SIGNAL,
            )
        return pca, Voxels(to_volume(pca.shared, common.mask), grid)

    def _reduce_run(
        self, image: Image, rows: np.ndarray, common: Voxels, room: np.ndarray
    ) -> np.ndarray:
        """Return a run's principal components at the common voxels, with NaN where it has none."""
        mask_file, is_on_grid = self.given("mask_file"), image.grid.matches(common.grid)
        if is_on_grid:
            mask = common.mask
        else:
            mask = (
                read_mask(mask_file, image.grid) if mask_file else np.ones(image.grid.shape, bool)
            )
        reduced = reduce_run(read_changes(image, mask, rows, room), self.inputs.n_components)
        if not (usable := np.isfinite(reduced[0])).any():
            raise InputError(
                f"{image.path}: every voxel that the runs share is constant or NaN in it. Check "
                "the image, and that the mask is in its space."
            )
        if is_on_grid and not self.inputs.series_fwhm:
            return reduced
        reduced, voxels = reduced[:, usable], Voxels(to_volume(usable, mask), image.grid)
        # Smoothing and reslicing are linear, so they are done to the few components.
        if fwhm := self.inputs.series_fwhm:
            smooth_frames(reduced, voxels.mask, self.geometry(image), fwhm)
        if is_on_grid and len(voxels) == len(common):
            return reduced
        volumes = (to_volume(values, voxels.mask) for values in reduced)
        moved = (resample_within(v, voxels.mask, image.grid, common.grid, 0.01) for v in volumes)
        return np.array([masked_values(volume, common.mask) for volume in moved], np.float32)

    def _save(self, found: GroupComponents, voxels: Voxels, in_mni: bool) -> None:
        numbers = component_numbers(len(found.maps))
        networks, fits = [""] * len(numbers), np.full(len(numbers), np.nan)
        if in_mni:
            networks, fits = match_networks(found.maps, voxels.positions(), *network_centers())
        names = [f"IC{n}_{name}".rstrip("_") for n, name in zip(numbers, networks, strict=True)]
        if unstable := [n for n, r in zip(names, found.stability, strict=True) if r < _STABLE]:
            self.note(
                f"{len(unstable)} of {len(names)} components are unstable, with a mean r under "
                f"{_STABLE} between restarts: {format_list(unstable, 6)}. Do not interpret them, "
                "or lower n_components.",
                Code.COMPONENTS_UNSTABLE,
            )
        if not found.converged:
            self.note(
                "The ICA did not converge, as when some components are only noise. Lower "
                "n_components.",
                Code.COMPONENTS_UNSTABLE,
            )
        self.findings |= {
            "VoxelCount": len(voxels),
            "ComponentNames": names,
            "Stability": found.stability.round(4).tolist(),
            "NamedByNetwork": in_mni,
            **({"RegionNetworks": networks} if any(networks) else {}),
        }
        path = self.output(
            "components_file", image_name("components", voxels.grid), {"ValuesAre": "z"}
        )
        write_maps(path, found.maps, voxels)
        columns = {
            "index": range(1, len(names) + 1),
            "name": names,
            "network": networks,
            "network_r": fits.round(4),
            "stability": found.stability.round(4),
            "skewness": found.skewness.round(4),
            "variance_share": found.variance.round(4),
        }
        rows = zip(*columns.values(), strict=True)
        write_table(self.output("table_file", "metrics.tsv"), list(columns), rows)


@with_parameters(ComponentConnectivity)
class DualRegressionInputs(MaskedSeriesInputs):
    components_file = InputFile(
        "GroupICA's maps, or any 3D or 4D image of maps in the series' space, on any grid. NaN "
        "counts as 0.",
        mandatory=True,
    )
    labels_file = InputFile("Each map's name. Unset: GroupICA's names, or else numbers.")


@with_maps(
    normalized=False,
    standardized="One component's map, divided by each voxel's SD, so that it has no unit.",
)
class DualRegressionOutputs(MapOutputs):
    maps_file = output_file(
        "For each component, the signal's change for one SD of its time course."
    )
    timeseries_file = output_file("Each component's time course; n/a for an empty map.")
    matrix_file = output_file("The correlation between the components' time courses.")
    fisher_z_file = output_file("The Fisher z of that correlation; Inf for an r of 1.")
    matrices = traits.List(output_file(""), desc="Both of those matrices.")


class DualRegression(MapStep, MatrixStep):
    """Find a run's own time course and map for each of a set of spatial maps.

    Each frame is regressed on the maps, which gives the time courses. Each voxel is then regressed
    on those, scaled to unit variance. Both regressions have an intercept.
    """

    input_spec = DualRegressionInputs
    output_spec = DualRegressionOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        image, source = open_series(self.inputs.in_file), open_maps(self.inputs.components_file)
        options = SeriesConnectivitySettings(**dict(self.options(ComponentConnectivity)))
        labels, timeline = name_maps(source, self.given("labels_file")), read_timeline(image)
        keep = np.isin(range(image.n_frames), timeline.rows(None, with_censored=False))
        series, voxels = self.read_masked(image)
        self.question_censoring(timeline, series)
        names = np.array(list(labels.values()))
        design, is_used = self._design(source, names, voxels)
        self._check_freedom(int(is_used.sum()), int(keep.sum()))
        fit = dual_regression(series, keep, design, self.n_threads)

        courses = np.full((len(series), len(names)), np.nan)
        maps = np.zeros((len(names), len(voxels)), np.float32)
        courses[:, is_used], maps[is_used] = fit.courses, fit.maps
        self.findings |= {"ComponentNames": names.tolist()} | region_record(source.path, len(names))
        weights = replace(self.weigh(options, timeline, None), conditions={"": keep * 1.0})
        self.save_matrices(dict(enumerate(labels.values(), start=1)), courses, weights, options)
        write_maps(
            self.output("maps_file", image_name("maps", voxels.grid), {"ValuesAre": "β"}),
            maps,
            voxels,
        )
        sds = np.where(fit.sds > 0, fit.sds, np.inf)  # A voxel may vary only in censored frames.
        for (label, name), values, used in zip(labels.items(), maps, is_used, strict=True):
            if used:
                entities = {"comp": label, "stat": "beta"}
                self.save_map("standardized", values / sds, voxels, entities, {"Component": name})

    def _design(
        self, source: Image, names: np.ndarray, voxels: Voxels
    ) -> tuple[SpatialDesign, np.ndarray]:
        """Return the first stage's regressors, and which of the maps they are."""
        maps = read_maps(source, voxels)
        if not (is_used := np.count_nonzero(maps, axis=1) > 0).all():
            self.note(
                f"The maps {format_list(names[~is_used])} are empty inside the mask, and are n/a.",
                Code.REGIONS_WITHOUT_SIGNAL,
            )
        with prefix_errors(source.path):
            design = SpatialDesign.of(maps[is_used], names[is_used].tolist())
        if not design.has_intercept:
            self.note(
                "The maps add up to a constant, so the first regression has no other intercept.",
                Code.MAPS_COLLINEAR,
            )
        if similar := names[is_used][design.inflation > _HIGH_INFLATION].tolist():
            self.note(
                f"The maps {format_list(similar)} are nearly collinear, with a variance inflation "
                f"of up to {design.inflation.max():.0f}, so their time courses are noisy.",
                Code.MAPS_COLLINEAR,
            )
        return design, is_used

    def _check_freedom(self, n_maps: int, n_kept: int) -> None:
        """Refuse a run that has no degree of freedom to spare, and note one that has few."""
        freedom = min(self.metadata().get("DegreesOfFreedomInBand") or n_kept, n_kept - 1)
        if freedom <= n_maps:
            raise NothingLeftError(
                f"it has about {freedom:.0f} degrees of freedom, too few for the dual regression "
                f"of {n_maps} components. Use fewer, or a wider band."
            )
        if freedom < 1.5 * n_maps:
            self.note(
                f"{n_maps} components are fitted with about {freedom:.0f} degrees of freedom, so "
                "their maps are noisy. Use fewer, or a wider band.",
                Code.COMPONENTS_OVERFITTED,
            )
