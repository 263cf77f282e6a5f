"""A small brain of grayordinates, written with nibabel: two cortices and two touching nuclei."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis, SeriesAxis
from nilearn.datasets import load_fsaverage
from scipy import sparse
from scipy.spatial import ConvexHull

N_VERTICES = 642
SIDES = {"left": "CortexLeft", "right": "CortexRight"}
VOLUME = (12, 8, 8), np.array([[-2.0, 0, 0, 11], [0, 2, 0, -25], [0, 0, 2, 0], [0, 0, 0, 1]])


@cache
def mesh(side):
    """The first vertices of fsaverage5, which are a coarser mesh of the whole hemisphere."""
    meshes, kinds = load_fsaverage(), ("pial", "white_matter", "sphere")
    pial, white, sphere = (meshes[kind].parts[side].coordinates[:N_VERTICES] for kind in kinds)
    points = (pial + white) / 2
    return points.astype(np.float32), ConvexHull(sphere).simplices.astype(np.int32)


@cache
def models():
    """The cortices lack a medial wall, and the nuclei list their voxels in no order."""
    parts, random = [], np.random.default_rng(0)
    for side, name in SIDES.items():
        is_wall = np.linalg.norm(mesh(side)[0] - [0, -15, 5], axis=1) < 22
        parts.append(BrainModelAxis.from_mask(~is_wall, name))
    for name, start in (("ThalamusRight", 1), ("ThalamusLeft", 6)):
        voxels = random.permutation(np.argwhere(random.random((5, 6, 6)) < 0.8)) + np.array(
            [start, 1, 1]
        )
        parts.append(BrainModelAxis(name, voxels, affine=VOLUME[1], volume_shape=VOLUME[0]))
    return sum(parts[1:], parts[0])


def positions():
    axis = models()
    points = nib.affines.apply_affine(VOLUME[1], axis.voxel)
    for side in SIDES:
        own = axis.name == f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
        points[own] = mesh(side)[0][axis.vertex[own]]
    return points


@cache
def adjacency():
    """Elements × elements: whether they share a triangle, or touch within one nucleus."""
    axis = models()
    touch = np.abs(axis.voxel[:, None] - axis.voxel).max(axis=2) == 1
    for side in SIDES:
        own = np.flatnonzero(axis.name == f"CIFTI_STRUCTURE_CORTEX_{side.upper()}")
        shares = np.zeros((N_VERTICES, N_VERTICES), dtype=bool)
        for triangle in mesh(side)[1]:
            shares[np.ix_(triangle, triangle)] = True
        touch[np.ix_(own, own)] = shares[np.ix_(axis.vertex[own], axis.vertex[own])]
    np.fill_diagonal(touch, False)
    return sparse.csr_array(touch & (axis.name[:, None] == axis.name))


def smooth_noise(seed, count):
    """Count × elements of unit variance, alike between neighbours."""
    step = adjacency() + sparse.eye_array(len(models()))
    kernel, noise = step @ step, np.random.default_rng(seed).normal(size=(len(models()), count))
    return (kernel @ noise).T / np.sqrt((kernel * kernel).sum(axis=1))


def save_meshes(folder=".", scale=1.0, shift=0.0):
    paths = []
    for side, structure in SIDES.items():
        points, faces = mesh(side)
        meta = {"AnatomicalStructurePrimary": structure}
        arrays = [
            nib.gifti.GiftiDataArray((points * scale + shift).astype("f4"), "pointset", meta=meta),
            nib.gifti.GiftiDataArray(faces, "triangle"),
        ]
        paths.append(Path(folder, f"{side}.surf.gii").absolute())
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.GiftiImage(darrays=arrays), paths[-1])
    return paths


def save_cifti(path, values, axis=None, tr=2.0, names=None, dtype=np.float32):
    """Write frames × elements. The name's ending gives the kind."""
    values, kind = np.atleast_2d(values), str(path).split(".")[-2]
    if kind == "dtseries":
        frames, intent = SeriesAxis(0, tr, len(values)), "ConnDenseSeries"
    elif kind == "dlabel":
        labels = {key: (name, (0.5, 0.5, 0.5, 1)) for key, name in {0: "???", **names}.items()}
        frames, intent = LabelAxis(["atlas"], labels), "ConnDenseLabel"
    else:
        frames, intent = ScalarAxis([str(n) for n in range(len(values))]), "ConnDenseScalar"
    image = nib.Cifti2Image(values.astype(np.float32), (frames, axis or models()), dtype=dtype)
    image.nifti_header.set_intent(intent)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return Path(path).absolute()


def load_cifti(path):
    return np.squeeze(nib.load(path).get_fdata())


def workbench(*arguments):
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    done = subprocess.run(["wb_command", *map(str, arguments)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout
