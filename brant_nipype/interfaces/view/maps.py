"""Figures of a map, on slices or on a surface."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.core.resampling import sample_within
from brant_nipype.core.view import planes
from brant_nipype.core.view.cortex import subcortex, subcortex_box
from brant_nipype.core.view.selection import shown_values
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import InputFile, MeshInputs, StepInputs, with_parameters
from brant_nipype.interfaces.view.base import FigureStep, SurfaceInputs
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.images import Image, SurfaceImage, open_image, read_mask, read_volume
from brant_nipype.io.label_tables import read_labels
from brant_nipype.io.templates import read_template
from brant_nipype.notes import Code
from brant_nipype.settings.view import Overlay, SliceMapSettings, SurfaceMapSettings

if TYPE_CHECKING:
    from brant_nipype.plotting.colors import Categories, Scale
    from brant_nipype.plotting.figure_layout import FigureLayout

NO_ORIENTATION = "Its header states no orientation, so left and right are a guess."
_MOST_IN_LEGEND, _MOST_CATEGORIES = 60, 5000
_SUBCORTICAL_SLICES, _SUBCORTEX_MM = 5, 30


@dataclass(frozen=True, eq=False)
class _Map:
    """A map that is ready to draw, with NaN where nothing is shown."""

    shown: np.ndarray
    grid: Grid
    scale: "Scale | Categories | None"
    remarks: list[tuple[str, Code]]  # Notes that are also written in the figure.

    def subcortex(self) -> "_Map":
        """Return the voxels of surface data, in their volume."""
        assert isinstance(self.grid, Grayordinates)
        shown, grid = subcortex(self.shown, self.grid, np.nan)
        return replace(self, shown=shown, grid=grid)


class MapInputs(StepInputs):
    in_file = InputFile("A map, or an atlas: NIfTI, CIFTI or GIFTI.", mandatory=True)
    labels_file = InputFile("The numbers and names of discrete values, for the legend.")


class MapFigure(FigureStep):
    """A step that draws a map or an atlas."""

    def read_map(self, image: Image, options: Overlay, mask: np.ndarray | None = None) -> _Map:
        """Read and threshold the map within a mask, and choose its colour scale."""
        from brant_nipype.plotting.colors import fit_scale
        from brant_nipype.plotting.labels import value_label

        frame, grid = options.frame or 1, self.geometry(image)
        if frame > image.n_frames or (image.n_frames > 1 and not options.frame):
            raise InputError(f"it has {image.n_frames} volumes. Choose one of them with frame.")
        (values,) = image.volumes(frame - 1, frame)
        remarks: list[tuple[str, Code]] = []
        if not (options.regions or options.all_clusters):
            values, remarks = self.surviving(values)
        is_filtered = bool(remarks)
        # Workbench gives every GIFTI file a table of labels, with a row for 0 alone.
        is_atlas = isinstance(image, SurfaceImage) and any(map(any, image.labels)) and values.any()
        names: Mapping[int, str] = {}
        if options.regions or is_atlas:
            atlas = read_atlas(
                image.path, self.given("labels_file"), options.frame if is_atlas else None
            )
            names, chosen = atlas.names, select_regions(atlas.names, options.regions)
            values = np.where(np.isin(atlas.labels, chosen), atlas.labels, 0.0)
        values = values if mask is None else np.where(mask, values, 0)
        shown = shown_values(values, options)
        label = options.colorbar_label or value_label(image.path, image.description)
        remarks += [] if image.grid.space_code else [(NO_ORIENTATION, Code.ORIENTATION_UNCERTAIN)]
        self.findings["ShownVoxelCount"] = int((~np.isnan(shown)).sum())
        if np.isnan(shown).all():
            if np.nan_to_num(values).any():
                noun = "grayordinate" if isinstance(image, SurfaceImage) else "voxel"
                remarks.append((f"No {noun} passes the threshold.", Code.NOTHING_ABOVE_THRESHOLD))
            elif not is_filtered:
                remarks.append(("The image has no values.", Code.NOTHING_TO_DRAW))
            return _Map(shown, grid, None, remarks)
        if path := self.given("labels_file"):
            names = read_labels(path)
        if options.discrete or names:
            return _Map(shown.round(), grid, self._categories(shown, names, options), remarks)
        return _Map(shown, grid, fit_scale(shown, options, label, "anatomy"), remarks)

    def _categories(
        self, shown: np.ndarray, names: Mapping[int, str], options: Overlay
    ) -> "Categories":
        from matplotlib import colormaps

        from brant_nipype.plotting.colors import Categories, distinct_colors

        present = np.unique(shown[~np.isnan(shown)])
        if len(present) > _MOST_CATEGORIES or not np.allclose(present, present.round(), 0, 0.01):
            raise InputError("its values are not a few whole numbers. Leave out discrete.")
        named = {n: names.get(n, str(n)) for n in map(round, present.tolist())}
        colors = distinct_colors(len(named))
        if options.colormap:
            colors = colormaps[options.colormap](np.linspace(0, 1, len(named)))
        return Categories(named, colors, options.colorbar_label or "")

    def finish(self, layout: "FigureLayout", found: _Map, options: Overlay) -> None:
        """Add the colour bar or the legend, and the notes on the map."""
        if len(names := getattr(found.scale, "names", ())) > _MOST_IN_LEGEND and options.colorbar:
            layout.line(f"{len(names)} regions, each in its own colour")
        elif found.scale and options.colorbar:
            layout.key(found.scale)
        for remark, code in found.remarks:
            self.say_empty(layout, remark, code)


@with_parameters(SliceMapSettings)
class SliceMapInputs(MapInputs):
    anatomy_file = InputFile("The image to draw on, in the same space.")


class SliceMap(MapFigure):
    """Draw a map on slices of an anatomy. The subject's left is on the left."""

    input_spec = SliceMapInputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.plotting.slices import draw_slices

        options, anatomy = self.options(SliceMapSettings), None
        found = self._read_voxels(open_image(self.inputs.in_file), options)
        if path := self.given("anatomy_file"):
            if is_surface_data(path):
                raise InputError(f"{path}: anatomy_file has to be a volume. Give a NIfTI image.")
            anatomy = read_volume(path)
        elif options.template:
            anatomy = read_template("t1")
        is_shown = ~np.isnan(found.shown)
        box = planes.box_around(is_shown, found.grid, 0.01)
        if anatomy:
            head = planes.gray_levels(anatomy[0]) > 0.1
            self._check_overlap(found, head, anatomy[1])
            around = planes.box_around(head, anatomy[1], 0.01)
            both = np.minimum(box[0], around[0]), np.maximum(box[1], around[1])
            box = both if is_shown.any() else around
        chosen = self._planes(found, box, options)
        step = float(found.grid.spacing.min()) / 2
        cut = (plane.sample_values(found.shown, found.grid, step) for plane in chosen)
        if found.scale and all(np.isnan(values).all() for values in cut):
            found.remarks.append(
                ("None of the map's values lies on these slices.", Code.MAP_OUT_OF_VIEW)
            )
        self.findings["Slices"] = [plane.position for plane in chosen]
        with self.drawing(options, "slices") as layout:
            draw_slices(
                layout,
                chosen,
                (found.shown, found.grid),
                anatomy,
                found.scale,
                options.opacity,
                options.columns,
            )
            self.finish(layout, found, options)

    def _read_voxels(self, image: Image, options: SliceMapSettings) -> _Map:
        """Read a volume, or the subcortex of surface data."""
        if not isinstance(image, SurfaceImage):
            return self.read_map(image, options)
        if not image.grid.has_voxels:
            raise InputError("these data lie on a surface, and have no voxels. Use SurfaceMap.")
        is_voxel = np.ones(image.grid.shape, dtype=bool)
        for part, places in image.grid.parts():
            is_voxel[places] = not part.n_vertices
        found = self.read_map(image, options, is_voxel).subcortex()
        if image.grid.cortices:
            remark = "Only the subcortex is shown. SurfaceMap also draws the cortex."
            found.remarks.append((remark, Code.MAP_OUT_OF_VIEW))
        return found

    def _check_overlap(self, found: _Map, head: np.ndarray, grid: Grid) -> None:
        """Note when most of the shown voxels lie outside the head."""
        points = found.grid.to_world(np.argwhere(~np.isnan(found.shown)).astype(np.float32))
        if len(points) and sample_within(head.view(np.uint8), grid, points, 0).mean() < 0.5:
            self.note(
                "Most of it lies off the anatomy. Check its space, or give anatomy_file.",
                Code.MAP_OFF_ANATOMY,
            )

    def _planes(
        self, found: _Map, box: planes.Box, options: SliceMapSettings
    ) -> list[planes.Plane]:
        """Return the slices to draw: those asked for, or else ones chosen from the map."""
        if options.view == "ortho":
            peaks = found.grid.to_world(planes.cluster_peaks(found.shown, 1)[1])
            places = list(enumerate(options.slices or [*peaks, (box[0] + box[1]) / 2][0]))
        else:
            axis, count = planes.AXES[options.view], options.n_slices
            positions = list(options.slices) or (
                planes.telling_positions(found.shown, found.grid, axis, count)
                if found.scale
                else planes.even_positions(box, axis, min(count, 5))
            )
            places = [(axis, position) for position in positions]
        for axis, at in places:
            if not box[0][axis] <= at <= box[1][axis]:
                raise InputError(
                    f"the slice at {at:g} is outside it. Give slices in mm, from "
                    f"{box[0][axis]:.0f} to {box[1][axis]:.0f}."
                )
        return [planes.Plane(axis, float(at), box) for axis, at in places]


@with_parameters(SurfaceMapSettings)
class SurfaceMapInputs(MapInputs, SurfaceInputs, MeshInputs):
    mask_file = InputFile("Show only what lies in this mask. A study's also carries its meshes.")


class SurfaceMap(MapFigure):
    """Paint a map on a shaded surface.

    CIFTI and GIFTI data are drawn on their own vertices, above slices of any subcortical voxels.
    A volume is sampled at the vertices, so the built-in surfaces need it in MNI space.
    """

    input_spec = SurfaceMapInputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.core.resampling import values_at
        from brant_nipype.plotting.colors import Categories
        from brant_nipype.plotting.scenes import draw_surface

        options, image = self.options(SurfaceMapSettings), open_image(self.inputs.in_file)
        path = self.given("mask_file")
        mask = read_mask(path, self.geometry(image)) if path else None
        found = self.read_map(image, options, mask)
        if isinstance(found.grid, Grayordinates):
            self._check_for_own_vertices(found.grid, options)
            inflate = options.surface == "inflated"
            cortex, options = self.read_cortex(found.grid, options, mask, inflate)
            surface, values = cortex.surface, cortex.at_vertices(found.shown)
        else:
            surface, options = self.read_surface(options.surface, options)
            are_labels = isinstance(found.scale, Categories)
            values = values_at(surface.anchors, found.shown, found.grid, options.radius, are_labels)
            if found.scale and np.isnan(values).all():
                found.remarks.append(
                    ("None of the map's values lies on this surface.", Code.MAP_OUT_OF_VIEW)
                )
        self.findings["PaintedVertexShare"] = round(float((~np.isnan(values)).mean()), 5)
        with self.drawing(options, "surface") as layout:
            draw_surface(layout, surface, values, found.scale, options)
            if isinstance(found.grid, Grayordinates) and found.grid.has_voxels:
                self._draw_subcortex(layout, found, found.grid, options.opacity)
            self.finish(layout, found, options)

    def _check_for_own_vertices(self, grid: Grayordinates, options: SurfaceMapSettings) -> None:
        if not grid.cortices:
            raise InputError("it has subcortical voxels, and no cortex. Use SliceMap.")
        if options.radius:
            raise InputError("surface data are drawn at their own vertices. Leave out radius.")
        if options.surface not in ("midthickness", "inflated"):
            raise InputError(
                f"surface data have no built-in {options.surface} surface. Choose midthickness or "
                "inflated, or give that surface as surface_files."
            )

    def _draw_subcortex(
        self, layout: "FigureLayout", found: _Map, grid: Grayordinates, opacity: float
    ) -> None:
        from brant_nipype.plotting.slices import draw_slices

        voxels = found.subcortex()
        box = subcortex_box(grid)
        positions = planes.even_positions(box, 2, _SUBCORTICAL_SLICES)
        if not np.isnan(voxels.shown).all():
            positions = planes.telling_positions(voxels.shown, voxels.grid, 2, len(positions))
        self.findings["Slices"] = positions
        chosen = [planes.Plane(2, at, box) for at in positions]
        shown, anatomy = (voxels.shown, voxels.grid), read_template("t1")
        draw_slices(layout, chosen, shown, anatomy, found.scale, opacity, None, _SUBCORTEX_MM)
