"""One Nipype interface for each step."""

import brant_nipype._nipype  # noqa: F401
from brant_nipype.interfaces.denoise.step import Denoise
from brant_nipype.interfaces.diffusion.correction import EddyCorrect
from brant_nipype.interfaces.diffusion.models import FitODF, FitTensor
from brant_nipype.interfaces.diffusion.tracts import StructuralMatrix, Track
from brant_nipype.interfaces.fc.components import DualRegression, GroupICA
from brant_nipype.interfaces.fc.matrices import ROIConnectivity, SeriesConnectivity
from brant_nipype.interfaces.fc.rois import (
    DrawROIs,
    ExtractROIs,
    FetchAtlas,
    MergeROIs,
    RandomParcellation,
    ROICoordinates,
)
from brant_nipype.interfaces.fc.seeds import SeedConnectivity
from brant_nipype.interfaces.fc.states import DynamicStates
from brant_nipype.interfaces.fc.values import ExtractEdges, ExtractValues
from brant_nipype.interfaces.morphometry import Morphometry
from brant_nipype.interfaces.net.metrics import NetworkMetrics
from brant_nipype.interfaces.net.segregation import NetworkConnectivity
from brant_nipype.interfaces.net.thresholds import ThresholdEstimation
from brant_nipype.interfaces.preprocess.anatomy import BiasCorrect, BrainExtract, Segment
from brant_nipype.interfaces.preprocess.bold import Realign, SliceTiming
from brant_nipype.interfaces.preprocess.distortion import PEPOLAR, PrepareFieldMap, Unwarp
from brant_nipype.interfaces.preprocess.echoes import CombineEchoes
from brant_nipype.interfaces.preprocess.inputs import ConvertDICOM, FindScans
from brant_nipype.interfaces.preprocess.masks import BrainMask, TissueMasks
from brant_nipype.interfaces.preprocess.registration import Coregister, Normalize
from brant_nipype.interfaces.preprocess.resampling import ResampleBOLD
from brant_nipype.interfaces.preprocess.surfaces import JoinHemispheres
from brant_nipype.interfaces.preprocess.volumes import DropVolumes, MergeVolumes
from brant_nipype.interfaces.preprocess.warping import WarpImages
from brant_nipype.interfaces.quality.group import (
    GroupMask,
    GroupTSNR,
    MotionSummary,
    SelectSubjects,
)
from brant_nipype.interfaces.quality.run import TSNR, CoverageMask, HeadMotion
from brant_nipype.interfaces.spon.alff import ALFF, Amplitude, PerAF
from brant_nipype.interfaces.spon.fcd import FCD, DegreeCentrality
from brant_nipype.interfaces.spon.reho import ReHo
from brant_nipype.interfaces.spon.standardize import Standardize
from brant_nipype.interfaces.spon.vmhc import VMHC
from brant_nipype.interfaces.spon.voxel_correlation import EigenvectorCentrality, VoxelCorrelation
from brant_nipype.interfaces.stat.correction import MultipleComparisons
from brant_nipype.interfaces.stat.group_test import GroupTest
from brant_nipype.interfaces.stat.meta_analysis import MetaAnalysis
from brant_nipype.interfaces.stat.motion import MotionConnectivity
from brant_nipype.interfaces.stat.sites import ICC, ComBat
from brant_nipype.interfaces.task import FirstLevel
from brant_nipype.interfaces.utilities.arithmetic import AverageImages, ImageCalculator, ScaleVoxels
from brant_nipype.interfaces.utilities.defacing import Deface
from brant_nipype.interfaces.utilities.resampling import Reslice, Smooth
from brant_nipype.interfaces.view.check import VisualCheck
from brant_nipype.interfaces.view.groups import GroupPlot, ThresholdPlot
from brant_nipype.interfaces.view.maps import SliceMap, SurfaceMap
from brant_nipype.interfaces.view.networks import Circos, MatrixPlot, NetworkView
from brant_nipype.interfaces.view.regions import ROIMap

__all__ = [
    "ALFF",
    "FCD",
    "ICC",
    "PEPOLAR",
    "TSNR",
    "VMHC",
    "Amplitude",
    "AverageImages",
    "BiasCorrect",
    "BrainExtract",
    "BrainMask",
    "Circos",
    "ComBat",
    "CombineEchoes",
    "ConvertDICOM",
    "Coregister",
    "CoverageMask",
    "Deface",
    "DegreeCentrality",
    "Denoise",
    "DrawROIs",
    "DropVolumes",
    "DualRegression",
    "DynamicStates",
    "EddyCorrect",
    "EigenvectorCentrality",
    "ExtractEdges",
    "ExtractROIs",
    "ExtractValues",
    "FetchAtlas",
    "FindScans",
    "FirstLevel",
    "FitODF",
    "FitTensor",
    "GroupICA",
    "GroupMask",
    "GroupPlot",
    "GroupTSNR",
    "GroupTest",
    "HeadMotion",
    "ImageCalculator",
    "JoinHemispheres",
    "MatrixPlot",
    "MergeROIs",
    "MergeVolumes",
    "MetaAnalysis",
    "Morphometry",
    "MotionConnectivity",
    "MotionSummary",
    "MultipleComparisons",
    "NetworkConnectivity",
    "NetworkMetrics",
    "NetworkView",
    "Normalize",
    "PerAF",
    "PrepareFieldMap",
    "ROIConnectivity",
    "ROICoordinates",
    "ROIMap",
    "RandomParcellation",
    "ReHo",
    "Realign",
    "ResampleBOLD",
    "Reslice",
    "ScaleVoxels",
    "SeedConnectivity",
    "Segment",
    "SelectSubjects",
    "SeriesConnectivity",
    "SliceMap",
    "SliceTiming",
    "Smooth",
    "Standardize",
    "StructuralMatrix",
    "SurfaceMap",
    "ThresholdEstimation",
    "ThresholdPlot",
    "TissueMasks",
    "Track",
    "Unwarp",
    "VisualCheck",
    "VoxelCorrelation",
    "WarpImages",
]
