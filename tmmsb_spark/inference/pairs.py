"""Pair counts that come in parts."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

PairBatch = tuple[np.ndarray, np.ndarray, np.ndarray]  # senders, recipients, messages


def added_up(parts: Iterable[sparse.csr_array], people: int) -> sparse.csr_array:
    return sum(parts, sparse.csr_array((people, people), dtype=np.int64))


def counts_of(batches: Iterable[PairBatch], is_wanted: np.ndarray) -> sparse.csr_array:
    """Sparse people × people, with only the rows of the senders marked true."""
    kept = [np.zeros((3, 0), np.int32)]
    for batch in batches:
        kept.append(np.array([column[is_wanted[batch[0]]] for column in batch], np.int32))
    senders, recipients, messages = np.hstack(kept)
    counts = sparse.csr_array((messages, (senders, recipients)), shape=(len(is_wanted),) * 2)
    counts.sum_duplicates()
    return counts


def with_more(batches: Iterable[PairBatch], more: sparse.csr_array) -> Iterator[PairBatch]:
    """The batches with ``more`` added to their counts, then the pairs that they lacked."""
    extra = more.tocoo()
    is_left = np.ones(extra.nnz, bool)
    for (senders, recipients, messages), rows, entries in _matches(batches, more):
        messages = messages.copy()
        messages[rows] += extra.data[entries]
        is_left[entries] = False
        yield senders, recipients, messages
    yield extra.row[is_left], extra.col[is_left], extra.data[is_left]


def damped_receipts(
    batches: Iterable[PairBatch], more: sparse.csr_array, power: float
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """By recipient, Σ count ** power without ``more`` and with it; then its pairs' whole counts."""
    people = more.shape[0]
    before, earlier = np.zeros(people), np.zeros(more.nnz, np.int64)
    for (_, recipients, messages), rows, entries in _matches(batches, more):
        before += np.bincount(recipients, messages**power, people)
        earlier[entries] = messages[rows]
    whole = earlier + more.data
    gained = np.bincount(more.indices, whole**power - earlier**power, people)
    return before, before + gained, sparse.csr_array((whole, more.indices, more.indptr), more.shape)


def _matches(
    batches: Iterable[PairBatch], wanted: sparse.csr_array
) -> Iterator[tuple[PairBatch, np.ndarray, np.ndarray]]:
    """Each batch, its rows whose pair is in ``wanted``, and the positions of those pairs there."""
    numbers = np.arange(1, wanted.nnz + 1)  # 0 is what a missing pair gives
    numbered = sparse.csr_array((numbers, wanted.indices, wanted.indptr), wanted.shape)
    is_sender = np.diff(wanted.indptr) > 0
    for batch in batches:
        senders, recipients, _ = batch
        rows = np.flatnonzero(is_sender[senders])
        found = np.ravel(numbered[senders[rows], recipients[rows]]) if len(rows) else rows
        yield batch, rows[found > 0], found[found > 0] - 1
