"""Use the driver's cores. NumPy, SciPy and Leiden release the GIL, so threads are enough."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

_LEAST_PAIRS = 20_000  # with fewer, threads would mostly wait for the GIL
_BYTES_AT_ONCE = 8 << 30
_BYTES_A_PAIR, _BYTES_A_MEMBERSHIP = 25, 70  # at the peak of a fit of pairs


def threads_for(pairs: int, memberships: int) -> int:
    """How many fits of this size to run at once. ``memberships`` is people × groups."""
    if pairs < _LEAST_PAIRS:
        return 1
    size = _BYTES_A_PAIR * pairs + _BYTES_A_MEMBERSHIP * memberships
    return max(1, min(os.cpu_count() or 1, _BYTES_AT_ONCE // size))


def in_threads(work: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, items)


def one_blas_thread() -> AbstractContextManager:
    """Beside threads of ours, those of BLAS would only spin and take their cores."""
    from threadpoolctl import threadpool_limits  # the driver alone has it

    return threadpool_limits(1, "blas")
