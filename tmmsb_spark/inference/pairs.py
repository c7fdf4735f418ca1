"""The kernel of the quick fits of pair counts, which choose k and refit, and their threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import running_sums

_CHUNK_ENTRIES = 128_000  # stays in the processor's cache, and seldom asks for the GIL


def weighted_sums(
    weights: sparse.csr_array, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With v_ij = weight_ij / (left_i · right_j): Σ_j v_ij right_j, and Σ_i v_ij left_i.

    That is an E-step where a pair's role is in proportion to left_i × right_j, and it never
    holds a table of pairs × roles.
    """
    rows = np.arange(len(left), dtype=np.int32).repeat(np.diff(weights.indptr))
    ratios = dots(left, right, rows, weights.indices)
    np.divide(weights.data, ratios, out=ratios)
    matrix = with_data(weights, ratios)
    return matrix @ right, matrix.T @ left


def dots(left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These entries of left · rightᵀ."""
    found, step = np.empty(len(rows), left.dtype), _CHUNK_ENTRIES // left.shape[1]
    for first in range(0, len(rows), step):
        some = slice(first, first + step)
        found[some] = np.einsum("ij,ij->i", left.take(rows[some], 0), right.take(columns[some], 0))
    return found


def with_data(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """Other values for the same entries, whose indices are shared."""
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def masked(matrix: sparse.csr_array, is_kept: np.ndarray) -> sparse.csr_array:
    """With only these of its stored entries."""
    kept_before = running_sums(is_kept, matrix.indptr.dtype)
    arrays = matrix.data[is_kept], matrix.indices[is_kept], kept_before[matrix.indptr]
    return sparse.csr_array(arrays, shape=matrix.shape)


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
