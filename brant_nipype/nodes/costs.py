"""The cost of each step that is no measure. `benchmarks/estimates.py` checks all costs."""

from contextlib import suppress
from dataclasses import replace

from brant_nipype import interfaces as steps
from brant_nipype.cost_models import Cost, GroupCost
from brant_nipype.errors import InputError
from brant_nipype.interfaces.combination import (
    AverageRuns,
    ConcatenateRuns,
    IntersectMasks,
)
from brant_nipype.interfaces.common_ground import CommonMasks, MapsOnGround, ResliceMaps
from brant_nipype.interfaces.fc.states import ScanStates
from brant_nipype.interfaces.net.metrics import NetworkStep
from brant_nipype.interfaces.net.tables import StackTables
from brant_nipype.interfaces.preprocess.anatomy import CropHead
from brant_nipype.interfaces.preprocess.distortion import CheckDistortion
from brant_nipype.interfaces.preprocess.masks import LimitMask
from brant_nipype.interfaces.preprocess.surfaces import SurfaceMask, TissueSignals
from brant_nipype.interfaces.stat.joint import JointCorrection
from brant_nipype.interfaces.stat.means import MeanMap, MeanMatrix
from brant_nipype.interfaces.stat.measure_tests import MeasureTests
from brant_nipype.interfaces.stat.tables import DenoisingCost, WriteTable
from brant_nipype.measures import ICA_COST, MEASURES, NETWORK_COST
from brant_nipype.settings.components import GroupICASettings
from brant_nipype.settings.networks import NetworkMetricsSettings
from brant_nipype.settings.statistics import Inference

_GROUP = GroupCost("standard", 60, max_threads=16)
_TABLE = Cost("standard", 30, 0.1)
_SCENE, _CHART = Cost("standard", 40, 0.9), Cost("standard", 30, 0.5)

COSTS: dict[type, Cost] = {
    steps.ConvertDICOM: Cost("run", 60, 0.1, copies=2),
    steps.FindScans: Cost("run", 600, 0.1, copies=2),
    steps.MergeVolumes: Cost("run", 5, 0.05),
    steps.DropVolumes: Cost("run", 5, 0.05, surface_copies=2.2),
    steps.JoinHemispheres: Cost("run", 20, 0.1, copies=4),
    SurfaceMask: Cost("standard", 5, 0.2, surface_copies=1.1),
    TissueSignals: Cost("standard", 2, 0.05),
    steps.SliceTiming: Cost("run", 15, 0.05, copies=1.3, square_copies=24),
    steps.Realign: Cost("run", 90, 0.1, copies=2.2, max_threads=8),
    steps.PrepareFieldMap: Cost("run", 10, 0.3),
    steps.PEPOLAR: Cost("run", 40, 1.3),
    steps.Unwarp: Cost("run", 30, 0.5),
    CheckDistortion: Cost("head", 20, 0.5),
    steps.CombineEchoes: Cost("run", 90, 0.2, copies=2.2, max_threads=8),
    CropHead: Cost("t1w", 10, 0.3, copies=3.5),
    steps.BiasCorrect: Cost("t1w", 20, 0.3, copies=3.5),
    steps.BrainExtract: Cost("head", 40, 0.5, copies=5, max_threads=8),
    steps.Normalize: Cost("head", 40, 0.7, copies=3, max_threads=8),
    steps.Segment: Cost("head", 15, 0.3, copies=12),
    steps.Coregister: Cost("head", 30, 0.6, max_threads=4),
    steps.ResampleBOLD: Cost("run", 40, 0.2, copies=1.2, standard_copies=1.2, max_threads=8),
    steps.TissueMasks: Cost("head", 10, 0.4),
    steps.BrainMask: Cost("standard", 5, 0.3),
    LimitMask: Cost("standard", 2, 0.2),
    steps.HeadMotion: Cost("standard", 5, 0.1, surface_copies=1.1),
    steps.TSNR: Cost("standard", 5, 0.1, surface_copies=1.1),
    steps.CoverageMask: Cost("standard", 2, 0.1),
    steps.MotionSummary: Cost("standard", 10, 0.05),
    steps.GroupMask: Cost("standard", 60, 0.1),
    steps.GroupTSNR: Cost("standard", 60, 0.1),
    steps.SelectSubjects: Cost("standard", 2, 0.05),
    steps.Reslice: Cost("standard", 120, 0.7),
    steps.Denoise: Cost(
        "standard",
        40,
        0.2,
        masked_copies=2.3,
        square_copies=50,
        max_threads=4,
        values_per_thread=5e7,
    ),
    IntersectMasks: Cost("standard", 2, 0.1),
    AverageRuns: Cost("standard", 10, 0.2),
    ConcatenateRuns: Cost("standard", 20, 0.3, masked_copies=2.2),
    ResliceMaps: Cost("standard", 20, 0.2),
    CommonMasks: Cost("standard", 60, 0.1),
    MapsOnGround: Cost("standard", 10, 0.2),
    steps.Standardize: Cost("standard", 120, 0.15),
    steps.DrawROIs: Cost("standard", 2, 0.1),
    steps.MergeROIs: Cost("standard", 20, 0.4),
    steps.ExtractROIs: Cost("standard", 10, 0.3),
    steps.ROICoordinates: Cost("standard", 10, 0.4),
    steps.RandomParcellation: Cost("standard", 120, 2.2),  # For a brain at 1 mm.
    steps.FetchAtlas: Cost("standard", 120, 0.6),
    steps.ExtractValues: Cost("standard", 60, 0.3),
    steps.ExtractEdges: Cost("standard", 60, 0.7),
    steps.NetworkMetrics: NETWORK_COST,
    steps.NetworkConnectivity: MEASURES["RunNetworkConnectivity"].cost,
    steps.ThresholdEstimation: Cost("standard", 60, 0.6),
    steps.GroupTest: _GROUP,
    MeanMap: _TABLE,
    MeanMatrix: _TABLE,
    StackTables: _TABLE,
    ScanStates: Cost("standard", 30, 0.4),
    WriteTable: _TABLE,
    JointCorrection: _TABLE,
    DenoisingCost: _TABLE,
    steps.MetaAnalysis: _GROUP,
    steps.ComBat: _GROUP,
    steps.ICC: _GROUP,
    steps.MotionConnectivity: _GROUP,
    steps.MultipleComparisons: Cost("standard", 120, 1.0, max_threads=8),
    steps.SliceMap: Cost("standard", 15, 0.5),
    steps.SurfaceMap: _SCENE,
    steps.ROIMap: _SCENE,
    steps.NetworkView: _SCENE,
    steps.Circos: _CHART,
    steps.MatrixPlot: _CHART,
    steps.ThresholdPlot: _CHART,
    steps.GroupPlot: _CHART,
    steps.VisualCheck: Cost("standard", 600, 0.5),
    steps.AverageImages: Cost("standard", 20, 0.5),
    steps.ImageCalculator: Cost("standard", 20, 0.5),
    steps.ScaleVoxels: Cost("run", 10, 0.1, copies=4),
    steps.Deface: Cost("t1w", 60, 0.7, copies=8, max_threads=8),
    steps.WarpImages: Cost("standard", 20, 0.6),
    steps.EddyCorrect: Cost("run", 900, 0.5, copies=3, max_threads=8),
}


def declared_cost(step: type) -> Cost | None:
    """Return the cost of a step or its nearest base, from its measure or from the table above."""
    for base in step.__mro__:
        if base in COSTS:
            return COSTS[base]
        if base.__module__.startswith("brant_nipype.") and base.__name__ in MEASURES:
            return MEASURES[base.__name__].cost
    return None


def cost_of(interface: object) -> Cost:
    """Return a step's cost. One that declares none holds three copies of its input."""
    with suppress(InputError):  # The step will report it.
        if isinstance(interface, NetworkStep):
            return replace(NETWORK_COST, options=interface.options(NetworkMetricsSettings))
        if isinstance(interface, steps.GroupICA):
            return replace(ICA_COST, options=interface.options(GroupICASettings))
        if isinstance(interface, steps.GroupTest | MeasureTests):
            return replace(_GROUP, options=interface.options(Inference))
    return declared_cost(type(interface)) or Cost(copies=3)
