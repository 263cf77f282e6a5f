"""The base class for steps that draw a figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import StepInputs, input_files, output_file
from brant_nipype.interfaces.base.step import Step
from brant_nipype.notes import Code
from brant_nipype.settings.view import FigureSettings, GlassSettings, SurfaceMapSettings

if TYPE_CHECKING:
    from brant_nipype.core.view.cortex import Cortex
    from brant_nipype.core.view.meshes import Surface
    from brant_nipype.plotting.figure_layout import FigureLayout

Scene = TypeVar("Scene", bound=GlassSettings | SurfaceMapSettings)


class FigureOutputs(TraitedSpec):
    png_file = output_file("The figure, as pixels.")
    svg_file = output_file("The figure, as SVG with text that can be edited.")
    pdf_file = output_file("The figure, as PDF.")


class SurfaceInputs(StepInputs):
    surface_files = input_files(
        "Your own surface: GIFTI, FreeSurfer's or BrainNet's `.nv`, in one file or one for each "
        "hemisphere; or a mask. For surface data, another shape of their own vertices.",
        False,
    )


class FigureStep(Step):
    """A step that draws a figure."""

    output_spec = FigureOutputs
    takes_surfaces = True
    _main = "in_file"  # The input that gives the figure its name.

    def usual_source(self) -> str:
        return self.given(self._main) or super().usual_source()

    @contextmanager
    def drawing(self, options: FigureSettings, ending: str) -> Iterator["FigureLayout"]:
        """Yield an empty figure to draw in, then save it in each format."""
        from brant_nipype.plotting.colors import UNEVEN
        from brant_nipype.plotting.figure_layout import new_layout

        if (name := getattr(options, "colormap", None)) and name.removesuffix("_r") in UNEVEN:
            self.note(
                f"The colour map {name} is not even, and shows edges that are not there.",
                Code.COLORMAP_NOT_UNIFORM,
            )
        with new_layout(options) as layout:
            yield layout
            about = {"Description": "The figure."}
            paths = {k: self.output(f"{k}_file", f"{ending}.{k}", about) for k in options.formats}
            if not layout.save(paths):
                self.note(
                    "No installed font has all of the letters. Install one, or use the SVG.",
                    Code.FONT_MISSING,
                )

    def say_empty(self, layout: "FigureLayout", reason: str, code: Code) -> None:
        """Give a note, and write it in the figure too, which may travel without its notes."""
        self.note(reason, code)
        layout.line(reason, style="italic")

    def surviving(self, labels: np.ndarray) -> tuple[np.ndarray, list[tuple[str, Code]]]:
        """Return a test's `cluster_labels` without those that do not survive, and a remark on that.

        Any other image is returned as it is.
        """
        facts = self.metadata()
        if "SurvivingClusters" not in facts:
            return labels, []
        kept, n_all = facts["SurvivingClusters"], int(labels.max())
        self.findings["ShownClusters"] = kept
        remark = (
            f"{len(kept)} of {n_all} clusters survive at {facts['SurvivingBy']} ≤ "
            f"{facts['SurvivingAt']:g}, and only those are shown."
        )
        remarks = [(remark, Code.CLUSTERS_HIDDEN)] if len(kept) < n_all else []
        return np.where(np.isin(labels, kept), labels, 0), remarks

    def read_surface(self, name: str, options: Scene) -> tuple["Surface", Scene]:
        """Return the surface, and the options without the views of a hemisphere that it lacks."""
        from brant_nipype.io.surfaces import built_in_surface, read_surface

        paths = self.given("surface_files")
        surface = read_surface(paths) if paths else built_in_surface(name)
        return surface, self.with_views_of(surface, options, paths[0] if paths else name)

    def read_cortex(
        self, grid: Grayordinates, options: Scene, mask: np.ndarray | None, inflate: bool
    ) -> tuple["Cortex", Scene]:
        """Return the mesh of surface data, or its shape in `surface_files`; and the options."""
        from brant_nipype.core.view.cortex import Cortex
        from brant_nipype.io.surfaces import read_shapes

        paths = self.given("surface_files")
        cortex = Cortex.of(grid, mask, read_shapes(paths, grid) if paths else None, inflate)
        return cortex, self.with_views_of(cortex.surface, options, self.inputs.in_file)

    def with_views_of(self, surface: "Surface", options: Scene, source: str) -> Scene:
        from brant_nipype.core.view.cameras import Camera

        views = [view for view in options.views if len(surface.parts[Camera.named(view).side])]
        if not views:
            raise InputError(f"{source}: it lacks the hemisphere of {options.views[0]}.")
        if absent := [view for view in options.views if view not in views]:
            self.note(
                f"The surface has one hemisphere, so there is no {' or '.join(absent)}.",
                Code.HEMISPHERE_MISSING,
            )
        return cast(Scene, options.model_copy(update={"views": tuple(views)}))
