"""Connectivity within and between networks, segregation, and modules that are given."""

from itertools import combinations
from pathlib import Path

import bct
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from tiny import A_AGAINST_B, QUIET, go, one, put, write_people, write_run

from brant_nipype import InputError, Settings
from brant_nipype.interfaces import (
    FetchAtlas,
    GroupTest,
    MatrixPlot,
    NetworkConnectivity,
    NetworkMetrics,
)
from brant_nipype.io.region_networks import network_centers
from brant_nipype.notes import Code
from brant_nipype.workflows import init_postprocessing_wf
from graphs import modular_series
from helpers import outputs, save, sidecar, table
from simulated import GRID, standard_head, standard_run

NAMES = [f"area {letter}" for letter in "abcdefghijkl"]
NETWORKS = ["Default mode", "Motor", "Visual", "Limbic"] * 3
R = np.corrcoef(modular_series(n_nodes=12, n_frames=30).T)


def write_matrix(matrix=R, path="r.tsv"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(matrix, columns=NAMES).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def write_networks(networks=NETWORKS):
    pd.DataFrame({"name": NAMES, "network": networks}).to_csv("networks.csv", index=False)
    return "networks.csv"


def by_loops(matrix, networks, only=None):
    """The values of the edges within and between networks, or those that touch one network."""
    within, between = [], []
    for a, b in combinations(range(len(matrix)), 2):
        ends = {networks[a], networks[b]}
        if np.isfinite(matrix[a, b]) and "n/a" not in ends and only in (None, *ends):
            (within if len(ends) == 1 else between).append(matrix[a, b])
    return np.array(within), np.array(between)


def summary(within, between, floor=0):
    inner, outer = (np.maximum(values, floor).mean() for values in (within, between))
    return within.mean(), between.mean(), (inner - outer) / inner


@pytest.mark.parametrize(("negative_edges", "floor"), [("zero", 0), ("keep", -np.inf)])
def test_against_loops_over_the_edges(negative_edges, floor):
    matrix, networks = R.copy(), [*NETWORKS[:10], "n/a", "Alone"]
    matrix[1] = matrix[:, 1] = np.nan
    assert (matrix < 0).any()
    made = outputs(
        NetworkConnectivity,
        matrix_file=write_matrix(matrix),
        networks_file=write_networks(networks),
        negative_edges=negative_edges,
    )
    z, columns = np.arctanh(matrix - np.eye(12)), ["within", "between", "segregation"]
    whole, systems = table(made.segregation_file), table(made.systems_file).set_index("network")
    np.testing.assert_allclose(whole[columns].iloc[0], summary(*by_loops(z, networks), floor))
    for name in NETWORKS[:4]:
        expected = summary(*by_loops(z, networks, name), floor)
        np.testing.assert_allclose(systems.loc[name, columns], expected)
    assert list(systems.n_nodes) == [3, 2, 2, 2, 1]
    assert list(systems.loc["Alone", columns].isna()) == [True, False, True]
    pairs = table(made.pairs_file).set_index(["network", "other_network"]).connectivity
    assert pairs["Default mode", "Visual"] == pytest.approx(z[np.ix_([0, 4, 8], [2, 6])].mean())
    np.testing.assert_allclose(np.diag(table(made.means_file)), systems.within)
    codes = {Code.NETWORK_TOO_SMALL, Code.REGIONS_WITHOUT_NETWORK}
    assert set(sidecar(made.pairs_file)["NoteCodes"]) == codes


@pytest.mark.parametrize(
    ("name", "diagonal", "scale", "options", "is_transformed"),
    [
        ("m.tsv", 1, 1, {}, True),
        ("m.tsv", 0, 1, {}, False),
        ("m.tsv", 0, 1, {"fisher_z": True}, True),
        ("m.tsv", 1, 1, {"fisher_z": False}, False),
        ("m.tsv", 1, 9, {}, False),
        ("stat-pearson_relmat.tsv", 0, 1, {}, True),
        ("stat-pearsonz_relmat.tsv", np.inf, 1, {}, False),
    ],
)
def test_only_correlations_become_fisher_z(name, diagonal, scale, options, is_transformed):
    matrix = scale * (R - np.eye(12))
    within = by_loops(np.arctanh(matrix) if is_transformed else matrix, NETWORKS)[0]
    np.fill_diagonal(matrix, diagonal)
    inputs = {"matrix_file": write_matrix(matrix, name), "networks_file": write_networks()}
    made = outputs(NetworkConnectivity, **inputs, **options)
    assert table(made.segregation_file).within[0] == pytest.approx(within.mean())


def test_segregation_is_missing_if_nothing_within_is_positive():
    inputs = {"matrix_file": write_matrix(-np.abs(R)), "networks_file": write_networks()}
    made = outputs(NetworkConnectivity, **inputs)
    assert table(made.segregation_file).segregation.isna().all()


NUMBERS = [1, 2, 3, 4] * 3
BACKWARDS = list(zip(NAMES, NETWORKS, strict=True))[::-1]
FILES = {
    "column.txt": "\n".join(map(str, NUMBERS)),
    "from_zero.txt": "\n".join(f"{n - 1:e}" for n in NUMBERS),
    "row.csv": ",".join(map(str, NUMBERS)),
    "words.txt": "\n".join(NETWORKS),
    "headed.txt": "\n".join(["Network", *NETWORKS]),
    "backwards.csv": "\n".join(f"{name},{network}" for name, network in BACKWARDS),
    "more.tsv": "Module\tROI\nx\tother\n" + "\n".join(f"{b}\t{a.upper()}" for a, b in BACKWARDS),
    "by_index.csv": "index,module\n"
    + "\n".join(f"{2 * n + 2},{n % 4 + 1}" for n in (7, *range(7), *range(8, 12))),
    "brainnet.node": "\n".join(f"{n} 0 0 {m} 1 -" for n, m in enumerate(NUMBERS)),
    "vector.mat": "",
}


@pytest.mark.parametrize("name", FILES)
def test_the_ways_to_write_networks(name):
    if name.endswith(".mat"):
        savemat(name, {"Ci": np.array(NUMBERS, dtype=float)})
    else:
        put(name, FILES[name] + "\n")
    made = outputs(NetworkConnectivity, matrix_file=write_matrix(), networks_file=name)
    expected = summary(*by_loops(np.arctanh(R - np.eye(12)), NETWORKS))[2]
    assert table(made.segregation_file).segregation[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "networks of its regions are not known"),
        ("1\n1\n2\n", "lists 3 regions, but the matrix has 12"),
        ("a\n" * 12, "12 regions are in 1 networks"),
        (FILES["backwards.csv"].replace("area c", "typo"), "in another place"),
        ("name,size,colour\na,1,red\nb,2,blue\n", "no column 'network'"),
    ],
)
def test_networks_that_do_not_fit_are_refused(text, message):
    put("networks.csv", text or "")
    inputs = {"networks_file": "networks.csv"} if text else {}
    with pytest.raises(InputError, match=message):
        outputs(NetworkConnectivity, matrix_file=write_matrix(), **inputs)


def test_the_group_takes_four_networks_with_four_columns_for_a_table():
    files, networks = [], write_networks()
    for n in range(3):
        path = write_matrix(np.corrcoef(modular_series(n, 12).T), f"sub-{n}.tsv")
        files += [
            outputs(NetworkConnectivity, matrix_file=path, networks_file=networks).systems_file
        ]
    results = table(outputs(GroupTest, in_files=files, n_permutations=0).results_file)
    assert list(results.network) == NETWORKS
    assert list(results.measure.unique()) == ["within", "between", "segregation"]


@pytest.mark.parametrize("weighted", [False, True])
def test_given_modules_agree_with_bct(weighted):
    matrix, networks = R.copy(), ["n/a", *NETWORKS[1:]]
    matrix[5] = matrix[:, 5] = np.nan
    options = {"intensity": 0.2, "backbone": False, "n_nulls": 0, "metrics": ["modularity"]}
    made = outputs(
        NetworkMetrics,
        matrix_file=write_matrix(matrix),
        modules_file=write_networks(networks),
        weighted=weighted,
        **options,
    )
    nodal, kept = table(made.nodal_file), [n for n in range(12) if n not in (0, 5)]
    weights = np.abs(R - np.eye(12))[np.ix_(kept, kept)]
    weights, labels = (weights if weighted else 1.0) * (weights >= 0.2), np.array(NUMBERS)[kept]
    np.testing.assert_allclose(nodal.participation[kept], bct.participation_coef(weights, labels))
    with np.errstate(invalid="ignore"):  # In a module of two, BCT divides rounding errors.
        expected = bct.module_degree_zscore(weights, labels) * (labels > 2)
    np.testing.assert_allclose(nodal.within_module_degree[kept], expected, atol=1e-9)
    assert nodal.participation[[0, 5]].isna().all()
    assert list(nodal.module.fillna("n/a")) == networks
    whole = table(made.global_file).iloc[0]
    assert whole.modularity == pytest.approx(bct.modularity_und(weights, kci=labels)[1])
    assert whole.n_modules == 4


@pytest.mark.parametrize(
    "options",
    [
        {"modules_file": "m.txt", "modules": "louvain"},
        {"modules": "networks", "metrics": ["degree"]},
        {"modules": "networks", "null_metrics": ["modularity"]},
    ],
)
def test_given_modules_that_could_not_be_used_are_refused(options):
    with pytest.raises(InputError, match="modul"):
        Settings(network_metrics=options)


@pytest.mark.slow
def test_a_planted_difference_is_recovered_from_a_simulated_cohort():
    """Group b's default network is less coherent, and more tied to the frontoparietal one."""
    centers, networks = (np.array(values) for values in network_centers())
    kept = np.isin(networks, ("DefaultMode", "FrontoParietal", "Visual", "Auditory"))
    centers, networks = centers[kept][::2], networks[kept][::2]
    names = [f"r{n}" for n in range(len(centers))]
    regions = pd.DataFrame(centers + 0.5, columns=list("xyz")).assign(name=names)
    regions.to_csv("regions.csv", index=False)
    write_people(16)
    for n in range(16):
        random = np.random.default_rng(n)
        signals = dict(zip(sorted(set(networks)), random.normal(size=(4, 120)), strict=True))
        if n % 2:
            signals["DefaultMode"] = 0.5 * signals["DefaultMode"] + 0.3 * signals["FrontoParietal"]
        series = np.array([signals[k] for k in networks]).T + random.normal(size=(120, len(names)))
        series[:, n] = 0  # Everyone lacks another region.
        text = pd.DataFrame(series, columns=names).to_csv(sep="\t", index=False)
        put(f"in/sub-{n:02}_seg-a_timeseries.tsv", text)
    settings = {
        "measures": ["network_connectivity"],
        "run_files": {"labels_file": "regions.csv"},
        "contrasts": A_AGAINST_B,
        "statistics": {"n_permutations": 500},
    }
    assert go(settings, level="all").ok

    def surviving(kind):
        rows = table(one(f"group/statistics/g/*net-{kind}/results.tsv")).query("p_fwe <= 0.01")
        keys = rows.filter(["measure", "network", "other_network"]).to_numpy()
        return dict(zip(map(" ".join, keys), np.sign(rows.stat), strict=True))

    assert surviving("pairs") == {
        "connectivity DefaultMode DefaultMode": 1,
        "connectivity FrontoParietal DefaultMode": -1,
    }
    assert [surviving("segregation")[name] for name in ("within", "segregation")] == [1, 1]
    assert surviving("systems")["segregation DefaultMode"] == 1
    page = Path("out/index.html").read_text()
    for text in ("Chan MY", "nearest labelled centre of Seitzman", "for each pair of networks"):
        assert text in page
    mean = one("group/*stat-pearsonz*_relmat*")
    assert list(table(mean)) == names
    order = sidecar(outputs(MatrixPlot, matrix_file=mean, formats="png").png_file)["NodeOrder"]
    drawn = [networks[names.index(name)] for name in order]
    assert drawn == sorted(drawn, key=["Visual", "Auditory", "FrontoParietal", "DefaultMode"].index)


@pytest.mark.slow
def test_a_sessions_runs_are_averaged_first_and_modules_may_be_the_networks():
    for run in (1, 2):
        write_run(f"sub-01_task-rest_run-{run}", step=7.0, n_frames=20)
    settings = QUIET | {
        "measures": ["network_connectivity", "network_metrics"],
        "skip": ["quality", "denoise"],
        "atlases": [{"name": "aal116", "regions": "1:90"}],
        "network_metrics": {"modules": "networks", "sparsity": 0.2, "n_nulls": 0},
    }
    assert go(settings).ok
    start = "sub-01/func/sub-01_task-rest_space-*"
    alone = outputs(NetworkConnectivity, matrix_file=one(f"{start}stat-pearson_relmat*"))
    pd.testing.assert_frame_equal(table(one(f"{start}net-systems*")), table(alone.systems_file))
    networks = table(outputs(FetchAtlas, name="aal116").labels_file).network[:90]
    assert list(table(one(f"{start}net-nodal_*")).module) == list(networks)
    put("networks.txt", "1\n1\n2\n")
    with pytest.raises(InputError, match="lists 3 regions, but the matrix has 90"):
        go(settings | {"network_connectivity": {"networks_file": "networks.txt"}})


def test_a_study_of_matrices_needs_networks_and_then_measures_no_graphs():
    write_matrix(path="in/sub-01_relmat.tsv")
    settings = QUIET | {"measures": ["network_connectivity"]}
    with pytest.raises(InputError, match="Set networks_file"):
        go(settings)
    assert go(settings | {"run_files": {"labels_file": write_networks()}}).ok
    expected = summary(*by_loops(np.arctanh(R - np.eye(12)), NETWORKS))[2]
    assert table(one("**/*net-segregation*")).segregation[0] == pytest.approx(expected)
    assert not list(Path("out").glob("**/*net-global*"))


@pytest.mark.slow
def test_in_the_postprocessing_workflow(tmp_path):
    wf = init_postprocessing_wf(Settings(measures=["network_connectivity"]))
    wf.base_dir = str(tmp_path)
    wf.inputs.inputnode.denoised_file = save("run.nii", standard_run(), GRID.affine)
    wf.inputs.inputnode.mask_file = save("mask.nii", standard_head()[1], GRID.affine)
    (node,) = (node for node in wf.run() if node.name == "network_connectivity")
    systems = table(node.result.outputs.systems_file).set_index("network")
    assert systems.within["Visual"] > systems.between["Visual"]
