"""Compiled loops and threads that are safe in a forked worker."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

BlockResult = TypeVar("BlockResult")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, releasing the GIL. Numba's own thread pools do not survive a fork."""
    import numba

    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the home folder can be written.
        return numba.njit(**options)(function)


def limited_threads(n_threads: int) -> AbstractContextManager[Any]:
    """Return a context in which BLAS and OpenMP use this many threads."""
    limit: AbstractContextManager[Any] = find_thread_pools().limit(limits=n_threads)
    return limit


def find_thread_pools() -> ThreadpoolController:
    """Find the thread pools of the loaded libraries. A forked worker inherits the answer."""
    return _thread_pools(len(sys.modules))


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Finding them takes longer than a small loop, and only an import brings a new one."""
    return ThreadpoolController()


def each_block(
    function: Callable[[slice], BlockResult], length: int, block: int, n_threads: int
) -> Iterator[BlockResult]:
    """Yield `function` of consecutive slices of a range, in order, on `n_threads` threads.

    The slices do not depend on the number of threads, and so neither does the result.
    """
    slices = [slice(start, min(start + block, length)) for start in range(0, length, block)]
    with limited_threads(1):
        if n_threads == 1 or len(slices) < 2:
            yield from map(function, slices)
            return
        pool = ThreadPoolExecutor(n_threads)
        try:
            yield from pool.map(function, slices)
        finally:
            pool.shutdown(cancel_futures=True)


def over_blocks(
    function: Callable[[slice], BlockResult], length: int, block: int, n_threads: int
) -> list[BlockResult]:
    """Return the results of `each_block` as a list."""
    return list(each_block(function, length, block, n_threads))
