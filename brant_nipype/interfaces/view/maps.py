"""Figures of a voxel map, on slices or on a surface."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.core.resampling import sample_within
from brant_nipype.core.view import planes
from brant_nipype.core.view.selection import shown_values
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import InputFile, StepInputs, with_parameters
from brant_nipype.interfaces.view.base import FigureStep, SurfaceInputs
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.images import open_image, read_volume
from brant_nipype.io.label_tables import read_labels
from brant_nipype.io.templates import read_template
from brant_nipype.notes import Code
from brant_nipype.settings.view import Overlay, SliceMapSettings, SurfaceMapSettings

if TYPE_CHECKING:
    from brant_nipype.plotting.colors import Categories, Scale
    from brant_nipype.plotting.figure_layout import FigureLayout

NO_ORIENTATION = "Its header states no orientation, so left and right are a guess."
_MOST_IN_LEGEND, _MOST_CATEGORIES = 60, 5000


@dataclass(frozen=True, eq=False)
class _Map:
    """A map that is ready to draw, with NaN where nothing is shown."""

    shown: np.ndarray
    grid: Grid
    scale: "Scale | Categories | None"
    remarks: list[tuple[str, Code]]  # Notes that are also written in the figure.


class MapInputs(StepInputs):
    in_file = InputFile("A map, or an atlas.", mandatory=True)
    labels_file = InputFile("The numbers and names of discrete values, for the legend.")


class MapFigure(FigureStep):
    """A step that draws a voxel map or an atlas."""

    def read_map(self, options: Overlay) -> _Map:
        """Read and threshold the map, and choose its colour scale."""
        from brant_nipype.plotting.colors import fit_scale
        from brant_nipype.plotting.labels import value_label

        image, frame = open_image(self.inputs.in_file), options.frame or 1
        if frame > image.n_frames or (image.n_frames > 1 and not options.frame):
            raise InputError(f"it has {image.n_frames} volumes. Choose one of them with frame.")
        (values,) = image.volumes(frame - 1, frame)
        remarks: list[tuple[str, Code]] = []
        if not (options.regions or options.all_clusters):
            values, remarks = self.surviving(values)
        is_filtered = bool(remarks)
        if options.regions:
            atlas = read_atlas(image.path, self.given("labels_file"))
            chosen = select_regions(atlas.names, options.regions)
            values = np.where(np.isin(atlas.labels, chosen), atlas.labels, 0.0)
        shown = shown_values(values, options)
        label = options.colorbar_label or value_label(image.path, image.description)
        remarks += [] if image.grid.space_code else [(NO_ORIENTATION, Code.ORIENTATION_UNCERTAIN)]
        self.findings["ShownVoxelCount"] = int((~np.isnan(shown)).sum())
        if np.isnan(shown).all():
            if np.nan_to_num(values).any():
                remarks.append(("No voxel passes the threshold.", Code.NOTHING_ABOVE_THRESHOLD))
            elif not is_filtered:
                remarks.append(("The image has no values.", Code.NOTHING_TO_DRAW))
            return _Map(shown, image.grid, None, remarks)
        if options.discrete or options.regions or self.given("labels_file"):
            return _Map(shown.round(), image.grid, self._categories(shown, options), remarks)
        return _Map(shown, image.grid, fit_scale(shown, options, label, "anatomy"), remarks)

    def _categories(self, shown: np.ndarray, options: Overlay) -> "Categories":
        from matplotlib import colormaps

        from brant_nipype.plotting.colors import Categories, distinct_colors

        present = np.unique(shown[~np.isnan(shown)])
        if len(present) > _MOST_CATEGORIES or not np.allclose(present, present.round(), 0, 0.01):
            raise InputError("its values are not a few whole numbers. Leave out discrete.")
        names = read_labels(path) if (path := self.given("labels_file")) else {}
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

        options = self.options(SliceMapSettings)
        found, anatomy = self.read_map(options), None
        if path := self.given("anatomy_file"):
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
            draw_slices(layout, chosen, (found.shown, found.grid), anatomy, found.scale, options)
            self.finish(layout, found, options)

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
class SurfaceMapInputs(MapInputs, SurfaceInputs):
    pass


class SurfaceMap(MapFigure):
    """Paint a map on a shaded surface. The built-in ones need a map in MNI space."""

    input_spec = SurfaceMapInputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.core.resampling import values_at
        from brant_nipype.plotting.colors import Categories
        from brant_nipype.plotting.scenes import draw_surface

        options = self.options(SurfaceMapSettings)
        found = self.read_map(options)
        surface, options = self.read_surface(options.surface, options)
        are_labels = isinstance(found.scale, Categories)
        values = values_at(surface.anchors, found.shown, found.grid, options.radius, are_labels)
        self.findings["PaintedVertexShare"] = round(float((~np.isnan(values)).mean()), 5)
        if found.scale and np.isnan(values).all():
            found.remarks.append(
                ("None of the map's values lies on this surface.", Code.MAP_OUT_OF_VIEW)
            )
        with self.drawing(options, "surface") as layout:
            draw_surface(layout, surface, values, found.scale, options)
            self.finish(layout, found, options)
