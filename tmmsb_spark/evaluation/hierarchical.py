"""The paper's simplest rival: hierarchical clustering of the symmetrised counts, and a crude B."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform

from tmmsb_spark.inference.parameters import Parameters


def fit_hierarchical(counts: np.ndarray, sent: np.ndarray, ks: Sequence[int]) -> list[Parameters]:
    """``counts`` is the people × people matrix of messages."""
    tree = cluster_tree(counts)
    memberships = (np.eye(k)[cut(tree, k)] for k in ks)
    return [Parameters("paper", crude_B(counts, sent, m), m, np.ones(len(m))) for m in memberships]


def cluster_tree(counts: np.ndarray) -> np.ndarray:
    """Ward's linkage on the Hellinger distance between people's shares of mail with each other.

    A person counts as their own closest contact, or two who write only to each other would differ.
    """
    both_ways = counts.astype(np.float64) + counts.T
    np.fill_diagonal(both_ways, np.maximum(both_ways.max(axis=1), 1))
    points = np.sqrt(both_ways / both_ways.sum(axis=1, keepdims=True))
    distances = np.sqrt(np.maximum(1 - points @ points.T, 0))
    return linkage(squareform(distances, checks=False), "ward")


def cut(tree: np.ndarray, k: int) -> np.ndarray:
    return cut_tree(tree, k)[:, 0]


def crude_B(counts: np.ndarray, sent: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """Deliveries from one cluster to another, over the chances of one; 0 where there were none."""
    chances = (sent @ membership)[:, None] * (membership.sum(axis=0) - np.eye(membership.shape[1]))
    return membership.T @ counts @ membership / np.maximum(chances, 1)
