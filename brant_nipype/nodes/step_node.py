"""A Nipype node that sizes itself."""

import shlex
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.interfaces.base import TraitError

from brant_nipype._nipype import fetch_inputs, hash_of
from brant_nipype.core.grid import Grid
from brant_nipype.cost_models import USUAL_SIZES, DataSize, GroupCost, ICACost
from brant_nipype.interfaces.net.metrics import NetworkStep
from brant_nipype.io.images import SurfaceImage, open_image, read_mask
from brant_nipype.io.matrices import read_square
from brant_nipype.io.templates import BOUNDING_BOX
from brant_nipype.nodes.costs import cost_of
from brant_nipype.nodes.requests import make_request, qsub_args, sbatch_args, wants_gpu
from brant_nipype.settings import Settings
from brant_nipype.settings.regions import is_image_name


def _matrix_size(paths: list[str]) -> DataSize:
    n_regions = len(read_square(paths[0])[1])
    return replace(USUAL_SIZES["standard"], n_regions=n_regions, n_matrices=len(paths))


def _group_size(paths: list[str], mask_file: str | None) -> DataSize:
    if is_image_name(paths[0]):
        grid = open_image(paths[0]).grid
        n_elements = int(read_mask(mask_file, grid).sum()) if mask_file else grid.size
    else:
        n_elements = Path(paths[0]).stat().st_size // 6  # Numbers are seldom shorter.
    return DataSize(n_elements, 1, n_elements, n_scans=len(paths))


class StepNode(Node):
    """A `Node` whose `mem_gb`, `n_procs` and scheduler arguments follow the size of its input.

    `n_procs` is the most that it may take. It starts from the size of its input file, or from a
    usual size, and measures again just before it is scheduled. A `mem_gb` given here stands, as do
    `plugin_args` that you set. `settings` supplies the `[cluster]` section.
    """

    def __init__(
        self,
        interface: Any,
        name: str,
        *,
        n_procs: int = 1,
        mem_gb: float | None = None,
        settings: Settings | None = None,
        **options: Any,
    ) -> None:
        super().__init__(interface, name, **options)
        self._most_threads, self._chosen_gb, self._measured = n_procs, mem_gb, False
        self._cluster = (settings or Settings()).cluster
        self._our_args: dict[str, str] = {}
        # Every output is kept, so that connecting one more does not run the step again.
        self.config = {"execution": {"remove_unnecessary_outputs": "false"}}
        self._resize()

    @property
    def n_procs(self) -> int:
        return self._n_procs

    @n_procs.setter
    def n_procs(self, value: int) -> None:
        self._most_threads = value
        self._resize()

    @property
    def mem_gb_runtime(self) -> float:
        self._measure()
        return self.mem_gb

    def run(self, updatehash: bool = False) -> Any:
        self._measured = True  # It has been given its threads, and may not take more.
        return super().run(updatehash)

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        # The one call that Nipype's SLURM and SGE plugins make between a node's inputs being
        # ready and its submission.
        self._measure()
        state = super().is_cached(rm_outdated)
        folder = Path(self.output_dir())
        # Nipype looks for its hash with a glob, which finds nothing under a folder like "a [1]".
        if "[" in str(folder) and (folder / f"result_{self.name}.pklz").exists():
            state = ((folder / f"_0x{hash_of(self)}.json").exists(),) * 2
        # Nor does it notice that the work folder was moved, or files were deleted from it.
        if all(state):
            try:
                _ = self.result
            except (TraitError, OSError, EOFError):
                return False, False
        return state

    def is_gpu_node(self) -> bool:
        return getattr(self.inputs, "device", None) == "gpu"

    def _measure(self) -> None:
        if not self._measured:
            self._measured = True
            # Running the node will meet the same fault, and report it as this node's.
            with suppress(Exception):
                fetch_inputs(self)
            self._resize()

    def _resize(self) -> None:
        cost = cost_of(self.interface)
        size = self._input_size() or USUAL_SIZES[cost.reads]
        self._mem_gb = self._chosen_gb or round(cost.memory_gb(size), 2)
        # MultiProc takes a GPU slot for each thread of a GPU node.
        self._n_procs = 1 if self.is_gpu_node() else min(cost.threads(size), self._most_threads)
        if hasattr(self.inputs, "num_threads"):
            self.inputs.num_threads = self._n_procs
        gpu = wants_gpu(self.interface, self._cluster)
        self.request = make_request(
            self._n_procs, self._mem_gb, cost.seconds(size), gpu, self._cluster
        )
        for key, arguments in (("sbatch_args", sbatch_args), ("qsub_args", qsub_args)):
            if self.plugin_args.get(key) == self._our_args.get(key):
                # The Graph plugins append this to their own arguments without a space.
                text = " " + shlex.join(arguments(self.request, self._cluster))
                self.plugin_args[key] = self._our_args[key] = text

    def _input_size(self) -> DataSize | None:
        files = self.inputs.get_traitsfree()
        with suppress(KeyError, ValueError):
            if isinstance(self.interface, NetworkStep):
                return _matrix_size(files.get("in_files") or [files["matrix_file"]])
            if isinstance(cost_of(self.interface), GroupCost):
                return _group_size(files["in_files"], files.get("mask_file"))
            is_ica = isinstance(cost_of(self.interface), ICACost)
            paths = files["in_files"] if is_ica else [files["in_file"]]
            image = max(map(open_image, paths), key=lambda image: image.n_bytes)
            n_masked = image.grid.size
            if image.n_frames > 1 and "mask_file" in files:
                n_masked = int(read_mask(files["mask_file"], image.grid).sum())
            is_surface = isinstance(image, SurfaceImage)
            size = DataSize(
                image.grid.size, image.n_frames, n_masked, n_scans=len(paths), is_surface=is_surface
            )
            if "bounding_box" not in files:
                return size
            low, high = files["bounding_box"] or BOUNDING_BOX
            target = Grid.spanning(low, high, files["voxel_size"])
            return replace(size, n_resampled=(target if "warp_file" in files else image.grid).size)
        return None
