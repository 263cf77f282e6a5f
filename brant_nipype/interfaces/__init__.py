"""One Nipype interface for each step."""

import brant_nipype._nipype  # noqa: F401
from brant_nipype.interfaces.denoise import Denoise
from brant_nipype.interfaces.fc import DrawROIs, ROIConnectivity
from brant_nipype.interfaces.preprocess.anatomy import BiasCorrect, BrainExtract, Normalize, Segment
from brant_nipype.interfaces.preprocess.bold import DropVolumes, Realign, SliceTiming
from brant_nipype.interfaces.preprocess.standard_space import Coregister, ResampleBOLD, TissueMasks
from brant_nipype.interfaces.spon.edges import FCD, DegreeCentrality
from brant_nipype.interfaces.spon.local import ALFF, ReHo
from brant_nipype.interfaces.spon.unthresholded import EigenvectorCentrality, VoxelCorrelation
from brant_nipype.interfaces.utilities import Smooth

__all__ = [
    "ALFF",
    "FCD",
    "BiasCorrect",
    "BrainExtract",
    "Coregister",
    "DegreeCentrality",
    "Denoise",
    "DrawROIs",
    "DropVolumes",
    "EigenvectorCentrality",
    "Normalize",
    "ROIConnectivity",
    "ReHo",
    "Realign",
    "ResampleBOLD",
    "Segment",
    "SliceTiming",
    "Smooth",
    "TissueMasks",
    "VoxelCorrelation",
]
