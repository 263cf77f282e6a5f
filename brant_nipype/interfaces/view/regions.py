"""A figure of an atlas's regions as solids in a glass brain."""

from dataclasses import replace
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.core.view.cortex import region_mesh
from brant_nipype.interfaces.base.specs import InputFile, MeshInputs, output_file, with_parameters
from brant_nipype.interfaces.view.base import FigureOutputs, FigureStep, SurfaceInputs
from brant_nipype.interfaces.view.maps import NO_ORIENTATION
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.images import open_volume
from brant_nipype.io.network_nodes import read_region_colors
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code
from brant_nipype.settings.view import ROIMapSettings

_APART = "The cortex is not known to be in MNI space, so the subcortex may be displaced from it."


def _in_mni(grid: Grayordinates) -> Grayordinates:
    """Put the cortex where it lies in MNI space, as the subcortex does, if that is known."""
    if not grid.is_in_mni:
        return grid
    meshes: Any = grid.meshes
    return grid.with_meshes(lambda: {k: replace(m, points=m.mni_points) for k, m in meshes.items()})


@with_parameters(ROIMapSettings)
class ROIMapInputs(SurfaceInputs, MeshInputs):
    in_file = InputFile("Numbered regions, or a test's `cluster_labels`.", True)
    labels_file = InputFile("Their numbers and names.")
    mask_file = InputFile("For surface data, a study's mask. Only the meshes in it are used.")
    colors_file = InputFile("Each region's number, then its r, g and b. Unset: distinct colours.")


class ROIMapOutputs(FigureOutputs):
    colors_file = output_file("The colours that were used, for another figure.")


class ROIMap(FigureStep):
    """Draw regions as shaded solids inside a clear brain, with a legend.

    Those of a CIFTI or GIFTI file are patches of its own cortex, and solids in the subcortex.
    """

    input_spec = ROIMapInputs
    output_spec = ROIMapOutputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.plotting.colors import Categories, distinct_colors
        from brant_nipype.plotting.scenes import draw_regions

        options, image = self.options(ROIMapSettings), open_volume(self.inputs.in_file)
        labels, grid = image.read_finite(), self.geometry(image)
        names: dict[int, str] = {}
        remarks: list[tuple[str, Code]] = []
        if labels.any():
            atlas = read_atlas(self.inputs.in_file, self.given("labels_file"))
            labels = atlas.labels
            if not (options.regions or options.all_clusters):
                labels, remarks = self.surviving(labels)
            present = set(np.unique(labels))
            chosen = select_regions(atlas.names, options.regions)
            names = {number: atlas.names[number] for number in chosen if number in present}
            if absent := [atlas.names[n] for n in chosen if n not in present and options.regions]:
                self.note(f"These regions have no voxel: {', '.join(absent)}.", Code.REGIONS_EMPTY)
        colors = distinct_colors(len(names))
        if path := self.given("colors_file"):
            colors[:, :3] = read_region_colors(path, list(names))
        cortex = None
        if isinstance(grid, Grayordinates) and grid.cortices:
            cortex, options = self.read_cortex(_in_mni(grid), options, None, inflate=False)
            if names and grid.has_voxels and not grid.is_in_mni:
                remarks.append((_APART, Code.MAP_OFF_ANATOMY))
            surface = cortex.surface
        else:
            surface, options = self.read_surface("brain", options)
        meshes = [region_mesh(labels == number, grid, cortex) for number in names]
        rows = zip(names, *(colors[:, :3] * 255).round().T, names.values(), strict=True)
        write_table(self.output("colors_file", "colors.tsv"), ("index", *"rgb", "name"), rows)
        with self.drawing(options, "regions") as layout:
            draw_regions(layout, surface, meshes, colors, options)
            if options.legend:
                layout.key(Categories(names, colors))
            for remark, code in remarks:
                self.say_empty(layout, remark, code)
            if not (names or remarks):
                self.say_empty(layout, "The image has no regions.", Code.NOTHING_TO_DRAW)
            if not grid.space_code:
                self.say_empty(layout, NO_ORIENTATION, Code.ORIENTATION_UNCERTAIN)
