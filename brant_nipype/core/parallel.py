"""Compiled loops and threads that are safe in a forked worker."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Result = TypeVar("Result")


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


def each_block(
    function: Callable[[slice], Result], length: int, block: int, n_threads: int
) -> Iterator[Result]:
    """`function` of consecutive slices of a range, in order, on `n_threads` threads in all.

    The slices do not depend on the number of threads, and so neither does the result.
    """
    slices = [slice(start, min(start + block, length)) for start in range(0, length, block)]
    with threadpool_limits(1):
        if n_threads == 1 or len(slices) < 2:
            yield from map(function, slices)
            return
        pool = ThreadPoolExecutor(n_threads)
        try:
            yield from pool.map(function, slices)
        finally:
            pool.shutdown(cancel_futures=True)


def over_blocks(
    function: Callable[[slice], Result], length: int, block: int, n_threads: int
) -> list[Result]:
    return list(each_block(function, length, block, n_threads))
