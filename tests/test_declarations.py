"""Each measure is declared once, and completely."""

from typing import get_args

import nibabel as nib
import numpy as np
import pytest

from brant_nipype import Settings, interfaces
from brant_nipype.interfaces.base.masked import MapStep
from brant_nipype.measures import MAIN_STEPS, MEASURES
from brant_nipype.nodes.costs import COSTS, cost_of
from brant_nipype.plotting.labels import value_label
from brant_nipype.plotting.reports.methods.subject import SENTENCES
from brant_nipype.settings.connectivity import Kind
from brant_nipype.settings.study import Measure
from brant_nipype.workflows.denoising import FOR_POSTPROCESSING
from helpers import CLEAN, MASK, load, outputs, save, sidecar
from revisions import all_steps

STEPS = all_steps()
AFFINE = nib.as_closest_canonical(nib.load(MASK)).affine
EVERY_OUTPUT = {
    "FCD": {"absolute": True, "device": "blas"},
    "DegreeCentrality": {"device": "blas"},
    "ROIConnectivity": {"kind": get_args(Kind), "window_length": 30, "window_step": 30},
    "SeedConnectivity": {"kind": get_args(Kind), "window_length": 30, "window_step": 30},
}


def test_every_measure_of_the_settings_and_every_step_that_makes_maps_is_declared():
    assert set(MAIN_STEPS) == set(get_args(Measure))
    assert {name for name, step in STEPS.items() if issubclass(step, MapStep)} <= set(MEASURES)


@pytest.mark.parametrize("step", MEASURES)
def test_a_declaration_fits_its_step(step):
    declared, interface = MEASURES[step], STEPS[step]()
    assert set(declared.ports) <= set(interface.output_spec().trait_names())
    assert set(declared.more_inputs) <= set(interface.inputs.trait_names())
    if declared.is_postprocessing:
        assert {declared.series, *declared.more_inputs} <= set(FOR_POSTPROCESSING)
        assert declared.name in Settings.model_fields
    assert declared.reach or not isinstance(interface, MapStep)
    assert (cost_of(interface), type(interface) in COSTS) == (declared.cost, False)
    facts = interface.inputs.get_traitsfree() | {"seg": "mine", "what": "maps"}
    assert SENTENCES[step](facts).endswith(".")


@pytest.mark.parametrize(
    "step", [s for s, measure in MEASURES.items() if measure.is_postprocessing]
)
def test_every_map_and_matrix_that_a_measure_makes_has_a_label(step):
    interface, inputs = getattr(interfaces, step), dict(EVERY_OUTPUT.get(step, {}))
    if "Connectivity" in step:
        mask = load(MASK)
        halves = mask * (1 + (np.indices(mask.shape)[0] > mask.shape[0] / 2))
        inputs["atlas_file"] = save("atlas.nii", halves.astype("i2"), AFFINE)
    if step == "DualRegression":
        inputs["components_file"] = save("maps.nii", load(CLEAN)[..., :2], AFFINE)
    if step == "PerAF":
        inputs["mean_file"] = save("mean.nii", 1e4 * load(MASK), AFFINE)
    made = outputs(interface, in_file=CLEAN, mask_file=MASK, **inputs)
    files = made.matrices if step == "ROIConnectivity" else made.maps
    assert files
    for path in files:
        label = MEASURES[step].labels[sidecar(path)["Entities"]["stat"]]
        assert value_label(path).startswith(label)
