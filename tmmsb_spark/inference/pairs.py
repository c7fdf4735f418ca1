"""Pair counts that come in parts."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

PairBatch = tuple[np.ndarray, np.ndarray, np.ndarray]  # senders, recipients, messages
PairTest = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from senders and recipients to a mask


def added_up(parts: Iterable[sparse.csr_array], people: int) -> sparse.csr_array:
    return sum(parts, sparse.csr_array((people, people), dtype=np.int64))


def pair_matrix(
    batches: Iterable[PairBatch], people: int, keep: PairTest | None = None
) -> sparse.csr_array:
    """Senders × recipients, for the pairs that ``keep`` picks. The parts of a pair add up."""
    parts = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int64))]
    for senders, recipients, messages in batches:
        kept = slice(None) if keep is None else keep(senders, recipients)
        parts.append((senders[kept], recipients[kept], messages[kept]))
    senders, recipients, messages = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((messages, (senders, recipients)), (people, people))


def with_more(batches: Iterable[PairBatch], more: sparse.csr_array) -> Iterator[PairBatch]:
    """The batches with ``more`` added to their counts, then the pairs that they lacked."""
    extra = more.tocoo()
    numbers = np.arange(1, more.nnz + 1)  # 0 is what a missing pair gives
    numbered = sparse.csr_array((numbers, more.indices, more.indptr), more.shape)
    is_sender, is_left = np.diff(more.indptr) > 0, np.ones(extra.nnz, bool)
    for senders, recipients, messages in batches:
        rows = np.flatnonzero(is_sender[senders])
        found = np.ravel(numbered[senders[rows], recipients[rows]]) if len(rows) else rows
        entries = found[found > 0] - 1
        messages = messages.copy()
        messages[rows[found > 0]] += extra.data[entries]
        is_left[entries] = False
        yield senders, recipients, messages
    yield extra.row[is_left], extra.col[is_left], extra.data[is_left]
