"""Counting the edges among all voxel pairs, with OpenCL or else with BLAS."""

import math
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from brant_nipype.cl.process import DeviceError, OpenCLProcess
from brant_nipype.core.voxelwise.edges import EdgeQuery, EdgeTotals
from brant_nipype.core.voxelwise.spot_check import find_mismatch
from brant_nipype.errors import SettingError

BLAS = "blas"
# Bounds the memory on the device and, since a launch pairs each voxel of a chunk with one tile,
# also its time: 1e9 multiply-adds on a GPU, far below what a display's watchdog allows.
CHUNK_BYTES = 2**26


class EdgeCounter:
    """Starts a device on entry, so that it can build its kernel while the caller reads the data."""

    def __init__(
        self,
        query: EdgeQuery,
        device: str = "auto",
        n_threads: int = 1,
        *,
        tiling: str | None = None,
        chunk_bytes: int = CHUNK_BYTES,
    ) -> None:
        self._query, self._device, self._n_threads = query, device, n_threads
        self._tiling, self._chunk_bytes = tiling, chunk_bytes
        self._worker: OpenCLProcess | None = None
        self._opened: dict[str, Any] | None = None
        self._cleanup = ExitStack()
        self.warnings: list[str] = []

    def __enter__(self) -> Self:
        if self._device != BLAS:
            self._worker = self._cleanup.enter_context(OpenCLProcess(self._n_threads))
            kinds = ["gpu", "cpu"] if self._device == "auto" else [self._device]
            lock = str(self._worker.cache / "build.lock")
            self._worker.send("open", kinds, self._query, self._n_threads, self._tiling, lock)
            if self._n_threads == 1 or self._device == "gpu":
                self.await_device()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def device_used(self) -> str:
        return self._opened["name"] if self._opened else BLAS

    @property
    def tiling_used(self) -> str | None:
        return self._opened["tiling"] if self._opened else None

    def total(
        self, vectors: np.ndarray, positions: np.ndarray, query: EdgeQuery | None = None
    ) -> EdgeTotals:
        """Count and weigh each voxel's edges, and check a device's answer against NumPy.

        `query` may differ from the first in its thresholds.
        """
        query = query or self._query
        positions = (positions - positions.mean(axis=0)).astype(np.float32)
        self.await_device()
        if self._worker:
            try:
                totals = self._total_on_device(vectors, positions, query)
                if mismatch := find_mismatch(vectors, positions, query, totals):
                    raise DeviceError(f"{self.device_used} gave wrong results: {mismatch}")
                return totals
            except DeviceError as error:
                self._give_up(error)
        from brant_nipype.core.voxelwise.blas import total_edges

        return total_edges(vectors, positions, query, self._n_threads)

    def await_device(self) -> None:
        """Call this before using every thread, since the device's start takes one."""
        if self._worker and not self._opened:
            try:
                self._opened = opened = self._worker.receive()
            except DeviceError as error:
                self._give_up(error)
            else:
                self.warnings += [f"{why}. Ran on {opened['name']}." for why in opened["failures"]]

    def _give_up(self, error: DeviceError) -> None:
        self._cleanup.close()
        self._worker = self._opened = None
        if self._device != "auto":
            raise SettingError(
                f'device = "{self._device}" cannot be used: {error}. '
                'See `brant doctor`, or set device = "auto".'
            ) from None
        self.warnings.append(f"Ran on BLAS, because {error}.")

    def _total_on_device(
        self, vectors: np.ndarray, positions: np.ndarray, query: EdgeQuery
    ) -> EdgeTotals:
        assert self._worker
        assert self._opened
        n_voxels, rank = vectors.shape
        voxel_bytes = 4 * max(rank, math.prod(query.shape), 3)
        # Half of the device's limit leaves room for padding.
        limit = min(self._chunk_bytes, self._opened["max_bytes"] // 2)
        size = math.ceil(n_voxels / math.ceil(n_voxels * voxel_bytes / limit))
        chunks = [slice(start, start + size) for start in range(0, n_voxels, size)]
        totals = np.zeros((*query.shape, n_voxels))
        for index, columns in enumerate(chunks):
            for rows in chunks[index:]:
                row_totals, column_totals = self._worker.call(
                    "total",
                    query,
                    (vectors[rows], positions[rows]),
                    None if rows == columns else (vectors[columns], positions[columns]),
                )
                totals[..., rows] += row_totals
                totals[..., columns] += column_totals
        return EdgeTotals(totals)


def list_devices() -> list[str]:
    with OpenCLProcess() as worker:
        return worker.call("list_devices")
