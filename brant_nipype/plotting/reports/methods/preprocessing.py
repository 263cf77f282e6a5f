"""A sentence for each step of preprocessing."""

from collections.abc import Callable

from brant_nipype.prose import Facts, amount
from brant_nipype.settings.preprocessing import DEFAULT_SPACE

_SUITES = {"fsl": "FSL (Jenkinson et al., 2012)", "afni": "AFNI (Cox, 1996)"}
_GREEDY = "greedy (Yushkevich et al., 2016)"
_EDDY = (
    "Diffusion volumes were corrected for motion and eddy currents by affine registration, and "
    "their b-vectors were rotated."
)
_PRIORS = "the template's tissue priors and the deep nuclei of HCPex (Huang et al., 2022)"


def _tool(facts: Facts, default: str = "") -> str:
    tool = _SUITES.get(facts.get("backend", ""), default)
    return f" with {tool}" if tool else ""


def _drop(facts: Facts) -> str:
    n, kept = facts.get("n_volumes"), facts.get("keep_volumes")
    if n is None:
        found = "Any leading volumes that had not reached a steady state were discarded."
        return f"The last {kept} volumes were kept." if kept else found
    if n:
        return f"The first {n} volumes were discarded{f', and {kept} kept' if kept else ''}."
    return f"The first {kept} volumes were kept." if kept else ""


def _echoes(facts: Facts) -> str:
    times = ", ".join(f"{1000 * time:g}" for time in facts["echo_times"])
    return (
        f"The echoes{f' (TE {times} ms)' if times else ''} were combined with weights from "
        "each voxel's T2* (Posse et al., 1999). Any estimate of motion came from the first echo."
    )


def _normalize(facts: Facts) -> str:
    image = (
        facts["image"]
        if facts.get("contrast") == "bold"
        else f"{facts.get('template_contrast', 'T1w')} image"
    )
    space = facts["space"] or DEFAULT_SPACE
    source = " (Fonov et al., 2011)" if space.startswith("MNI152NLin2009") else ""
    how = "affinely" if facts["transform"] == "affine" else "nonlinearly"
    tool = _tool(facts, _GREEDY)
    if how == "nonlinearly" and facts.get("backend") not in _SUITES:
        tool = f" by local correlation, starting from an affine registration{tool}"
    return f"The {image} was registered {how} to the {space} template{source}{tool}."


def _resample(facts: Facts) -> str:
    how = f"in one {facts['interpolation']} interpolation"
    if not facts["space"]:
        return f"The series was resampled {how}, on its own grid."
    return f"The series was resampled {how} to {amount(facts['voxel_size'], '×')} mm voxels."


def _surface(facts: Facts) -> str:
    space, _, density = facts["space"].partition(":den-")
    voxels = ", with subcortical voxels" if "subcortex" in facts["surface_parts"] else ""
    text = (
        f"The series had been preprocessed by other software, and lay on the {space} "
        f"{density and f'{density} '}surface{voxels}."
    )
    if facts["excludes_wall"]:
        text += " The medial wall was left out."
    meshes = {
        "template": "the template's midthickness surfaces",
        "supplied": "the midthickness surfaces that were supplied with the data",
    }
    if facts["meshes"]:
        text += f" The geometry of the cortex was that of {meshes[facts['meshes']]}."
    return text


PREPROCESSING: dict[str, Callable[[Facts], str]] = {
    "BrainMask": lambda f: (
        "The series had been preprocessed by other software." if f["space"] else ""
    ),
    "SurfaceMask": _surface,
    "DropVolumes": _drop,
    "SliceTiming": lambda f: f"Slice timing was corrected{_tool(f)}.",
    "Realign": lambda f: (
        f"Head motion was corrected by rigid realignment to the {f['reference']} volume"
        f"{_tool(f, 'niimath (Rorden et al., 2024)')}."
    ),
    "CombineEchoes": _echoes,
    "PrepareFieldMap": lambda _: "The B0 field was measured with a gradient-echo field map.",
    "PEPOLAR": lambda _: (
        "The B0 field was estimated from EPI images with opposed phase encoding (PEPOLAR), by "
        "least squares with a smoothness penalty (Andersson et al., 2003)."
    ),
    "Unwarp": lambda _: (
        "Susceptibility distortion was corrected with that field map, with Jacobian modulation of "
        "the intensity."
    ),
    "EddyCorrect": lambda f: _EDDY if f["align"] else "",
    "BiasCorrect": lambda _: (
        "The anatomical image was bias-corrected with N4 (Tustison et al., 2010)."
    ),
    "BrainExtract": lambda f: "" if f.get("stripped") else f"Its brain was extracted{_tool(f)}.",
    "Segment": lambda f: (
        f"It was segmented into grey matter, white matter and CSF{_tool(f, _PRIORS)}."
    ),
    "Normalize": _normalize,
    "Coregister": lambda f: (
        f"The {f['image']} was registered rigidly to the anatomical image{_tool(f, _GREEDY)}."
    ),
    "ResampleBOLD": _resample,
}
