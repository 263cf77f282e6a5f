"""Region series whose rows are regions, or whose columns are not all regions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from brant_nipype import InputError
from brant_nipype.core.regions.time_axis import find_time_axis
from brant_nipype.interfaces import SeriesConnectivity
from brant_nipype.io.region_series import read_region_series
from brant_nipype.notes import Code
from helpers import noted, outputs, sidecar, table

NAMES = ["PCC", "mPFC", "Insula", "Caudate", "V1"]
WHITE = np.random.default_rng(0).normal(size=(40, 5))


def read(path, *more):
    with noted() as codes:
        names, values, _ = read_region_series(path, *more)
    return list(names.values()), values, codes


@given(
    n_frames=st.integers(100, 300),
    n_regions=st.integers(10, 300),
    memory=st.floats(0.6, 0.95),
    seed=st.integers(0, 99),
)
def test_time_is_the_axis_that_is_autocorrelated(n_frames, n_regions, memory, seed):
    rng = np.random.default_rng(seed)
    series = lfilter([1], [1, -memory], rng.normal(size=(n_frames, n_regions + 1)), axis=0)
    series = series[:, 1:] + series[:, :1] + rng.uniform(500, 900, n_regions)
    assert (find_time_axis(series), find_time_axis(series.T)) == (0, 1)


@given(size=st.integers(2, 30), share=st.floats(0.3, 0.9), seed=st.integers(0, 99))
def test_regions_sorted_by_network_are_not_taken_for_time(size, share, seed):
    rng = np.random.default_rng(seed)
    networks = rng.normal(size=(150, 120))[:, np.arange(120) // size]
    series = share**0.5 * networks + (1 - share) ** 0.5 * rng.normal(size=(150, 120))
    assert find_time_axis(series) is None


def test_every_real_series_is_told_from_its_transpose(shared):
    paths = sorted((shared / "data/abide_cc200").glob("*.1D"))
    assert len(paths) == 120
    for path in paths[::4]:
        series = np.loadtxt(path)
        assert (find_time_axis(series), find_time_axis(series.T)) == (0, 1), path
    np.savetxt("rows.txt", series.T)
    (names, values, codes), turned = read(path), read("rows.txt")
    assert (codes, turned[2]) == ([], [Code.REGIONS_IN_ROWS])
    np.testing.assert_array_equal(np.nan_to_num(values), series)
    np.testing.assert_array_equal(turned[1], values)
    assert names == turned[0]


@pytest.mark.parametrize(
    "options",
    [
        {"header": False},
        {},
        {"index_label": "region"},
        {"index_label": "index"},
        {"header": [f"V{n}" for n in range(1, 41)]},
        {"header": [f"{0.72 * n:.2f}" for n in range(40)], "index_label": "roi"},
    ],
)
def test_names_in_the_first_column_are_regions(options):
    pd.DataFrame(WHITE.T, NAMES).to_csv("rows.csv", **options)
    names, values, codes = read("rows.csv")
    assert (names, codes) == (NAMES, [Code.REGIONS_IN_ROWS])
    np.testing.assert_array_equal(values, WHITE)


def test_the_number_of_labels_tells_and_so_does_the_setting():
    np.savetxt("rows.txt", np.c_[1:6, WHITE.T])
    Path("names.txt").write_text("\n".join(NAMES))
    for more, expected in ((["names.txt"], [Code.REGIONS_IN_ROWS]), ([None, "rows"], [])):
        _, values, codes = read("rows.txt", *more)
        assert codes == expected
        np.testing.assert_array_equal(values, WHITE)


def test_names_against_autocorrelation_give_a_warning():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(90, 30)), axis=0)
    pd.DataFrame(series, [f"scan{n}.nii" for n in range(90)]).to_csv("series.csv")
    _, values, codes = read("series.csv")
    assert codes == [Code.SERIES_AXES_UNCERTAIN]
    np.testing.assert_array_equal(values, series)


def test_a_step_says_when_it_cannot_tell():
    np.savetxt("rows.txt", WHITE.T)
    doubtful = outputs(SeriesConnectivity, in_file="rows.txt").matrix_file
    assert sidecar(doubtful)["NoteCodes"] == [Code.SERIES_AXES_UNCERTAIN]
    for regions_in, values in (("rows", WHITE.T), ("columns", WHITE)):
        made = outputs(SeriesConnectivity, in_file="rows.txt", regions_in=regions_in).matrix_file
        assert sidecar(made)["Notes"] == []
        np.testing.assert_allclose(table(made), np.corrcoef(values), atol=1e-9)


BOOKKEEPING = {
    "Time (s)": 0.72 * np.arange(40),
    "stamp": np.delete(2.0 * np.arange(44), [3, 4, 20, 31]),
    "frame": np.arange(40) % 20,
    "framewise_displacement": np.abs(WHITE[::-1, 0]),
    "flag": np.arange(40) % 7 // 6,
    "subject": ["sub-01"] * 40,
    "run": [1] * 40,
}


@given(st.dictionaries(st.sampled_from(list(BOOKKEEPING)), st.integers(0, 5), min_size=1))
def test_bookkeeping_columns_are_no_regions(places):
    frame = pd.DataFrame(WHITE, columns=NAMES)
    for name, place in places.items():
        frame.insert(place, name, BOOKKEEPING[name])
    frame.to_csv("series.csv", index=False)
    names, values, codes = read("series.csv")
    assert (names, codes) == (NAMES, [Code.COLUMNS_NOT_REGIONS])
    np.testing.assert_array_equal(values, WHITE)


def test_a_column_of_times_needs_no_heading_and_a_label_keeps_a_region():
    rows = np.c_[BOOKKEEPING["Time (s)"], WHITE]
    np.savetxt("series.txt", np.insert(rows, 7, np.nan, axis=0))
    np.testing.assert_array_equal(read("series.txt")[1], WHITE)
    areas = ["FA", "FB", "FC", "FD", "FE"]  # Von Economo's.
    pd.DataFrame(WHITE, columns=areas).to_csv("series.csv", index=False)
    Path("names.txt").write_text("\n".join(areas))
    assert read("series.csv", "names.txt")[0] == areas


@pytest.mark.parametrize("is_cut", [False, True])
def test_outliers_are_left_out_whether_or_not_they_were_cut(is_cut):
    keep = np.arange(40) % 9 > 0
    np.savetxt("series.txt", WHITE[keep] if is_cut else WHITE)
    np.savetxt("outliers.tsv", ~keep, "%d", header="framewise_displacement", comments="")
    _, values, timeline = read_region_series("series.txt", outliers_file="outliers.tsv")
    np.testing.assert_array_equal(values, WHITE[keep])
    np.testing.assert_array_equal(timeline.keep, keep)
    np.savetxt("series.txt", WHITE[:20])
    with pytest.raises(InputError, match="this run's table"):
        read_region_series("series.txt", outliers_file="outliers.tsv")
