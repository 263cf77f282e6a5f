"""The network, hemisphere and centre of regions."""

import numpy as np

from brant_nipype.io.region_networks import nearest_networks, network_centers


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
