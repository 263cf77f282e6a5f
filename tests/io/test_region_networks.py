"""The network, hemisphere and centre of regions."""

from pathlib import Path

import numpy as np
import pytest

from brant_nipype.io.atlases import describe_labels
from brant_nipype.io.label_tables import read_label_table
from brant_nipype.io.region_networks import describe_regions, nearest_networks, network_centers
from brant_nipype.notes import Code
from helpers import noted
from simulated import GRID


def test_landmarks_get_their_known_networks():
    landmarks = {
        "DefaultMode": (0, -52, 26),
        "Visual": (8, -82, 6),
        "SomatomotorDorsal": (-38, -24, 58),
        "Auditory": (58, -18, 8),
        "": (np.nan, 0, 0),
    }
    assert nearest_networks(np.array(list(landmarks.values()))) == list(landmarks)
    points, networks = network_centers()
    assert (points.shape, len(set(networks))) == ((285, 3), 13)


@pytest.mark.parametrize(
    ("name", "network", "side"),
    [
        ("7Networks_LH_Default_PFC_3", "Default", "L"),
        ("17Networks_RH_DefaultA_pCunPCC_1", "DefaultA", "R"),
        ("RH_SomMot_12", "SomMot", "R"),
        ("L_CinguloOperc_4", "CinguloOperc", "L"),
        ("R_None_7", "", "R"),
        ("LH_Putamen_1", "", "L"),
        ("Left Limbic Lobe", "", "L"),
        ("A8m_r", "", "R"),
        ("Vermis_3", "", "M"),
        ("Rolandic", "", ""),
    ],
)
def test_what_a_name_says(name, network, side):
    info = describe_regions([name])
    assert (info.networks, info.hemispheres) == ([network], [side])


def test_a_centre_says_nothing_outside_mni_space():
    centers = np.array([(8.0, -82, 6), (-38, -24, 58)])
    assert describe_regions("ab", centers).record() == {"RegionCenters": centers.tolist()}
    info = describe_regions("ab", centers, is_mni=True)
    assert (info.networks, info.hemispheres) == (["Visual", "SomatomotorDorsal"], ["R", "L"])


def test_a_table_comes_before_names_and_centres():
    Path("labels.csv").write_text(
        "Network,ROI,Hemi,Name\nNone,2,right,LH_Vis_2\nMine,1,left,LH_Vis_1\n"
    )
    columns = read_label_table("labels.csv").cells([1, 2])
    info = describe_regions(["LH_Vis_1", "LH_Vis_2"], np.zeros((2, 3)), True, columns)
    assert (info.networks, info.hemispheres, info.source) == (["Mine", ""], ["L", "R"], "atlas")


def test_a_mirrored_atlas_is_noticed():
    with noted() as codes:
        describe_regions(["a_L", "a_R"], np.array([(40.0, 0, 0), (-40, 0, 0)]), True)
    assert codes == [Code.HEMISPHERES_SWAPPED]


def test_a_region_in_both_hemispheres_has_the_network_of_its_parts():
    points = GRID.points()
    points[..., 0] = np.abs(points[..., 0])
    labels = (np.linalg.norm(points - (58, -18, 8), axis=-1) < 10).astype(int)
    info = describe_labels(labels, GRID, {1: "Heschl"}, is_mni=True)
    assert (info.networks, info.hemispheres) == (["Auditory"], ["M"])


def test_the_indices_of_voxels_are_not_taken_for_mni_coordinates():
    centers = network_centers()[0]
    for points, source in ((centers, "seitzman"), ((centers + 126) / 2, "")):
        columns = dict(zip("xyz", points.T.astype(str), strict=True))
        assert describe_regions([""] * len(points), None, True, columns).source == source
