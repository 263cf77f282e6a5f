"""Extracting regional means or edge values from many subjects' files into one table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.regions.signals import finite_means
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.group import FIRST_COLUMNS, NamedInputs, NamedStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    input_files,
    output_file,
    skip_zeros_input,
)
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.images import open_image, read_mask
from brant_nipype.io.matrices import read_edge_mask, read_matrices
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code


class ValuesOutputs(TraitedSpec):
    table_file = output_file("A row for each file, and a column for each region or edge.")


class ExtractValuesInputs(NamedInputs):
    in_files = input_files("Maps, or series, in the atlas's space and on any grid.")
    atlas_file = InputFile("Whole-number regions.", mandatory=True)
    labels_file = InputFile("Each region's number and name. Unset: regions are named by number.")
    mask_file = InputFile("Count only the voxels inside it.")
    skip_zeros = skip_zeros_input()


class ExtractValues(NamedStep):
    """Average each region of each volume. NaN does not count; an empty region is n/a."""

    input_spec = ExtractValuesInputs
    output_spec = ValuesOutputs
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        atlas = read_atlas(self.inputs.atlas_file, self.given("labels_file"))
        images = [open_image(path) for path in self.inputs.in_files]
        is_4d = any(image.n_frames > 1 for image in images)

        def rows() -> Iterator[list[Any]]:
            grid = None
            for cells, image in zip(self.first_cells(), images, strict=True):
                if not (grid and grid.matches(image.grid)):
                    grid, labels = image.grid, atlas.on(image.grid)
                    if self.given("mask_file"):
                        labels = labels * read_mask(self.inputs.mask_file, grid)
                    voxels = np.flatnonzero(labels.T)
                    inside = labels.ravel("F")[voxels]
                for number, frame in enumerate(image.frames(voxels=voxels), start=1):
                    if self.inputs.skip_zeros:
                        frame = np.where(frame == 0, np.nan, frame)
                    elif 0 < np.mean(frame == 0) < 1 and frame.dtype.kind == "f":
                        self.note(
                            "Zeros are averaged too. If they mean no value, set skip_zeros.",
                            Code.ZEROS_COUNTED,
                        )
                    means = finite_means(frame, inside, list(atlas.names))
                    yield [*cells, number, *means] if is_4d else [*cells, *means]

        keys = [*FIRST_COLUMNS, "volume"] if is_4d else list(FIRST_COLUMNS)
        header = [*keys, *atlas.names.values()]
        found = list(rows())
        write_table(self.output("table_file", "values.tsv"), header, found)


class ExtractEdgesInputs(NamedInputs):
    in_files = input_files("Square matrices of the same regions: text, .npy or .mat.")
    mask_file = InputFile("A matrix that is not 0 at the edges to take. Unset: all.")
    labels_file = InputFile("Names for the regions, in ascending order of number.")
    symmetric = traits.Bool(
        True, usedefault=True, desc="Take each pair once. Otherwise take every element."
    )


class ExtractEdges(NamedStep):
    """List the edges of each matrix, row by row, in columns named `source~target`."""

    input_spec = ExtractEdgesInputs
    output_spec = ValuesOutputs
    revision = 2

    def compute(self) -> None:
        names, matrices = read_matrices(self.inputs.in_files, self.given("labels_file"))
        wanted = np.ones((len(names),) * 2, dtype=bool)
        if path := self.given("mask_file"):
            wanted = read_edge_mask(path, len(names), self.inputs.symmetric)
        wanted = np.triu(wanted, 1) if self.inputs.symmetric else wanted

        def rows() -> Iterator[list[Any]]:
            for cells, matrix in zip(self.first_cells(), matrices, strict=True):
                mirrored = np.allclose(matrix, matrix.T, rtol=1e-4, atol=1e-6, equal_nan=True)
                if self.inputs.symmetric and not mirrored:
                    raise InputError(f"{cells[-1]}: it is not symmetric. Set symmetric to false.")
                yield [*cells, *matrix[wanted].tolist()]

        header = [*FIRST_COLUMNS, *(f"{names[i]}~{names[j]}" for i, j in np.argwhere(wanted))]
        write_table(self.output("table_file", "edges.tsv"), header, rows())
