"""Small simulated studies of surface data, in fMRIPrep's and the HCP's layouts.

Files are written with nibabel, and not with the package's own writers.
"""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import LEFT, RIGHT
from brant_nipype.io.meshes import fsaverage_mesh

N_VERTICES = {"fsaverage3": 642, "fsaverage4": 2562, "fsaverage5": 10_242}
HEMISPHERES = {"L": LEFT, "R": RIGHT}
STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
PATCH_MM, TR = (-45, -60, 30), 2.0


def mesh_of(hemi, n_vertices=642):
    return fsaverage_mesh(HEMISPHERES[hemi], n_vertices)


def is_wall(hemi, n_vertices=642):
    """A stand-in for the medial wall, which the simulated CIFTI files leave out."""
    centre = (-5 if hemi == "L" else 5, -12, 5)
    return np.linalg.norm(mesh_of(hemi, n_vertices).points - centre, axis=1) < 25


def brain_models(n_vertices=642, with_wall=False, with_voxels=True):
    """Both hemispheres, and 27 voxels of the left thalamus."""
    left, right = (
        nib.cifti2.BrainModelAxis.from_mask(with_wall | ~is_wall(h, n_vertices), STRUCTURES[h])
        for h in "LR"
    )
    if not with_voxels:
        return left + right
    voxels = np.zeros((5, 5, 5), dtype=bool)
    voxels[1:4, 1:4, 1:4] = True
    affine = nib.affines.from_matvec(2 * np.eye(3), (-16, -22, 4))
    return left + right + nib.cifti2.BrainModelAxis.from_mask(voxels, "ThalamusLeft", affine)


def in_patch(models):
    """Which elements lie in a patch of the left parietal cortex."""
    points = mesh_of("L", models.nvertices["CIFTI_STRUCTURE_CORTEX_LEFT"]).points
    is_left = models.name == "CIFTI_STRUCTURE_CORTEX_LEFT"
    near = np.linalg.norm(points - PATCH_MM, axis=1) < 25
    return is_left & near[np.where(is_left, models.vertex, 0)]


def simulated_series(models, seed=0, n_frames=80, effect=2.0):
    """Frames × elements of noise about 1000. The patch shares a slow signal of `effect` SDs."""
    random = np.random.default_rng(seed)
    series = random.standard_normal((n_frames, len(models)))
    slow = np.sin(2 * np.pi * (0.04 * TR * np.arange(n_frames) + random.random()))
    series[:, in_patch(models)] += effect * slow[:, None]
    return (1000 + 10 * series).astype(np.float32)


def write_dtseries(path, series, models, tr=TR):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, tr, len(series)), models))
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename(path)
    return path


def write_gifti(path, arrays, hemi, intents=("time series",)):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    intents = intents * (len(arrays) // len(intents))
    darrays = [nib.gifti.GiftiDataArray(a, i) for a, i in zip(arrays, intents, strict=True)]
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[hemi]})
    nib.GiftiImage(darrays=darrays, meta=meta).to_filename(path)
    return path


def write_mesh(path, hemi, n_vertices=642, scale=1.0, shift=0.0):
    mesh = mesh_of(hemi, n_vertices)
    points = (scale * mesh.points + shift).astype(np.float32)
    return write_gifti(path, [points, mesh.faces], hemi, ("pointset", "triangle"))


def simulated_motion(seed=0, n_frames=80):
    """Frames × 6, in mm and radians."""
    steps = np.random.default_rng(seed).standard_normal((n_frames, 6))
    return np.cumsum(steps, axis=0) * np.repeat([0.02, 0.0003], 3)


def write_fmriprep_surface(
    root, label, seed=0, space="fsaverage3", gifti=False, run="task-rest", series=None, **simulated
):
    """Write one run, as CIFTI or a GIFTI pair, with its sidecars and confounds. Returns a file."""
    n_vertices, start = N_VERTICES[space], Path(root, f"sub-{label}/func/sub-{label}_{run}")
    models = brain_models(n_vertices, with_wall=gifti, with_voxels=not gifti)
    series = simulated_series(models, seed, **simulated) if series is None else series
    if gifti:
        paths = [
            write_gifti(f"{start}_hemi-{hemi}_space-{space}_bold.func.gii", half, hemi)
            for hemi, half in zip("LR", np.split(series, 2, axis=1), strict=True)
        ]
    else:
        paths = [write_dtseries(f"{start}_space-{space}_bold.dtseries.nii", series, models)]
    for path in paths:
        sidecar = path.with_name(f"{path.name.partition('.')[0]}.json")
        sidecar.write_text(json.dumps({"RepetitionTime": TR}))
    signals = np.random.default_rng(seed + 1).standard_normal((len(series), 3))
    np.savetxt(
        f"{start}_desc-confounds_timeseries.tsv",
        np.column_stack([simulated_motion(seed, len(series)), signals]),
        delimiter="\t",
        header="\t".join([*MOTION, "white_matter", "csf", "std_dvars"]),
        comments="",
    )
    return paths[0]


def write_surface_study(root, n_subjects=2, **options):
    """Write a study in fMRIPrep's layout. In the odd participants, the "patients", the patch is."""
    rows = ["participant_id\tgroup"]
    for number in range(1, n_subjects + 1):
        effect = 2.0 * (number % 2)
        write_fmriprep_surface(root, f"{number:02}", 10 * number, effect=effect, **options)
        rows.append(f"sub-{number:02}\t{'patient' if effect else 'control'}")
    Path(root, "participants.tsv").write_text("\n".join(rows) + "\n")
    return Path(root).absolute()


def write_hcp_run(folder, run="rfMRI_REST1_LR", variants=("_Atlas_MSMAll",), seed=0, n_frames=80):
    """Write a run of a participant's folder, with its motion and tissue signals."""
    place, models = Path(folder, "MNINonLinear/Results", run), brain_models()
    for number, variant in enumerate(variants):
        series = simulated_series(models, seed + 100 * number, n_frames)
        write_dtseries(place / f"{run}{variant}.dtseries.nii", series, models)
    motion = simulated_motion(seed, n_frames) * np.repeat([1, 180 / np.pi], 3)
    changes = np.diff(motion, axis=0, prepend=motion[:1])
    np.savetxt(place / "Movement_Regressors.txt", np.hstack([motion, changes]), "%11.6f")
    for number, tissue in enumerate(("WM", "CSF"), 1):
        signal = 9000 + np.random.default_rng(seed + number).standard_normal(n_frames)
        np.savetxt(place / f"{run}_{tissue}.txt", signal, "%.4f")
    return place
