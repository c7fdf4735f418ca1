"""Pair counts that come in parts."""

from collections.abc import Iterable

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
