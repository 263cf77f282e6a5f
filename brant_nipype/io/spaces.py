"""The template of a standard space: the built-in one, TemplateFlow's, or the user's own."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError, SettingError, suggest
from brant_nipype.io.entities import entities_of
from brant_nipype.io.files import StrPath, is_surface_data
from brant_nipype.io.images import open_image, read_mask, read_volume
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.surface_templates import SurfaceTemplate
from brant_nipype.io.templates import BOUNDING_BOX, read_template
from brant_nipype.settings.preprocessing import DEFAULT_SPACE, ResampleBOLDSettings, SpaceSettings

LARGEST_BRAIN_LITRES = 2.6
# Adult spaces in which MNI coordinates, and the built-in template's masks, are good to a voxel.
_MNI_NAMES = ("MNI", "MNI305", "MNIColin27", "IXI549Space")
# The fields of view in which FSL, DPABI and BRANT, TemplateFlow, SPM12 and earlier SPMs write.
_MNI_BOXES = (
    BOUNDING_BOX,
    ((-96, -132, -78), (96, 96, 114)),
    ((-98, -134, -72), (98, 98, 116)),
    ((-78, -112, -70), (78, 76, 85)),
    ((-78, -112, -50), (78, 76, 85)),
)
_MNI_CEREBRUM = ((-60, -95, -20), (60, 60, 70))
_VARIANT = re.compile(r"MNI152NLin(6|2009[abc])(Asym|Sym)|MNI152Lin|MNIColin27")
_BRAIN_MASKS = ({"suffix": "mask", "desc": "brain"}, {"suffix": "mask", "label": "brain"})
SPACE_ENTITIES = ("space", "cohort", "den")  # Maps are compared only if these are equal.
_MARGIN_MM = 9
_SMALLEST_BRAIN_LITRES = 0.15


def is_mni(name: str) -> bool:
    """Return whether a space is an adult one in which MNI coordinates hold."""
    return name.startswith("MNI152") or name in _MNI_NAMES


def lies_in_mni(path: StrPath) -> bool:
    """Return whether an image shows by itself that it is in human MNI space.

    Its BIDS name decides, or what the step that made it was told. Otherwise it must fill one of
    the usual boxes of that space, or be marked as MNI in its header and hold a human brain.
    """
    if is_surface_data(path) and isinstance(grid := open_image(path).grid, Grayordinates):
        return grid.is_in_mni
    entities = entities_of(path)
    if space := entities.get("space") or entities.get("tpl"):
        return is_mni(space)
    with suppress(InputError, KeyError, TypeError):  # Someone else's image may have any sidecar.
        return read_sidecar(path)["Parameters"]["mni"] is True
    grid = open_image(path).grid
    corners = np.sort(grid.to_world(np.array([(0, 0, 0), np.subtract(grid.shape, 1)])), axis=0)
    is_upright = np.count_nonzero(np.abs(grid.affine[:3, :3]) > 1e-4) == 3
    if is_upright and any(np.abs(corners - box).max() <= grid.spacing.max() for box in _MNI_BOXES):
        return True
    low, high = _MNI_CEREBRUM
    return grid.space_code == 4 and bool((corners[0] < low).all() and (corners[1] > high).all())


def named_variant(path: StrPath) -> str:
    """Return the variant of MNI space that a user's file is named after, if any."""
    match = _VARIANT.search(Path(path).name)
    return match[0] if match else ""


def space_entities(name: str) -> dict[str, str]:
    """Return the BIDS entities of a space such as `MNIPediatricAsym:cohort-2`."""
    space, *modifiers = name.split(":")
    pairs = (part.partition("-") for part in modifiers)
    return {"space": space} | {key: value for key, _, value in pairs if key != "res"}


def litres(mask: np.ndarray, grid: Grid) -> float:
    """Return a mask's volume in litres."""
    return float(mask.sum() * grid.voxel_ml / 1000)


@dataclass(frozen=True)
class TemplateFiles:
    """The files of a template and its brain mask. With no file, the built-in template."""

    template_file: str | None = None
    mask_file: str | None = None
    scale: float = 1.0  # Makes its brain as large as a human's, which the fits are tuned to.
    contrast: str = "T1w"

    def read(self) -> tuple[np.ndarray, np.ndarray, Grid]:
        """The brain, from 0 to 1 with nothing round it; its mask; and their grid."""
        if not self.template_file:
            volume, grid = read_template("t1")
            return volume, volume > 0, grid
        volume, grid = read_volume(self.template_file)
        brain = read_mask(self.mask_file, grid) if self.mask_file else volume > 0
        if not (volume[brain] > 0).any():
            raise InputError(f"{self.template_file}: it is blank. Give a T1w template.")
        size = litres(brain, grid) * self.scale**3
        if size < _SMALLEST_BRAIN_LITRES or (self.scale != 1 and size > 2 * LARGEST_BRAIN_LITRES):
            raise InputError(
                f"{self.template_file}: its brain has {1000 * litres(brain, grid):.3g} mL, which "
                f"does not suit a scale of {self.scale:g}. Set [species]; if its voxels were "
                "enlarged, as for DPABI, undo that with ScaleVoxels."
            )
        if self.scale == 1 and size > LARGEST_BRAIN_LITRES:
            raise InputError(
                f"{self.mask_file or self.template_file}: it fills {litres(brain, grid):.1f} "
                "litres, which is more than a brain. Give the template's brain mask as mask_file."
            )
        volume = np.clip(volume / np.percentile(volume[brain], 99.9), 0, 1) * brain
        return volume.astype(np.float32), brain, Grid(grid.shape, grid.affine, space_code=2)


def bounding_box(brain: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return two corners in mm: BRANT's box if it holds this brain, or else the brain's own."""
    points = grid.to_world(np.argwhere(brain).astype(np.float32))
    low, high = map(np.array, BOUNDING_BOX)
    if ((points >= low) & (points <= high)).all(axis=1).mean() > 0.998:
        return low, high
    return np.floor(points.min(axis=0)) - _MARGIN_MM, np.ceil(points.max(axis=0)) + _MARGIN_MM


def output_grid(options: ResampleBOLDSettings, files: TemplateFiles) -> Grid:
    """Return the grid in standard space that runs are resampled to."""
    box: Any = options.bounding_box or BOUNDING_BOX
    if files.template_file and not options.bounding_box:
        _, brain, grid = files.read()
        box = np.divide(bounding_box(brain, grid.scaled(files.scale)), files.scale)
    grid = Grid.spanning(box[0], box[1], options.voxel_size, 2 if files.template_file else 4)
    if min(grid.shape) < 2:
        raise SettingError(
            f"voxel_size {options.voxel_size} gives {' × '.join(map(str, grid.shape))} voxels in "
            "standard space. Choose one that suits the species."
        )
    return grid


def find_template(space: SpaceSettings, contrast: str = "T1w") -> TemplateFiles:
    """Locate a space's template: the user's, the built-in one, or TemplateFlow's."""
    if space.template_file or space.name == DEFAULT_SPACE:
        return TemplateFiles(space.template_file, space.mask_file)
    return _from_templateflow(templateflow_client(), space, contrast)


def templateflow_client() -> Any:
    """Return the client of the cache that TEMPLATEFLOW_HOME names, or of the usual one."""
    return _client(os.environ.get("TEMPLATEFLOW_HOME"))


@cache
def _client(home: str | None) -> Any:
    """One for each cache, since it takes seconds to index it."""
    with warnings.catch_warnings():  # It warns when it first sets up its cache.
        warnings.simplefilter("ignore", ResourceWarning)
        from templateflow.client import TemplateFlowClient

    return TemplateFlowClient(home, use_datalad=False)


def _from_templateflow(client: Any, space: SpaceSettings, contrast: str) -> TemplateFiles:
    name, *modifiers = space.name.split(":")
    if name not in (known := client.templates()):
        raise InputError(
            f"TemplateFlow has no space '{name}'. {suggest(name, known)} "
            "For a template of your own, set template_file under [space]."
        )
    suffixes = (contrast, "T2star") if contrast == "T2w" else (contrast,)
    queries = ({"suffix": suffix, "desc": desc} for desc in (None, "brain") for suffix in suffixes)
    images = _candidates(client, name, modifiers, *queries)
    masks = _candidates(client, name, modifiers, *_BRAIN_MASKS)
    other = "T1w" if contrast == "T2w" else "T2w"
    others = [{"suffix": suffix, "desc": None} for suffix in ("T1w", "T2w", "T2star")]
    if masks and not images and _candidates(client, name, modifiers, *others):
        raise InputError(
            f"TemplateFlow has no {contrast} image for '{space.name}'. If your anatomical images "
            f'are like its own, set anatomy = "{other}" under [species].'
        )
    pairs = [(i, m) for i in images for m in masks if _grid_name(i) == _grid_name(m)]
    if not (images and masks):
        raise InputError(
            f"TemplateFlow has no {contrast} image with a brain mask for '{space.name}'. "
            "Check its cohort and resolution, or set template_file and mask_file under [space]."
        )
    if len(cohorts := {path.parent.name for path in images}) > 1:
        raise InputError(
            f"TemplateFlow's {name} has several cohorts. Choose one under [space], such as "
            f'name = "{name}:{min(cohorts)}".'
        )
    # The choice does not depend on what is cached, so one setting gives one result everywhere.
    chosen = pairs[0] if pairs else (images[0], masks[0])
    if not (space.download or all(map(is_cached, chosen))):
        raise InputError(_not_cached(chosen, pairs, space))
    return TemplateFiles(str(fetch_file(client, chosen[0])), str(fetch_file(client, chosen[1])))


def fetch_surface_template(template: SurfaceTemplate) -> None:
    """Download those of a standard surface's meshes and labels that no cache has."""
    wanted = [] if template.cached_labels() else template.templateflow_labels()
    if not (template.is_bundled or template.cached_meshes()):
        wanted += template.templateflow_meshes()
    for path in wanted:
        client = templateflow_client()
        if path in client.ls(template.family) and not path.stat().st_size:
            _download(client, path)


def _name_parts(path: Path) -> set[str]:
    return {part.replace("res-0", "res-") for part in path.name.split("_")}


def _grid_name(path: Path) -> str:
    """Return the cohort and resolution of a file, as they are written after a space's name."""
    return "".join(f":{p}" for p in sorted(_name_parts(path)) if p.startswith(("cohort-", "res-")))


def _candidates(client: Any, name: str, modifiers: list[str], *queries: Any) -> list[Path]:
    """List the files of the first query that has any. Resolution 1, mostly 1 mm, comes first."""
    wanted = {modifier.replace("res-0", "res-") for modifier in modifiers}
    for query in queries:
        paths = client.ls(name, extension=[".nii", ".nii.gz"], atlas=None, hemi=None, **query)
        if chosen := [path for path in paths if wanted <= _name_parts(path)]:
            return sorted(chosen, key=lambda path: ("res-1" not in _name_parts(path), path.name))
    return []


def is_cached(path: Path) -> bool:
    """Return whether a file is whole. TemplateFlow has an empty one for each that it lacks."""
    try:
        open_image(path)
    except InputError:
        return False
    return True


def _not_cached(
    chosen: tuple[Path, Path], pairs: list[tuple[Path, Path]], space: SpaceSettings
) -> str:
    """Return the error for a template that is not in the cache, with a resolution that is."""
    path = next(path for path in chosen if not is_cached(path))
    is_cut = path.is_file() and path.stat().st_size
    cause = "its download is incomplete" if is_cut else "TemplateFlow has not downloaded this"
    cached = [_grid_name(pair[0]) for pair in pairs if all(map(is_cached, pair))]
    name = space.name.partition(":")[0]
    return (
        f"{path}: {cause}. Set download = true under [space] on a machine that is online, or "
        "point TEMPLATEFLOW_HOME at a filled cache."
        + (f' Or set name = "{name}{cached[0]}", which is cached.' if cached else "")
    )


def fetch_file(client: Any, path: Path) -> Path:
    """Download a file of TemplateFlow's, unless it is whole."""
    return path if is_cached(path) else _download(client, path)


def _download(client: Any, path: Path) -> Path:
    layout = client.cache.layout
    entities = layout.parse_file_entities(str(path))
    try:
        if path.is_file():
            path.write_bytes(b"")  # TemplateFlow fetches only the files that are empty.
        client.get(
            entities.pop("template"), **{"desc": None, "atlas": None, "hemi": None} | entities
        )
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: it could not be downloaded ({error}). Try again.") from None
    return path
