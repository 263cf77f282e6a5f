"""Visual quality control of runs."""

from nipype.interfaces.base import TraitedSpec

from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces.base.group import NamedInputs, NamedStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MeshInputs,
    input_files,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.io.entities import entity_labels
from brant_nipype.io.images import open_image, read_mask
from brant_nipype.settings.view import VisualCheckSettings


@with_parameters(VisualCheckSettings)
class VisualCheckInputs(NamedInputs, MeshInputs):
    in_files = input_files("A series or an image for each run.")
    mask_file = InputFile("Laid over each of them, in the same space.")


class VisualCheckOutputs(TraitedSpec):
    page_file = output_file("The viewer, whose ratings `SelectSubjects` reads.")
    screenshot_files = output_files("Each run's mean under the mask: three slices, or the cortex.")
    frame_files = output_files("The viewer's pictures. A large one needs them beside it.")


class VisualCheck(NamedStep):
    """Take screenshots of runs, and make a page to step through their frames and rate them."""

    input_spec = VisualCheckInputs
    output_spec = VisualCheckOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        from brant_nipype.plotting.reports.frames import Filming
        from brant_nipype.plotting.reports.visual_check import Checked, write_visual_check

        options, mask_file = self.options(VisualCheckSettings), self.given("mask_file")
        images, names, runs = list(map(open_image, self.inputs.in_files)), self.names(), []
        labels = entity_labels(" ".join(name) for name in names)
        for image, (subject, run), label in zip(images, names, labels, strict=True):
            mask = read_mask(mask_file, image.grid) if mask_file else None
            with prefix_errors(image.path):
                filming = Filming(self.geometry(image), mask, options.point)
            made = [
                self.output("frame_files", f"{label}_frames.jpg", source="check"),
                self.output("frame_files", f"{label}_mask.png", source="check"),
                self.output("screenshot_files", f"{label}.png", source="check"),
            ]
            series = image.read_voxels(filming.voxels)
            film = filming.save(series, options.mask_color, made[0].parent, [p.name for p in made])
            runs.append(Checked(subject, run, film))
        write_visual_check(self.output("page_file", "page.html", source="check"), runs)
