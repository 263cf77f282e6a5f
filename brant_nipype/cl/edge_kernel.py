"""Building and launching the edge kernels. Runs in the worker."""

import math
from typing import Any

import numpy as np
import pyopencl as cl

from brant_nipype.cl.checkpoints import choose_checkpoints, tail_lengths
from brant_nipype.cl.devices import kernel_source
from brant_nipype.cl.tiles import TILINGS, pack
from brant_nipype.core.voxelwise.edges import IDENTICAL_ABOVE, IDENTICAL_AS, EdgeQuery

Chunk = tuple[np.ndarray, np.ndarray]  # Some voxels' vectors and positions.


class EdgeKernel:
    """The edge-counting kernel, compiled for one device and one kind of query."""

    def __init__(self, queue: cl.CommandQueue, tiling: str, query: EdgeQuery, n_threads: int):
        self._queue, self._tiling, self._n_threads = queue, TILINGS[tiling], n_threads
        _, signs, reaches, _ = query.shape
        constants = {
            "TILE": self._tiling.tile,
            "SIGNS": signs,
            "REACHES": reaches,
            "FISHER": int(query.fisher),
            "IDENTICAL_ABOVE": f"{IDENTICAL_ABOVE}f",
            "IDENTICAL_AS": f"{IDENTICAL_AS}f",
        }
        if width := self._tiling.width:
            constants |= {
                "WIDTH": width,
                "ROWS": self._tiling.rows,
                "VECTORS": self._tiling.columns // width,
            }
        options = ["-cl-std=CL1.2", *(f"-D{name}={value}" for name, value in constants.items())]
        source = kernel_source("edges_cpu.cl" if width else "edges_gpu.cl")
        self._kernel = cl.Kernel(cl.Program(queue.context, source).build(options), "total_edges")

    def total(self, query: EdgeQuery, rows: Chunk, columns: Chunk | None) -> list[np.ndarray]:
        """Each side's totals for the pairs between two chunks, or within `rows` if given one.

        `rows` must not be the longer chunk.
        """
        tile, n_channels = self._tiling.tile, math.prod(query.shape)
        chunks = [rows, columns or rows]
        n_row_tiles, n_column_tiles = (math.ceil(len(vectors) / tile) for vectors, _ in chunks)
        sides = [
            self._upload_side(chunks[0], self._tiling.rows, n_row_tiles * tile, n_channels),
            self._upload_side(chunks[1], self._tiling.columns, n_column_tiles * tile, n_channels),
        ]
        shared: list[Any] = [
            *sides[0],
            *sides[1],
            np.int32(rows[0].shape[1]),
            self._upload(np.array(query.thresholds, dtype=np.float32)),
            np.int32(len(query.thresholds)),
            np.float32(query.long_from_squared),
        ]
        cpu_only = []
        if self._tiling.width:
            cpu_only = self._cpu_arguments(query, chunks, (n_row_tiles, n_column_tiles))

        # Within one chunk, half of the wrapped diagonals hold every pair of tiles.
        for shift in range(n_column_tiles if columns else n_column_tiles // 2 + 1):
            n_tiles = shift if not columns and 2 * shift == n_column_tiles else n_row_tiles
            group = 1 if cpu_only else (tile // 4) ** 2
            n_items = self._n_threads if cpu_only else n_tiles * group
            launch = map(np.int32, (shift, n_tiles, not columns and shift == 0))
            self._kernel(self._queue, (n_items,), (group,), *shared, *launch, *cpu_only)
            self._queue.flush()

        results = []
        for (vectors, _), (_, _, buffer, n_padded) in zip(chunks, sides, strict=True):
            totals = np.empty((*query.shape, n_padded), dtype=np.float32)
            cl.enqueue_copy(self._queue, totals, buffer)
            results.append(totals[..., : len(vectors)])
        return results

    def _cpu_arguments(
        self, query: EdgeQuery, chunks: list[Chunk], n_tiles: tuple[int, int]
    ) -> list[Any]:
        tiling = self._tiling
        lanes = (self._n_threads, tiling.tile, math.prod(query.shape), tiling.width)
        checkpoints = choose_checkpoints(chunks[1][0], query.thresholds[0], tiling)
        tails = [
            pack(tail_lengths(vectors, checkpoints), panel, count * tiling.tile)
            for (vectors, _), panel, count in zip(
                chunks, (tiling.rows, tiling.columns), n_tiles, strict=True
            )
        ]
        arrays = [
            np.zeros(lanes, dtype=np.float32),
            np.zeros(n_tiles[1], dtype=np.int32),
            *tails,
            np.append(checkpoints, np.int32(0)),
        ]
        return [*map(self._upload, arrays), np.int32(len(checkpoints))]

    def _upload_side(
        self, chunk: Chunk, panel: int, n_padded: int, n_channels: int
    ) -> tuple[cl.Buffer, cl.Buffer, cl.Buffer, np.int32]:
        vectors, positions = chunk
        return (
            self._upload(pack(vectors, panel, n_padded)),
            self._upload(pack(positions, n_padded, n_padded)),
            self._upload(np.zeros((n_channels, n_padded), dtype=np.float32)),
            np.int32(n_padded),
        )

    def _upload(self, array: np.ndarray) -> cl.Buffer:
        flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
        return cl.Buffer(self._queue.context, flags, hostbuf=array)

    def check(self, query: EdgeQuery) -> None:
        """Run a small case whose answer is known. Many runtimes compile only at first launch."""
        angles = np.repeat([0, np.pi / 4, np.pi], [20, 7, 3])
        vectors = np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
        small = EdgeQuery((0.5,), query.fisher, query.negative, query.distance)
        totals = sum(self.total(small, (vectors, np.zeros((30, 3), np.float32)), None))
        expected = np.where(angles == np.pi, 2, 26)
        if not np.array_equal(np.asarray(totals)[0, 0, 0, 0], expected):
            raise RuntimeError("its kernel gave wrong counts on a test case")
