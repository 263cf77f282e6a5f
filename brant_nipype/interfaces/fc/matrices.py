"""Region-to-region functional connectivity matrices, static and in sliding windows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from brant_nipype.core.regions.connectivity import Variability, connectivity_matrix, fisher_z
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.interfaces.base.specs import (
    InputFile,
    Parameter,
    mni_input,
    output_file,
    output_file_or_files,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.fc.base import (
    ConnectivityStep,
    RegionInputs,
    RegionStep,
    TimedInputs,
    Weights,
)
from brant_nipype.io.acquisition import find_tr, table_tr
from brant_nipype.io.arrays import write_stack
from brant_nipype.io.cifti_writer import write_parcel_matrix, write_parcel_series
from brant_nipype.io.entities import join_entities
from brant_nipype.io.images import open_series
from brant_nipype.io.machine import require_memory
from brant_nipype.io.region_names import describe_columns
from brant_nipype.io.region_series import read_region_series
from brant_nipype.io.tables import write_table
from brant_nipype.io.timeline import checked_table_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.connectivity import (
    CORRELATIONS,
    ROIConnectivitySettings,
    SeriesConnectivitySettings,
)
from brant_nipype.settings.inputs import InputSettings

_BYTES_TO_WRITE_A_CELL = 100


class MatrixOutputs(TraitedSpec):
    timeseries_file = output_file("Each region's signal; n/a for a region that is missing.")
    matrix_file = output_file_or_files("The connectivity from each row's region to each column's.")
    fisher_z_file = output_file_or_files("The Fisher z of that correlation; Inf for an r of 1.")
    condition_files = output_files("The matrices within each condition.")
    windows_file = output_file("Pearson's r as windows × regions × regions, in NumPy's format.")
    window_mean_file = output_file("The mean of Fisher z over the windows.")
    variability_file = output_file("The standard deviation of Fisher z over the windows.")
    matrices = traits.List(File(exists=True), desc="Every matrix that was made.")


class MatrixStep(ConnectivityStep):
    """A step that writes connectivity matrices."""

    def save_matrices(
        self,
        names: Mapping[int, str],
        signals: np.ndarray,
        weights: Weights,
        options: SeriesConnectivitySettings,
    ) -> None:
        """Write the regional time series, and a matrix for each condition and kind."""
        n_matrices = len(weights.conditions) * len(options.kinds)
        per_cell = _BYTES_TO_WRITE_A_CELL + 8 * n_matrices
        require_memory(per_cell * len(names) ** 2, f"a matrix of its {len(names):,} regions")
        chosen = select_regions(names, options.sources)
        is_source, self._header = np.isin(list(names), chosen), list(names.values())
        self.check_freedom(options, signals[:, is_source & np.isfinite(signals[0])])
        found = {
            (condition, kind): connectivity_matrix(
                signals, frame_weights, kind, is_source, options.shrinkage
            )
            for condition, frame_weights in weights.conditions.items()
            for kind in options.kinds
        }
        path = self.output("timeseries_file", "timeseries.tsv", weights.timing)
        write_table(path, self._header, signals)
        for (condition, kind), (matrix, shrinkage) in found.items():
            versions = [("matrix_file", "", matrix)]
            versions += [("fisher_z_file", "z", fisher_z(matrix))] if kind in CORRELATIONS else []
            for name, ending, values in versions:
                entities = {"cond": condition} if condition else {}
                entities["stat"] = kind.replace("_", "") + ending
                facts = {"Shrinkage": shrinkage} if shrinkage else {}
                self._save("condition_files" if condition else name, values, entities, facts)
        if weights.windows:
            self._save_windows(signals, weights, is_source)

    def _save(
        self, name: str, matrix: np.ndarray, entities: dict[str, str], facts: dict[str, Any]
    ) -> None:
        ending = join_entities(entities).removeprefix("stat-")
        if self.parcels:  # First, so that the sidecar which they share is the table's.
            write_parcel_matrix(
                self.output("pconn_files", f"{ending}.pconn.nii"), matrix, self.parcels
            )
        path = self.output(
            name, f"{ending}.tsv", facts | {"Entities": entities}, listed_in="matrices"
        )
        write_table(path, self._header, matrix)

    def _save_windows(self, signals: np.ndarray, weights: Weights, is_source: np.ndarray) -> None:
        variability, shape = Variability(), (len(is_source),) * 2

        def matrices() -> Iterator[np.ndarray]:
            for window in weights.windows:
                if window is None:
                    yield np.full(shape, np.nan)
                else:
                    matrix = connectivity_matrix(signals, window, "pearson", is_source)[0]
                    variability.add(matrix)
                    yield matrix

        path = self.output("windows_file", "windows.npy")
        write_stack(path, matrices(), (len(weights.windows), *shape))
        for name, stat, matrix in (
            ("window_mean_file", "windowmeanz", variability.mean),
            ("variability_file", "windowsdz", variability.sd),
        ):
            np.fill_diagonal(matrix, np.nan)
            self._save(name, matrix, {"stat": stat}, {})


@with_parameters(ROIConnectivitySettings)
class ROIConnectivityInputs(RegionInputs):
    pass


class ROIConnectivityOutputs(MatrixOutputs):
    ptseries_file = output_file("For surface data, the regions' signals as a CIFTI file.")
    pconn_files = output_files("For surface data, each matrix as a CIFTI file.")


class ROIConnectivity(RegionStep, MatrixStep):
    """Take a signal from each region of an atlas, and connect the regions. None is ever dropped."""

    input_spec = ROIConnectivityInputs
    output_spec = ROIConnectivityOutputs
    revision = 3

    def compute(self) -> None:
        options, image = self.options(ROIConnectivitySettings), open_series(self.inputs.in_file)
        weights = self.weigh_image(options, image)
        names, signals = self.read_regions(image, options)[:2]
        if self.parcels:
            path = self.output("ptseries_file", "timeseries.ptseries.nii")
            write_parcel_series(path, signals, self.parcels, find_tr(image, self.metadata()))
        self.save_matrices(names, signals, weights, options)


@with_parameters(SeriesConnectivitySettings)
class SeriesConnectivityInputs(TimedInputs):
    in_file = InputFile(
        "A row for each frame and a column for each region: text, .npy or .mat.", mandatory=True
    )
    labels_file = InputFile("Each region's number and name. Unset: the header's, or numbers.")
    regions_in = Parameter(InputSettings, "regions_in")
    outliers_file = InputFile("A column that is 1 at the frames to leave out, as XCP-D writes it.")
    mni = mni_input()


class SeriesConnectivity(MatrixStep):
    """Connect ready-made region series. A flat or incomplete one is missing, and stays in place."""

    input_spec = SeriesConnectivityInputs
    output_spec = MatrixOutputs
    revision = 3

    def compute(self) -> None:
        options, metadata = self.options(SeriesConnectivitySettings), self.metadata()
        names, signals, timeline = read_region_series(
            self.inputs.in_file,
            self.given("labels_file"),
            self.inputs.regions_in,
            self.given("outliers_file"),
        )
        self.findings |= describe_columns(
            names, self.inputs.in_file, self.given("labels_file"), self.given("mni")
        ).record()
        missing = np.isnan(signals[0])
        self.findings["EmptyRegions"] = np.array(list(names.values()))[missing].tolist()
        if missing.any():
            self.note(
                f"{missing.sum()} of {len(names)} regions are flat or incomplete, and are n/a.",
                Code.REGIONS_WITHOUT_SIGNAL,
            )
        tr = table_tr(self.inputs.in_file, metadata) if options.conditions else None
        timeline = checked_table_timeline(self.inputs.in_file, timeline)
        self.save_matrices(names, signals, self.weigh(options, timeline, tr), options)
