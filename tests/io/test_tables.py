from pathlib import Path

import nitransforms as nt
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.motion import MOTION_COLUMNS, to_matrices
from brant_nipype.core.warps import Warp
from brant_nipype.errors import InputError
from brant_nipype.io import transforms
from brant_nipype.io.label_tables import read_labels
from brant_nipype.io.motion_files import read_motion
from brant_nipype.io.tables import write_table


@given(
    motion=arrays(float, (4, 6), elements=st.floats(-0.2, 0.2)),
    delimiter=st.sampled_from(["\t", ",", "  "]),
    newline=st.sampled_from(["\n", "\r\n"]),
    has_header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig"]),
)
def test_motion_is_read_however_it_is_laid_out(motion, delimiter, newline, has_header, encoding):
    header = delimiter.join(MOTION_COLUMNS) if has_header else ""
    np.savetxt(
        "m.txt",
        motion,
        delimiter=delimiter,
        newline=newline,
        header=header,
        comments="",
        encoding=encoding,
    )
    np.testing.assert_array_equal(read_motion("m.txt", 4), motion)


@given(st.text(alphabet='0123456789.-e \t,\n"#nai/', max_size=60))
def test_any_text_is_read_or_refused_with_a_message(text):
    Path("table.txt").write_text(text)
    for read in (read_labels, lambda path: read_motion(path, 2)):
        try:
            read("table.txt")
        except InputError as error:
            message = str(error)
        else:
            continue
        assert message.startswith("table.txt: ")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.txt", "0 0 0 0 0 0\n" * 3, "3 rows, but the series has 2"),
        ("m.txt", "0 0 0 0 0\n0 0 0 0 0\n", "5 values"),
        ("m.txt", "0 0 0 0 0 0\n0 nan 0 0 0 0\n", "row 2 of column 'trans_y'"),
        ("m.txt", "0 0 0 0 0 0\n0 0 0 0 1.2 0\n", "radians"),
        ("m.par", "0 0 0 0 0 0\n0 1.2 0 0 0 0\n", "radians"),
    ],
)
def test_wrong_motion_is_refused(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_motion(name, 2)


@pytest.mark.parametrize(
    "text",
    [
        "1,Left A\n5,B\n",
        "index\tname\n0\tnone\n1\tLeft A\n5\tB\n",
        "name,x,index\nLeft A,3,1\nB,4,5\n",
        "1 Left A\n5 B\n",
    ],
)
def test_label_tables(text):
    Path("labels.txt").write_text(text)
    assert read_labels("labels.txt") == {1: "Left A", 5: "B"}


def test_written_text_is_never_a_formula_and_numbers_stay_numbers():
    write_table("t.tsv", ["=cmd()", 'a\t"b"'], [[-1.5, np.nan], [np.inf, 2]])
    table = pd.read_csv("t.tsv", sep="\t")
    assert list(table) == ["'=cmd()", 'a "b"']
    np.testing.assert_array_equal(table, [[-1.5, np.nan], [np.inf, 2]])


def test_itk_and_nitransforms_move_points_as_our_transforms_do():
    matrix = to_matrices(np.array([[3, -4, 5, 0.1, -0.2, 0.3]]))[0]
    grid, point = Grid.spanning([-20, -30, -10], [20, 30, 40], 2), np.array([4.0, -6, 8])
    transforms.write_affine("a.txt", matrix)
    transforms.write_warp("w.nii.gz", Warp.to_points(move_points(matrix, grid.points()), grid))
    field = sitk.DisplacementFieldTransform(sitk.ReadImage("w.nii.gz", sitk.sitkVectorFloat64))
    to_lps, expected = np.array([-1, -1, 1]), move_points(matrix, point)
    for transform in (sitk.ReadTransform("a.txt"), field):
        np.testing.assert_allclose(
            transform.TransformPoint(point * to_lps) * to_lps, expected, atol=1e-4
        )
    field = nt.nonlinear.DenseFieldTransform.from_filename("w.nii.gz", fmt="ITK")
    for transform in (nt.linear.load("a.txt", fmt="itk"), field):
        np.testing.assert_allclose(transform.map([point])[0], expected, atol=1e-4)
    np.testing.assert_allclose(transforms.read_affine("a.txt"), matrix, atol=1e-10)
    np.testing.assert_allclose(
        transforms.read_warp("w.nii.gz").move(point[None])[0], expected, atol=1e-4
    )
