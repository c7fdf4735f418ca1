"""The edge weights between people, and their truncated SVD by subspace iteration.

The weights are only ever multiplied and added up, so their rows may lie on the executors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from tmmsb_spark.inference.block import compact_ids
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.state import Activity, Sums


@dataclass(frozen=True)
class EdgeWeights:
    """Whole rows of the pair counts, among the people whom they touch, with their noise evened out.

    That is by a square root if messages are independent, and by a logarithm if they are bursty.
    """

    strengths: sparse.csr_array  # senders × recipients
    sender_ids: np.ndarray
    recipient_ids: np.ndarray

    @classmethod
    def of(cls, counts: sparse.csr_array, dtype: DTypeLike, damping: Damping) -> "EdgeWeights":
        sender_ids = np.flatnonzero(np.diff(counts.indptr)).astype(np.int32)
        starts = np.append(counts.indptr[sender_ids], counts.indptr[-1])
        recipient_ids, columns = compact_ids(counts.indices, counts.shape[1])
        strengths = (np.log1p if damping.power < 1 else np.sqrt)(counts.data.astype(dtype))
        shape = len(sender_ids), len(recipient_ids)
        matrix = sparse.csr_array((strengths, columns, starts), shape=shape)
        return cls(matrix, sender_ids, recipient_ids)

    def sums(self, by_sender: np.ndarray, by_recipient: np.ndarray) -> Sums:
        return Sums([self.sender_ids, self.recipient_ids], [by_sender, by_recipient])


# Adds up a function over all parts of the edge weights. The result has a row for everyone.
SumEdges = Callable[[Callable[[EdgeWeights], Sums]], Sums]


def held_here(counts: sparse.csr_array, activity: Activity, damping: Damping) -> SumEdges:
    """For pair counts that are all in this process."""
    edges = EdgeWeights.of(counts, activity.dtype, damping)

    def sum_edges(compute: Callable[[EdgeWeights], Sums]) -> Sums:
        return compute(edges).dense(slice(0, activity.people), activity.dtype)

    return sum_edges


_SPARE_VECTORS = 10
_MAX_ITERATIONS = 12
_SETTLED_VALUES, _SETTLED_LIKENESS = 0.02, 0.1  # relative changes in one iteration
_WATCHED_PEOPLE = 1000


@dataclass(frozen=True)
class Spectrum:
    """People × rank: the left and right singular vectors, each times its singular value."""

    sending: np.ndarray
    receiving: np.ndarray

    def points(self, rank: int, is_summed: bool = False) -> np.ndarray:
        """One point a person on the unit sphere: whom they write to, and who writes to them.

        Side by side, the two show one-way groups. Summed, they keep the many people of real mail
        who never open a thread together with their colleagues.
        """
        sending, receiving = self.sending[:, :rank], self.receiving[:, :rank]
        joined = sending + receiving if is_summed else np.hstack([sending, receiving])
        return joined / np.maximum(np.linalg.norm(joined, axis=1, keepdims=True), 1e-12)


def decompose(sum_edges: SumEdges, activity: Activity, rank: int, seed: int) -> Spectrum:
    """On a large log an iteration is costly, and k-means gives its final labels long before the
    singular values settle. So there it is sped up, and stops once people look as they did.
    """
    degrees = degrees_of(sum_edges)
    scales = (degrees + degrees.mean(axis=0)) ** -0.5  # so that neither hubs nor loners lead
    people, width = activity.people, min(activity.people, rank + _SPARE_VECTORS)
    watched = slice(None, None, people // _WATCHED_PEOPLE + 1)
    basis = np.random.default_rng(seed).standard_normal((people, width), np.float32)
    basis = basis.astype(activity.dtype) @ _whitening(basis).astype(activity.dtype)
    before, seen = np.zeros_like(basis), np.zeros(())
    for _ in range(_MAX_ITERATIONS):
        left, image = sum_edges(partial(_products, scales, basis)).tables
        squares, rotation = np.linalg.eigh(_gram(left))
        values, rotation = np.sqrt(np.maximum(squares[::-1][:rank], 0)), rotation[:, ::-1][:, :rank]
        earlier = seen
        if activity.is_large:
            seen = _likeness(_spectrum(left[watched], image[watched], values, rotation))
            if np.linalg.norm(seen - earlier) <= _SETTLED_LIKENESS * np.linalg.norm(seen):
                break
        else:
            seen = values
            if np.all(np.abs(seen - earlier) <= _SETTLED_VALUES * seen + 1e-6 * seen[0]):
                break
        # A Chebyshev polynomial, which stays small from 0 to ``noise``. At 0 it is a plain power.
        noise = max(float(squares[0]), 0) if activity.is_large else 0
        following = image - noise / 2 * basis - noise**2 / 16 * before
        whitening = _whitening(following).astype(basis.dtype)
        before, basis = basis @ whitening, following @ whitening
    return _spectrum(left, image, values, rotation)


def degrees_of(sum_edges: SumEdges) -> np.ndarray:
    """People × 2: the weight of each person's edges out, and in."""
    return np.hstack(sum_edges(_degrees).tables)


def _degrees(edges: EdgeWeights) -> Sums:
    senders, recipients = (np.ones((size, 1)) for size in edges.strengths.shape)
    return edges.sums(edges.strengths @ recipients, edges.strengths.T @ senders)


def _products(scales: np.ndarray, basis: np.ndarray, edges: EdgeWeights) -> Sums:
    """A·V and Aᵀ·A·V, where A is the edge weights times the ``scales`` of both ends."""
    rows, columns = scales[edges.sender_ids, :1], scales[edges.recipient_ids, 1:]
    left = rows * (edges.strengths @ (columns * basis[edges.recipient_ids]))
    return edges.sums(left, columns * (edges.strengths.T @ (rows * left)))


def _spectrum(
    left: np.ndarray, image: np.ndarray, values: np.ndarray, rotation: np.ndarray
) -> Spectrum:
    real = values > 1e-6 * values[0]  # directions beyond the matrix's own rank are rounding noise
    rotation = rotation * real
    return Spectrum(
        left @ rotation.astype(left.dtype),
        image @ (rotation / np.where(real, values, 1)).astype(left.dtype),
    )


def _likeness(spectrum: Spectrum) -> np.ndarray:
    """Of each pair of people, as k-means sees them. No rotation of the vectors changes it."""
    points = spectrum.points(spectrum.sending.shape[1])
    points -= points.mean(axis=0)
    return points @ points.T


def _gram(vectors: np.ndarray) -> np.ndarray:
    parts = (part.astype(np.float64) for part in np.array_split(vectors, len(vectors) // 8192 + 1))
    return np.sum([part.T @ part for part in parts], axis=0)


def _whitening(vectors: np.ndarray) -> np.ndarray:
    """What makes these vectors orthonormal; for tall matrices, far quicker than QR."""
    squares, rotation = np.linalg.eigh(_gram(vectors))
    real = squares > 1e-12 * squares[-1]
    return rotation * real / np.sqrt(np.where(real, squares, 1))
