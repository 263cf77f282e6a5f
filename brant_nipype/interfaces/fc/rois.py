"""Drawing, merging and extracting regions of interest (ROIs), and fetching atlases."""

from collections.abc import Mapping, Sequence

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.grayordinates import Grayordinates, joined_structures
from brant_nipype.core.grid import Grid
from brant_nipype.core.regions.parcellation import random_parcels
from brant_nipype.core.regions.selection import select_regions
from brant_nipype.core.regions.shapes import (
    elements_around,
    label_clusters,
    sizes_and_centers,
    voxels_around,
)
from brant_nipype.errors import InputError, SettingError, format_list
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MeshInputs,
    StepInputs,
    input_files,
    mni_input,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.atlases import (
    AtlasImage,
    Centers,
    describe_labels,
    distinct_names,
    name_centers,
    read_atlas,
    write_label_table,
    write_labels,
)
from brant_nipype.io.files import split_extension
from brant_nipype.io.image_writer import image_name, write_frames, write_image
from brant_nipype.io.images import (
    SurfaceImage,
    open_image,
    open_volume,
    read_mask,
    read_on_grid,
    read_volume,
)
from brant_nipype.io.named_atlases import in_other_space, load_named_atlas
from brant_nipype.io.region_networks import RegionInfo, hemisphere_in
from brant_nipype.notes import Code
from brant_nipype.settings import regions


class AtlasOutputs(TraitedSpec):
    atlas_file = output_file("The regions, each with its number.")
    labels_file = output_file(
        "Each region's number, name, centre in mm and voxel count; and its network and hemisphere."
    )


class SeparableInputs(StepInputs):
    separate = traits.Bool(False, usedefault=True, desc="Also write a mask for each region.")


class SeparableOutputs(AtlasOutputs):
    roi_files = output_files("Each region's mask, in order.")


class AtlasStep(Step):
    def save_atlas(
        self,
        labels: np.ndarray,
        grid: Grid,
        names: Mapping[int, str],
        stem: str,
        info: RegionInfo | None = None,
    ) -> None:
        """Write a volume of labels and its table. Without `info`, the space is not known."""
        names = distinct_names(names)
        write_labels(
            self.output("atlas_file", image_name(stem, grid, "labels")), labels, grid, names
        )
        sizes = sizes_and_centers(labels, grid, list(names))[0]
        info = info or describe_labels(labels, grid, names, is_mni=False)
        write_label_table(self.output("labels_file", f"{stem}_labels.tsv"), names, sizes, info)

    def save_image(self, atlas: AtlasImage, stem: str, is_mni: bool) -> None:
        """Write an atlas that was read, whether of labels or of maps, and its table."""
        grid, info = atlas.image.grid, atlas.describe(is_mni)
        if atlas.maps is None or len(atlas.names) == 1:  # One volume would be read as labels.
            self.save_atlas(atlas.labels, grid, atlas.names, stem, info)
            return
        path = self.output("atlas_file", image_name(stem, grid))
        write_frames(path, atlas.volumes(), len(atlas.names), grid)
        table = self.output("labels_file", f"{stem}_labels.tsv")
        write_label_table(table, atlas.names, np.diff(atlas.maps.indptr), info)

    def save_mask(self, mask: np.ndarray, grid: Grid, number: int, name: str) -> None:
        path = self.output("roi_files", image_name(f"roi{number:03}", grid), {"Name": name})
        write_image(path, mask, grid)


@with_parameters(regions.DrawROIsSettings)
class DrawROIsInputs(SeparableInputs, MeshInputs):
    reference_file = InputFile(
        "An image in the centres' space, whose grid to draw on.", mandatory=True, is_main=True
    )
    coordinates_file = InputFile(
        regions.DrawROIsSettings.model_fields["coordinates_file"].description or ""
    )
    mask_file = InputFile("Draw only where this is not 0.")


class DrawROIs(AtlasStep):
    """Draw spheres or cubes around centres. Where two overlap, the later one wins."""

    input_spec = DrawROIsInputs
    output_spec = SeparableOutputs
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        options = self.options(regions.DrawROIsSettings)
        grid = self.geometry(open_image(self.inputs.reference_file))
        centers = name_centers(options)
        stem, names = centers.set_name, centers.names
        allowed = np.ones(grid.shape, dtype=bool)
        if self.given("mask_file"):
            allowed = read_on_grid(self.inputs.mask_file, grid) != 0
        shapes = _shapes(grid, centers, options)
        labels = np.zeros(grid.shape, dtype=np.int32)
        for number, voxels in enumerate(shapes, start=1):
            labels[voxels] = number * allowed[voxels]
        if not labels.any():
            raise InputError(
                "no region has a voxel in it. Check the centres, in mm, and the radius."
            )
        sizes = sizes_and_centers(labels, grid, list(names))[0]
        whole = np.array([allowed[voxels].sum() for voxels in shapes])
        self._note_losses(np.array(list(names.values())), whole, sizes)
        write_labels(
            self.output("atlas_file", image_name(stem, grid, "labels")), labels, grid, names
        )
        is_named = isinstance(options.coordinates, str) and not options.coordinates_file
        info = centers.describe(is_mni=is_named)
        write_label_table(self.output("labels_file", f"{stem}_labels.tsv"), names, sizes, info)
        for (number, name), voxels in zip(names.items(), shapes, strict=True):
            if self.inputs.separate:  # Whole, even where a later one overlaps it.
                mask = np.zeros(grid.shape, dtype=bool)
                mask[voxels] = allowed[voxels]
                self.save_mask(mask, grid, number, name)

    def _note_losses(self, names: np.ndarray, whole: np.ndarray, sizes: np.ndarray) -> None:
        """Name the regions that lost voxels to a later one, and those that never had any."""
        if (lost := whole - sizes).any():
            self.note(
                f"Regions overlap, and {format_list(names[lost > 0], 5)} lost {lost.sum()} voxels "
                "to later ones. Use a smaller radius to keep them whole.",
                Code.REGIONS_OVERLAP,
            )
        if not whole.all():
            self.note(
                f"No voxel of the grid or mask lies in {format_list(names[whole == 0], 5)}.",
                Code.REGIONS_EMPTY,
            )


def _shapes(
    grid: Grid, centers: Centers, options: regions.DrawROIsSettings
) -> list[tuple[np.ndarray, ...]]:
    """Return the indices of each centre's sphere or cube."""
    if not isinstance(grid, Grayordinates):
        pairs = zip(centers.points, centers.radii, strict=True)
        return [voxels_around(grid, *pair, options.shape, options.unit) for pair in pairs]
    if (options.shape, options.unit) != ("sphere", "mm"):
        raise SettingError("a region on a surface is a sphere in mm. Leave out shape and unit.")
    return elements_around(grid, centers.points, centers.radii)


class MergeROIsInputs(StepInputs):
    in_files = input_files("Masks, each of which is named after its file; or atlases.")
    reference_file = InputFile("An image whose grid to take. Unset: the first one's.")


class MergeROIs(AtlasStep):
    """Number the regions of several images from 1. Where two overlap, the later one wins."""

    input_spec = MergeROIsInputs
    output_spec = AtlasOutputs
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        grid = self._grid()
        merged, names = np.zeros(grid.shape, dtype=np.int32), dict[int, str]()
        overlap = np.zeros(grid.shape, dtype=bool)
        for path in self.inputs.in_files:
            atlas, stem = read_atlas(path), split_extension(path)[0]
            labels = atlas.on(grid)
            inside = labels > 0
            overlap |= inside & (merged > 0)
            merged[inside] = len(names) + 1 + np.searchsorted(list(atlas.names), labels[inside])
            names |= dict(enumerate(_merged_names(atlas, stem), len(names) + 1))
        if overlap.any():
            self.note(
                f"{overlap.sum()} voxels are in several regions, and go to the last.",
                Code.REGIONS_OVERLAP,
            )
        self.save_atlas(merged, grid, names, "merged")

    def _grid(self) -> Grid:
        """Return the reference's grid or the first file's; on a surface, all files' structures."""
        paths = (
            [self.inputs.reference_file] if self.given("reference_file") else self.inputs.in_files
        )
        grids = [open_image(path).grid for path in paths]
        surfaces = [grid for grid in grids if isinstance(grid, Grayordinates)]
        return joined_structures(surfaces) if grids[0] in surfaces else grids[0]


def _merged_names(atlas: AtlasImage, stem: str) -> list[str]:
    """Name regions after their file. Those of a surface atlas keep their names, with their side."""
    if isinstance(atlas.image, SurfaceImage) and atlas.image.labels:
        pairs = zip(atlas.names.values(), atlas.columns["hemisphere"], strict=True)
        return [n if hemisphere_in(n) or side == "M" else f"{side}_{n}" for n, side in pairs]
    return [stem if len(atlas.names) == 1 else f"{stem}_{name}" for name in atlas.names.values()]


@with_parameters(regions.ExtractROIsSettings)
class ExtractROIsInputs(SeparableInputs):
    atlas_file = InputFile("Whole-number regions, or probabilistic maps.", mandatory=True)
    labels_file = InputFile("Each region's number and name. Unset: regions are named by number.")


class ExtractROIs(AtlasStep):
    """Take some regions out of an atlas. They keep their numbers."""

    input_spec = ExtractROIsInputs
    output_spec = SeparableOutputs
    revision = 3
    takes_surfaces = True

    def compute(self) -> None:
        options, labels_file = self.options(regions.ExtractROIsSettings), self.given("labels_file")
        atlas = read_atlas(self.inputs.atlas_file, labels_file, options.volume, uses_maps=True)
        atlas = atlas.only(select_regions(atlas.names, options.regions))
        self.save_image(atlas, "extracted", is_mni=False)
        if self.inputs.separate:
            for number, name in atlas.names.items():
                self.save_mask(atlas.labels == number, atlas.image.grid, number, name)


@with_parameters(regions.ROICoordinatesSettings)
class ROICoordinatesInputs(MeshInputs):
    in_file = InputFile("An atlas or, with `clusters`, a mask or thresholded map.", mandatory=True)
    labels_file = InputFile("The atlas's numbers and names.")
    mask_file = InputFile("Count only the voxels inside it.")
    mni = mni_input()


class ROICoordinates(AtlasStep):
    """Find each region's centre of mass and size. Clusters are numbered from the largest down."""

    input_spec = ROICoordinatesInputs
    output_spec = AtlasOutputs
    revision = 3
    takes_surfaces = True

    def compute(self) -> None:
        options, path = self.options(regions.ROICoordinatesSettings), self.inputs.in_file
        grid, columns = self.geometry(open_image(path)), dict[str, Sequence[str]]()
        mask = read_mask(self.inputs.mask_file, grid) if self.given("mask_file") else True
        if options.clusters:
            labels = label_clusters((read_volume(path)[0] != 0) & mask, grid, options.neighbors)
            names = {number: f"cluster_{number:03}" for number in range(1, labels.max() + 1)}
        else:
            atlas = read_atlas(path, self.given("labels_file"))
            labels, names = atlas.labels * mask, atlas.names
            columns = {k: v for k, v in atlas.columns.items() if k not in ("x", "y", "z")}
        sizes = sizes_and_centers(labels, grid, list(names))[0]
        large = [n for n, size in zip(names, sizes, strict=True) if size >= options.min_voxels]
        if not large:
            raise InputError(f"it has no region of {options.min_voxels} or more voxels. Check it.")
        # An atlas's small regions keep their rows, so that the table still fits its matrices.
        names = {n: names[n] for n in large} if options.clusters else names
        labels = labels * np.isin(labels, large)
        info = describe_labels(labels, grid, names, self.is_in_mni(path, grid), columns)
        self.save_atlas(labels, grid, names, "regions", info)


@with_parameters(regions.RandomParcellationSettings)
class RandomParcellationInputs(StepInputs):
    mask_file = InputFile("What to cut up, such as grey matter.", mandatory=True)


class RandomParcellation(AtlasStep):
    """Cut a mask into connected regions of about one size."""

    input_spec = RandomParcellationInputs
    output_spec = AtlasOutputs
    revision = 1

    def compute(self) -> None:
        options, path = self.options(regions.RandomParcellationSettings), self.inputs.mask_file
        grid, count = open_volume(path).grid, options.n_regions
        labels = random_parcels(read_mask(path, grid), grid, count, options.seed)
        self.save_atlas(labels, grid, {n: str(n) for n in range(1, count + 1)}, f"random{count}")


@with_parameters(regions.FetchAtlasSettings)
class FetchAtlasInputs(StepInputs):
    pass


class FetchAtlas(AtlasStep):
    """Get an atlas in MNI space by name, with each region's network and hemisphere."""

    input_spec = FetchAtlasInputs
    output_spec = AtlasOutputs
    revision = 2

    def compute(self) -> None:
        options = self.options(regions.FetchAtlasSettings)
        atlas, space = load_named_atlas(options)
        if space:
            self.findings["AtlasSpace"] = space
        if options.space and space not in ("", options.space):
            self.note(in_other_space(options.name, space, options.space), Code.ATLAS_IN_OTHER_SPACE)
        self.save_image(atlas, options.name, is_mni=True)
