"""Tables of region names in the formats of other programs, and how they meet a header."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from brant_nipype import InputError
from brant_nipype.interfaces import SeriesConnectivity
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.label_tables import read_labels
from brant_nipype.io.matrices import read_named_square
from brant_nipype.notes import Code
from helpers import noted, outputs, save, table

XML = "<atlas><header><type>{}</type></header><data>\n"
# The text before the rows, and a row. `i` counts from 1 and `j` from 0; `x` is a coordinate.
FORMATS = {
    "freesurfer": ("#No. Label Name: R G B A\n\n0  Unknown  0 0 0 0\n", "{i}  {name}   {x} 2 4 0"),
    "freesurfer with a tab": ("", "{i}\t{name}   {x} 2 4 0"),
    "fsleyes": ("", "{i} 0.{x} 1.0 0 {name}"),
    "itksnap": ('# ITK\n 0 0 0 0 0 0 0 "Clear Label"\n', '  {i}  {x} 0 255   1 1 1  "{name}"'),
    "workbench": ("", "{name}\n{i} {x} 20 30 255"),
    "mricron": ("", "{i} {name} 20{i}1"),
    "fsl probabilities": (XML.format("Probabilistic"), '<label index="{j}" x="{x}">{name}</label>'),
    "fsl labels": (XML.format("Label"), '<label index="{i}" x="{x}">{name}</label>'),
    "spm": (XML.format("Label"), "<label><index>{i}</index><name>{name}</name></label>"),
    "dseg": ("index\tcolor\tabbreviation\tname\n", "{i}\t#ff00{x}\tA{i}\t{name}"),
    "list": ("", "{name}"),
    "list with a heading": ("Region\n", "{name}"),
    "list with a background": ("Background\n", "{name}"),
    "coordinates first": ("id,x,y,z,region\n", '{i},{x},2,4,"{name}"'),
    "no numbers": ("x,y,z,label\n", '{x},2,4,"{name}"'),
    "no header": ("", '{i},{x},2,4,"{name}"'),
    "no header or numbers": ("", '{x},2,4,"{name}"'),
    "name, then a point": ("", '"{name}",{x},2,4'),
    "colour words": ("", "{i}\tred\tL\t{name}"),
    "hexadecimal colours": ("", "{i}\t#ff00{x}\t{name}"),
    "colours first": ("color\tname\tindex\n", "#ff00{x}\t{name}\t{i}"),
    "code first": ("", "{i} 20{i}1 {name}"),
    "numbered list": ("", "{i}. {name}"),
    "pandas": (",name\n", '{j},"{name}"'),
    "r": ('"","x"\n', '"{i}","{name}"'),
    "unknown headings": ("index,network,anatomy\n", '{i},Visual,"{name}"'),
    "numbered labels": ("ROI Label;ROI Name\n", "{i};{name}"),
    "name first": ("", "{name}\t{i}"),
}
NAMES = ("Insula", "Frontal Pole", "Left-Caudate", "Gyrus, anterior part", "3rd-Ventricle", "海马")


def labels_of(text):
    Path("labels.txt").write_text(text, encoding="utf-8")
    return read_labels("labels.txt")


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=8)
@given(names=st.lists(st.sampled_from(NAMES), min_size=3, unique=True))
def test_the_names_are_found_in_every_format(kind, names):
    top, row = FORMATS[kind]
    rows = (row.format(i=j + 1, j=j, x=10 + 7 * j, name=name) for j, name in enumerate(names))
    text = top + "\n".join(rows) + ("</data></atlas>" if top.startswith("<") else "\n")
    assert labels_of(text) == dict(enumerate(names, start=1))


@pytest.mark.parametrize("text", ["Area 1\nArea 2\n", "1 Area 1\n2 Area 2\n"])
def test_a_name_may_end_in_a_number(text):
    assert labels_of(text) == {1: "Area 1", 2: "Area 2"}


def test_commas_part_names_on_one_line_but_not_within_a_list():
    assert labels_of("Insula,Caudate,Putamen\n") == {1: "Insula", 2: "Caudate", 3: "Putamen"}
    assert labels_of("Insula, left\nInsula, right\n") == {1: "Insula, left", 2: "Insula, right"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 255 0 0\n2 0 255 0\n", "none of its columns holds names"),
        ("index,x,y,z\n1,3,4,5\n2,6,7,8\n", "none of its columns holds names"),
        ("index\tcolor\n1\t#ff0000\n2\t#00ff00\n", "none of its columns holds names"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a><label index="1">&b;</label></a>', "entities"),
        ("#N/A,A\n2,B\n3,C\n", "cannot read the row"),
        ("30 2 4 A\n10 2 4 B\n", "Add a header"),
        ("index,colour\n1,salmon\n2,olive\n", "none of its columns holds names"),
        ("<atlas><label>", "not valid XML"),
    ],
)
def test_what_holds_no_names_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        labels_of(text)


def test_a_list_must_fit_its_atlas():
    atlas = save("atlas.nii", np.array([[[2001, 2002, 4001]]], "i2"))
    Path("names.txt").write_text("A\nB\nC\n")
    with noted() as codes:
        assert read_atlas(atlas, "names.txt").names == {2001: "A", 2002: "B", 4001: "C"}
    assert codes == [Code.LABELS_MATCHED_BY_ORDER]
    Path("names.txt").write_text("My atlas\nA\nB\nC\n")
    with pytest.raises(InputError, match="4 names without numbers"):
        read_atlas(save("atlas.nii", np.array([[[1, 2, 3]]], "i2")), "names.txt")


def test_a_table_that_counts_from_zero_is_questioned():
    with noted() as codes:
        labels_of("0,Insula\n1,Caudate\n")
    assert codes == [Code.LABEL_ZERO_UNUSED]


def test_real_tables_agree_with_their_atlases(shared):
    folder = shared / "data/atlases"
    for path in sorted(folder.glob("schaefer_tian/*_label.txt")):
        cifti = nib.load(str(path).replace("_label.txt", ".dlabel.nii"))
        theirs = cifti.header.get_axis(0).label[0]
        assert read_labels(path) == {key: name for key, (name, _) in theirs.items() if key}
    for name in ("aal_ref.csv", "BN_Atlas_274_subregion_name_ref.csv"):
        theirs = pd.read_csv(folder / name, header=None, index_col=0)[1]
        assert read_labels(folder / name) == theirs.to_dict()
    circos = folder / "brant_circos_3mm_273.csv"
    assert read_labels(circos) == pd.read_csv(circos, index_col="index").label.to_dict()
    with pytest.raises(InputError, match="holds names"):
        read_labels(folder / "aal_nodes.csv")


@pytest.mark.parametrize(
    "header", [["PCC", "mPFC", "Amygdala"], ["pcc", "MPFC", "amygdala"], "321"]
)
def test_a_header_in_another_order_keeps_its_columns(header):
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=list(header))
    values.iloc[:, 1] += 3 * values.iloc[:, 0]
    values.to_csv("series.tsv", sep="\t", index=False)
    Path("labels.tsv").write_text("index\tname\n1\tAmygdala\n2\tmPFC\n3\tPCC\n")
    made = outputs(SeriesConnectivity, in_file="series.tsv", labels_file="labels.tsv", sources=[3])
    found = table(made.matrix_file)
    assert list(found) == ["PCC", "mPFC", "Amygdala"]
    np.testing.assert_allclose(found.iloc[0], values.corr().iloc[0], atol=1e-9)


def test_a_matrix_keeps_its_names_and_a_clash_is_refused():
    matrix = pd.DataFrame([[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]], list("CAB"), list("CAB"))
    matrix.sort_index().to_csv("matrix.csv")  # Its rows are in another order than its columns.
    Path("labels.txt").write_text("A\nB\nC\n")
    names, values = read_named_square("matrix.csv", "labels.txt")
    assert names == list("CAB")
    np.testing.assert_array_equal(values, matrix)
    Path("labels.txt").write_text("A\nB\nD\n")
    with pytest.raises(InputError, match="'A' in another place"):
        read_named_square("matrix.csv", "labels.txt")
