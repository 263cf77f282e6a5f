"""The standard surfaces, fsaverage and fsLR: their names, and their files in the local caches."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from brant_nipype.core.grayordinates import LEFT, RIGHT, Structure

FSAVERAGE, FSLR, NATIVE = "fsaverage", "fsLR", "fsnative"
FSAVERAGE5_VERTICES = 10_242
SIDES = {LEFT: "left", RIGHT: "right"}
_LETTERS = {LEFT: "L", RIGHT: "R"}


@dataclass(frozen=True)
class SurfaceTemplate:
    """A standard mesh at one density."""

    family: str
    n_vertices: int  # Of a hemisphere.
    density: str  # As TemplateFlow writes it.
    space: str  # As fMRIPrep names its GIFTI files.
    cifti_space: str = ""  # And its CIFTI files, which count the subcortex too.

    @property
    def is_bundled(self) -> bool:
        """Whether it comes with nilearn: fsaverage5, or the first vertices of that."""
        return self.family == FSAVERAGE and self.n_vertices <= FSAVERAGE5_VERTICES

    def _in_templateflow(self, *patterns: str) -> list[Path]:
        from templateflow.conf.env import get_templateflow_home

        folder = get_templateflow_home() / f"tpl-{self.family}"
        return [
            folder / f"tpl-{self.family}_{pattern.format(hemi=f'hemi-{h}', den=self.density)}.gii"
            for pattern in patterns
            for h in _LETTERS.values()
        ]

    def templateflow_meshes(self) -> list[Path]:
        """List where TemplateFlow keeps its meshes, whether or not they have been fetched."""
        if self.family == FSAVERAGE:
            return self._in_templateflow(
                "{hemi}_den-{den}_white.surf", "{hemi}_den-{den}_pial.surf"
            )
        has_mesh = self.density == "32k"
        return self._in_templateflow("den-{den}_{hemi}_midthickness.surf") if has_mesh else []

    def templateflow_labels(self) -> list[Path]:
        """List TemplateFlow's labels that mark the medial wall, whether or not they are there."""
        name = "atlas-Destrieux2009_dseg" if self.family == FSAVERAGE else "desc-nomedialwall_dparc"
        return self._in_templateflow(f"{{hemi}}_den-{{den}}_{name}.label")

    def cached_meshes(self) -> list[Path]:
        """List its midthickness meshes, or its white and pial ones; none if no cache has them."""
        if self.is_bundled:
            return []
        if self.family == FSAVERAGE:
            from nilearn.datasets import get_data_dirs

            names = [f"{k}_{side}.gii.gz" for k in ("white", "pial") for side in SIDES.values()]
            for folder in get_data_dirs():
                if paths := _if_whole([Path(folder, self.space, name) for name in names]):
                    return paths
        return _if_whole(self.templateflow_meshes())

    def cached_labels(self) -> list[Path]:
        return _if_whole(self.templateflow_labels())


TEMPLATES = (
    SurfaceTemplate(FSAVERAGE, 642, "1k", "fsaverage3"),
    SurfaceTemplate(FSAVERAGE, 2562, "3k", "fsaverage4"),
    SurfaceTemplate(FSAVERAGE, FSAVERAGE5_VERTICES, "10k", "fsaverage5"),
    SurfaceTemplate(FSAVERAGE, 40_962, "41k", "fsaverage6"),
    SurfaceTemplate(FSAVERAGE, 163_842, "164k", "fsaverage"),
    SurfaceTemplate(FSLR, 32_492, "32k", "fsLR:den-32k", "fsLR:den-91k"),
    SurfaceTemplate(FSLR, 59_292, "59k", "fsLR:den-59k", "fsLR:den-170k"),
    SurfaceTemplate(FSLR, 163_842, "164k", "fsLR:den-164k"),
)


def _if_whole(paths: list[Path]) -> list[Path]:
    """TemplateFlow has an empty file for each that it lacks."""
    return paths if all(path.is_file() and path.stat().st_size for path in paths) else []


def is_surface_space(name: str) -> bool:
    """Return whether a space, such as `fsLR:den-91k` or `fsaverage5`, is a surface."""
    return name.startswith((FSAVERAGE, FSLR, NATIVE)) or ":den-" in name


def template_in(space: str, structures: Sequence[Structure]) -> SurfaceTemplate | None:
    """Return the template of data in a named space, if that is one and has their vertices."""
    counts = {structure.n_vertices for structure in structures if structure.name in SIDES}
    fitting = (t for t in TEMPLATES if counts == {t.n_vertices} and space.startswith(t.family))
    return next(fitting, None)


def guess_template(structures: Sequence[Structure], path: Path) -> SurfaceTemplate | None:
    """Return the template that has as many vertices. At 164k, the file's name tells which."""
    families = (FSLR, FSAVERAGE) if "fsLR" in path.name.replace("_", "") else (FSAVERAGE, FSLR)
    return next(filter(None, (template_in(family, structures) for family in families)), None)
