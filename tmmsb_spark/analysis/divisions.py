"""Nest groups in a few divisions, by greedy modularity on the edges between them."""

from string import ascii_uppercase

import numpy as np
from scipy import sparse

from tmmsb_spark.analysis.memberships import largest_first
from tmmsb_spark.analysis.traffic import Traffic

MOST_DIVISIONS = 12  # as many as a map and a set of colours keep apart
LETTERS = ascii_uppercase[:MOST_DIVISIONS]


def divisions_of(pairs: sparse.csr_array, traffic: Traffic, is_listed: np.ndarray) -> np.ndarray:
    """Each listed group's division, numbered by size from 0; -1 for the other groups."""
    k, listed = len(is_listed), np.flatnonzero(is_listed)
    members = sparse.eye_array(k + 1, k, format="csr")[traffic.main][:, listed]
    # Log(1 + messages) of each pair of people, so that a few busy pairs decide nothing.
    edges = (members.T.tocsr() @ (pairs.log1p() @ members)).toarray()
    merged = refined(edges + edges.T, merged_by_modularity(edges + edges.T))
    sizes, division = np.bincount(merged, traffic.members[listed]), np.full(k, -1)
    division[listed] = np.argsort(largest_first(sizes, np.arange(len(sizes))))[merged]
    return division


def merged_by_modularity(edges: np.ndarray) -> np.ndarray:
    """Join the two that raise modularity most, while any do or there are too many."""
    labels = np.arange(len(edges))
    shares = edges / (edges.sum() or 1)
    while len(shares) > 1:
        ends = shares.sum(axis=1)
        gains = shares - np.outer(ends, ends)
        gains[np.tril_indices(len(shares))] = -np.inf
        kept, joined = np.unravel_index(gains.argmax(), gains.shape)
        if gains[kept, joined] < 0 and len(shares) <= MOST_DIVISIONS:
            break
        shares[kept] += shares[joined]
        shares[:, kept] += shares[:, joined]
        shares = np.delete(np.delete(shares, joined, axis=0), joined, axis=1)
        labels[labels == joined] = kept
        labels[labels > joined] -= 1
    return labels


def refined(edges: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Move single groups while that raises modularity. An early merge may have misplaced them."""
    shares = edges / (edges.sum() or 1)
    ends = shares.sum(axis=1)
    surplus = (shares - np.outer(ends, ends)) * ~np.eye(len(edges), dtype=bool)
    labels = labels.copy()
    while len(labels):
        by_division = surplus @ np.eye(labels.max() + 1)[labels]
        gains = by_division - np.take_along_axis(by_division, labels[:, None], axis=1)
        group, division = np.unravel_index(gains.argmax(), gains.shape)
        if gains[group, division] < 1e-12:
            break
        labels[group] = division
    return np.unique(labels, return_inverse=True)[1]
