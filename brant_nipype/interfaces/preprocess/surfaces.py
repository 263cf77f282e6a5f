"""Taking in a run that lies on a surface: its hemispheres, its mask and meshes, and its signals."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.denoising.nuisance import TISSUE_COLUMNS
from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.quality import has_mean, mean_and_sd, usable_voxels
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.series import SeriesStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MeshInputs,
    SeriesInputs,
    StepInputs,
    input_files,
    metadata_input,
    output_file,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.interfaces.preprocess.masks import BrainMaskOutputs, RunMaskStep
from brant_nipype.io.acquisition import with_header_facts
from brant_nipype.io.frame_tables import FrameTable
from brant_nipype.io.hemispheres import open_hemispheres
from brant_nipype.io.image_writer import image_name, write_series
from brant_nipype.io.images import open_series
from brant_nipype.io.medial_wall import cortex_mask, question_medial_wall
from brant_nipype.io.meshes import run_meshes
from brant_nipype.io.surface_templates import guess_template
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code


class JoinHemispheresInputs(MeshInputs):
    in_files = input_files("A run's two GIFTI series, in any order.")
    metadata = metadata_input()


class JoinHemispheresOutputs(TraitedSpec):
    out_file = output_file("Both as one CIFTI series, with every vertex and any mesh_files.")


class JoinHemispheres(SeriesStep):
    """Join a run's left and right GIFTI series into the CIFTI series that other steps take."""

    input_spec = JoinHemispheresInputs
    output_spec = JoinHemispheresOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        image = open_hemispheres(self.inputs.in_files)
        grid, metadata = self.geometry(image), with_header_facts(image, self.series_metadata())
        metadata.pop("AnatomicalStructurePrimary", None)
        source = re.sub("_hemi-[LR]", "", self.usual_source())
        path = self.output("out_file", image_name("joined", grid, "series"), metadata, source)
        everywhere = np.ones(grid.shape, dtype=bool)
        series = image.read_series(everywhere)
        write_series(path, series, everywhere, grid, metadata.get("RepetitionTime"))


class SurfaceMaskInputs(SeriesInputs):
    native_mesh_files = input_files("Meshes in any space, for distances and areas.", False)
    mni_mesh_files = input_files("Meshes in MNI space, for the vertices' positions.", False)
    fsaverage_files = input_files("In their place, fsaverage's own, if finer than 5.", False)
    cortex_files = input_files("Each hemisphere's cortex, as a GIFTI mask or atlas.", False)
    is_fsaverage = traits.Bool(False, usedefault=True, desc="The run is on a mesh of fsaverage.")


def _origin_of_meshes(
    grid: Grayordinates, path: Path, native: Sequence[str], in_mni: Sequence[str]
) -> str:
    """Return "supplied", "template", or "" if there are none."""
    template = guess_template(grid.structures, path)
    standard = {path.name for path in template.templateflow_meshes()} if template else set()
    if grid.has_own_meshes or {Path(name).name for name in native or in_mni} - standard:
        return "supplied"
    return "template" if native or in_mni or grid.has_meshes else ""


class SurfaceMask(RunMaskStep):
    """Mask a run on a surface, without its medial wall. The mask carries the meshes. Internal."""

    input_spec = SurfaceMaskInputs
    output_spec = BrainMaskOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        image = open_series(self.inputs.in_file)
        if not isinstance(grid := image.grid, Grayordinates):
            raise InputError("it is a volume, and space under [input] is a surface. Correct that.")
        native, in_mni, of_fsaverage = (
            self.given(f"{name}_files") or () for name in ("native_mesh", "mni_mesh", "fsaverage")
        )
        self.findings["Meshes"] = _origin_of_meshes(grid, image.path, native, in_mni)
        if (native or in_mni or of_fsaverage) and not grid.has_own_meshes:
            fsaverage = of_fsaverage if self.inputs.is_fsaverage else None
            grid = grid.with_meshes(partial(run_meshes, grid.structures, native, in_mni, fsaverage))
            self.findings["MeshFiles"] = [Path(p).name for p in native or in_mni or of_fsaverage]
        mean, sd = (values.reshape(grid.shape) for values in mean_and_sd(image.frames()))
        brain = cortex_mask(image, grid, self.given("cortex_files") or (), self.inputs.is_fsaverage)
        mask = usable_voxels(mean if has_mean(mean, sd) else None, sd, brain)
        if mask.any() and not has_mean(mean, sd):
            text = "Its mean has been removed, so its tSNR and PerAF mean nothing."
            self.note(text, Code.ALREADY_PROCESSED)
        question_medial_wall(grid, mask)
        self.save_mean_and_mask(mean, mask, brain, grid)


class TissueSignalsInputs(StepInputs):
    wm_file = InputFile("The white matter's signal, with a line for each frame.", mandatory=True)
    csf_file = InputFile("The same for CSF.", mandatory=True)


class TissueSignalsOutputs(TraitedSpec):
    out_file = output_file("Both, under fMRIPrep's names.")


class TissueSignals(Step):
    """Make a confounds table of the tissue signals that the HCP keeps in two files. Internal."""

    input_spec = TissueSignalsInputs
    output_spec = TissueSignalsOutputs
    revision = 1

    def compute(self) -> None:
        paths = self.inputs.wm_file, self.inputs.csf_file
        columns = [FrameTable(path, None, ["signal"]).column("signal", True) for path in paths]
        rows = zip(*columns, strict=True)
        write_table(self.output("out_file", "signals.tsv"), TISSUE_COLUMNS, rows)
