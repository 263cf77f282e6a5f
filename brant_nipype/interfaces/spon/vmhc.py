"""Voxel-mirrored homotopic connectivity (VMHC)."""

from brant_nipype.core.maps import smooth_frames
from brant_nipype.core.regions.connectivity import finite_fisher_z
from brant_nipype.core.vmhc import homotopic_correlation, mirror_voxels, mirrored
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, each_window, with_maps
from brant_nipype.interfaces.base.specs import MaskedSeriesInputs, with_parameters
from brant_nipype.io.images import open_series
from brant_nipype.io.masked import read_masked
from brant_nipype.io.timeline import read_timeline
from brant_nipype.notes import Code
from brant_nipype.settings.measures import VMHCSettings

_LEAST_PAIRED = 0.8


@with_parameters(VMHCSettings)
class VMHCInputs(MaskedSeriesInputs):
    pass


@with_maps(
    normalized=False,
    vmhc="VMHC: each voxel's correlation with its mirror image; 0 where it has none.",
    fisher_z="The Fisher z of VMHC.",
)
class VMHCOutputs(MapOutputs):
    pass


class VMHC(MapStep):
    """Voxel-mirrored homotopic connectivity, about x = 0. Give it a run on a symmetric template.

    As in DPABI, the mask is united with its mirror image.
    """

    input_spec = VMHCInputs
    output_spec = VMHCOutputs
    revision = 1

    def compute(self) -> None:
        options, image = self.options(VMHCSettings), open_series(self.inputs.in_file)
        mask, grid, timeline = self.mask_on(image), image.grid, read_timeline(image)
        mask |= mirrored(mask, grid)
        for frames, named in each_window(options):
            series, voxels = read_masked(
                image, mask, timeline.rows(frames), self.given("mask_file")
            )
            if frames:
                self.question_censoring(timeline, series)
            numbers, weights = mirror_voxels(voxels.mask, grid)
            paired = weights.any(axis=0)
            if not paired.any():
                raise InputError(
                    "no voxel has a mirror image about x = 0. Give a run in a standard space."
                )
            self.findings |= {"VoxelCount": len(voxels), "PairedVoxels": int(paired.sum())}
            if paired.mean() < _LEAST_PAIRED:
                self.note(
                    f"Only {paired.mean():.0%} of the voxels have a mirror image about x = 0.",
                    Code.FEW_MIRRORED_VOXELS,
                )
            if options.series_fwhm:
                series -= series.mean(axis=0)
                smooth_frames(series, voxels.mask, grid, options.series_fwhm, self.n_threads)
            values = homotopic_correlation(series, numbers, weights, self.n_threads)
            self.save_map("vmhc", values, voxels, named)
            self.save_map("fisher_z", finite_fisher_z(values), voxels, {"stat": "vmhcz"} | named)
