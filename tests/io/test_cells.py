"""The one table reader: files as people save them give the clean file's cells, or a reason."""

import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from brant_nipype import InputError, Settings
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.datasets.listing import read_list
from brant_nipype.io.arrays import read_array
from brant_nipype.io.atlases import name_centers
from brant_nipype.io.events import read_events
from brant_nipype.io.frame_tables import read_user_confounds
from brant_nipype.io.label_tables import read_labels
from brant_nipype.io.matrices import read_square
from brant_nipype.io.motion_files import read_motion
from brant_nipype.io.network_nodes import read_nodes
from brant_nipype.io.participants import SubjectTable, match_rows
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.subject_tables import read_subject_table
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import write_table
from brant_nipype.settings.designs import Matching
from brant_nipype.settings.regions import DrawROIsSettings
from brant_nipype.text import read_text

WORDS = {
    "gbk": ["患者", "对照", "左额叶 A"],
    "cp1252": ["contrôle", "Größe", "São João"],
    **{name: ["患者", "Größe", "a b"] for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")},
}
READERS = (
    read_rows,
    read_array,
    read_square,
    read_labels,
    read_nodes,
    read_subject_table,
    SubjectTable,
    lambda path: read_motion(path, None),
    lambda path: read_events(path, 100),
    lambda path: read_user_confounds(path, range(2), None).column("1"),
    lambda path: name_centers(DrawROIsSettings(coordinates_file=path)),
    lambda path: read_list(Path(path)),
    Settings.from_file,
)


def rows_of(text, name="table.txt"):
    Path(name).write_text(text, encoding="utf-8", newline="")
    return read_rows(name)


@settings(max_examples=150)
@given(
    encoding=st.sampled_from(list(WORDS)),
    sep=st.sampled_from("\t,; "),
    has_commas=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    top=st.sampled_from(["", "\n", "# a note, with; marks\n", "My study\n\n", "Date~2020\n\n"]),
    end=st.sampled_from(["", "\n\n", "~~\n"]),
    index=st.booleans(),
)
def test_a_table_in_any_dialect(encoding, sep, has_commas, newline, top, end, index):
    frame = pd.DataFrame(
        {"id": ["007", "08", "x"], "name": WORDS[encoding], "age": [-1.5, 2.25, 3]}
    )
    options = {"sep": sep, "decimal": ".,"[has_commas], "index": index and sep != " "}
    text = top.replace("~", sep) + frame.to_csv(**options) + end.replace("~", sep)
    Path("table.txt").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_rows("table.txt") == [list(frame), *frame.astype(str).to_numpy().tolist()]


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y" "z"\n"1" -1.5 2 1234.5\n"2" 3 4 5\n',  # R's write.table
        '"","x","y","z"\n"1",-1.5,2,1234.5\n"2",3,4,5\n',
        ",x,y,z\r\r\n0,-1.5,2,1234.5\r\r\n1,3,4,5\r\r\n",  # Python's csv on Windows
        "sep=|\nx|y|z\n-1.5|2|1234.5\n3|4|5",
        "x ; y ; z ;\n−1,5 ; 2 ; 1.234,5 ;\n\n3;4;5;\n;;;\n",
        'x,y,z\n-1.5,\uff12,"1,234.5"\n3,4,5\n',
        "x，y，z\n-1.5，2，1234.5\n3，4，5\n",
        "% saved by MATLAB\nx y z\n  -1.5\t 2 1234.5\n 3 4\t5\n",
        ",Results,,\n,,,\n,x,y,z\n,-1.5,2,1234.5\n,3,4,5\n",
    ],
)
def test_other_programs_habits(text):
    assert rows_of(text) == [list("xyz"), ["-1.5", "2", "1234.5"], list("345")]


def test_a_list_of_names_has_no_title():
    assert len(rows_of("PAT03\nNC a\nNC b\n")) == 3


def test_what_is_ambiguous_is_not_guessed():
    Path("events.tsv").write_text("onset\tduration\n1,250\t2\n")
    with pytest.raises(InputError, match="row 1"):
        read_events("events.tsv", 2000)
    with pytest.raises(InputError, match=r"1\.250 may be in thousands"):
        rows_of("onset;duration\n1.250;2,5\n")
    with pytest.raises(InputError, match="quote is not closed"):
        rows_of('id,note\n1,"tall\n2,short\n')


@pytest.mark.parametrize("cell", ["about 1.5", "#DIV/0!", "(1.5)", "1_5"])
def test_a_damaged_first_frame_is_no_header(cell):
    Path("series.csv").write_text(f"{cell},2.5,3.5\n1.5,2.5,3.5\n4.5,5.5,6.5\n")
    with pytest.raises(InputError, match="row 1"):
        read_array("series.csv")


def test_a_gap_in_the_first_frame_stays_a_gap():
    Path("series.csv").write_text(",2.5,3.5\n1.5,2.5,3.5\n4.5,5.5,6.5\n")
    assert np.isnan(read_array("series.csv")[1]).tolist()[0] == [True, False, False]
    Path("motion.csv").write_text(",".join(MOTION_COLUMNS).upper() + "\nn/a,0,0,0,0,0\n0,0,0,0,0,0")
    with pytest.raises(InputError, match="row 1 of column 'trans_x'"):
        read_motion("motion.csv", 2)


def test_a_workbook_gives_what_excel_shows():
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes"
    sheet = book.create_sheet("People")
    for row in (
        [None, "受试者"],
        [],
        [None, "ID", "Age", "Site"],
        [None, 7, 21.5, "北京"],
        [None, 12, "30"],
    ):
        sheet.append(row)
    sheet["B4"].number_format = sheet["B5"].number_format = "000"
    book.save("people.xlsx")
    expected = [["ID", "Age", "Site"], ["007", "21.5", "北京"], ["012", "30", ""]]
    assert read_rows("people.xlsx") == expected
    matrix = pd.DataFrame(np.corrcoef(np.eye(3, 5)), list("abc"), list("abc"))
    matrix.to_excel("matrix.xlsx")
    assert read_square("matrix.xlsx")[0] == list("abc")
    np.testing.assert_allclose(read_square("matrix.xlsx")[1], matrix)


def test_a_workbook_that_is_damaged_or_mostly_air_is_refused():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD9000"] = 1
    book.save("wide.xlsx")
    with zipfile.ZipFile("other.xlsx", "w") as archive:
        archive.writestr("a", "b")
    Path("old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99))
    for name, cause in {
        "wide.xlsx": "far outside",
        "other.xlsx": "no workbook",
        "old.xls": "xlsx",
    }.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_rows(name)


def test_identifiers_whose_zeros_excel_dropped_still_find_their_files():
    Path("people.csv").write_text("Participant ID,group\n7,a\n12,b\n")
    table = [SubjectTable("people.csv")]
    rows = match_rows(["sub-012_x.nii", "sub-007_x.nii"], table, Matching(), print)
    assert [row["group"] for row in rows] == ["b", "a"]
    with pytest.raises(InputError, match="fits two people"):
        match_rows(["sub-07_x.nii", "sub-007_x.nii"], table, Matching(), print)


@pytest.mark.parametrize("encoding", ["gbk", "utf-16", "utf-8-sig"])
def test_settings_and_folder_lists_from_notepad(encoding):
    Path("study.toml").write_bytes('[statistics]\r\nid_column = "编号"\r\n'.encode(encoding))
    assert Settings.from_file("study.toml").statistics.id_column == "编号"
    Path("数据/张三").mkdir(parents=True)
    Path("list.txt").write_bytes("数据/张三 \r\n\r\n".encode(encoding))
    assert read_list(Path("list.txt")) == [Path("数据/张三").absolute()]


def test_a_link_that_was_never_fetched_says_so():
    Path("events.tsv").symlink_to("../annex/key")
    with pytest.raises(InputError, match="fetch"):
        read_text("events.tsv")
    Path("bold.json").symlink_to("../annex/key")
    with pytest.raises(InputError, match="fetch"):
        read_sidecar("bold.nii.gz")


@given(st.lists(st.text("ab=+-@\"',; 数", min_size=1).filter(str.strip), min_size=2, max_size=4))
def test_our_own_text_is_no_formula_and_comes_back(names):
    names = [" ".join(name.lstrip("'").split()) or "a" for name in names]
    write_table("t.tsv", ["index", "name"], enumerate(names, start=1))
    assert not pd.read_csv("t.tsv", sep="\t").name.str.match("[-=+@]").any()
    assert list(read_labels("t.tsv").values()) == names


PIECES = [*'\t\t,,;; \n\n\n"#-~12xyz²名', "0.5", "1,5", "n/a", "inf", "1e999", "onset", "duration"]


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*PIECES, "participant_id", "sep=", "\0"]), max_size=40).map(
        lambda pieces: "".join(pieces).encode()
    )
    | st.binary(max_size=40)
)
def test_any_file_is_read_or_refused_by_name(content):
    Path("table.txt").write_bytes(content)
    messages = []
    for read in READERS:
        try:
            read("table.txt")
        except InputError as error:
            messages.append(str(error))
    assert all("table.txt" in message for message in messages)


@given(st.data())
def test_a_damaged_array_is_read_or_refused(data):
    file = io.BytesIO()
    np.save(file, np.eye(3))
    content = bytearray(file.getvalue())
    content[data.draw(st.integers(0, 80))] = data.draw(st.sampled_from(b"09(,'O-"))
    Path("a.npy").write_bytes(content)
    try:
        outcome = str(read_array("a.npy")[1].dtype)
    except InputError as error:
        outcome = str(error)[:5]
    assert outcome in ("float64", "a.npy")
