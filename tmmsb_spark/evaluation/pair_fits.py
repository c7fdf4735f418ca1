"""Quick fits of the edge weights alone, each without some pairs of people, which then score it.

The weight from i to j is taken as Poisson, at the rate a_i θ_j π_i R π_jᵀ: the model of messages,
seen a pair at a time. Memberships must be mixed here too. With hard groups, the people who share
two teams would pass for a third.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.dirichlet import row_sums
from tmmsb_spark.inference.init import smoothed
from tmmsb_spark.inference.pairs import dots, masked, weighted_sums
from tmmsb_spark.inference.regrouping import merged_groups
from tmmsb_spark.inference.spectral import EdgeWeights, degrees_of
from tmmsb_spark.inference.sums import Sums
from tmmsb_spark.inference.threads import in_threads

FOLDS = 10
BATCHES = 256  # of senders, whose sums give the standard errors
_CLASSES = 256  # with few, the hidden pairs would form a pattern that passes for groups
# Held fixed, α weighs more as k grows. So a further group must be shown by people whose mail can
# tell it from the others.
_ALPHA = 0.2
_RATE_PRIOR = 0.1  # edge weight between any two groups
_SMOOTHING = 0.1  # lets people leave a group that was merged wrongly
_TINY = 1e-9


class Fold:
    """The edge weights, with one of ``FOLDS`` random parts of all unordered pairs hidden.

    People are split into classes, and whole pairs of classes are hidden. So a fit can add up the
    pairs that it does see, and need not take a hidden pair for a silent one. Pairs within a class
    are neither shown nor hidden, which keeps everyone out of their own sums.
    """

    def __init__(self, weights: sparse.csr_array, seed: int, number: int, parts: int = 1) -> None:
        people, rng = weights.shape[0], np.random.default_rng([seed, 2])
        self.number, count = number, min(people, _CLASSES)
        self.classes = (rng.permutation(people) % _CLASSES).astype(np.uint8)
        drawn = np.triu(rng.integers(FOLDS, size=(count, count)), 1)
        is_other = ~np.eye(count, dtype=bool)
        self.is_shown = (drawn + drawn.T != number) & is_other

        ends = self.classes.repeat(np.diff(weights.indptr)), self.classes[weights.indices]
        self.hidden = masked(weights, (is_other & ~self.is_shown)[ends]).tocoo()
        shown, everyone = masked(weights, self.is_shown[ends]), np.arange(people, dtype=np.int32)
        cuts = shown.indptr.searchsorted(np.arange(1, parts) * shown.nnz / parts)
        self.shown = [EdgeWeights(shown[own], own, everyone) for own in np.split(everyone, cuts)]
        self.sent, self.received = degrees_of(self.sum_edges).T.copy()

    def sum_edges(self, compute: Callable[[EdgeWeights], Sums]) -> Sums:
        """Over the shown edges, with a thread for each part of them."""
        first, *others = in_threads(compute, self.shown, len(self.shown))
        tables = first.tables
        for part in others:
            tables = [np.vstack([tables[0], part.tables[0]]), tables[1] + part.tables[1]]
        return Sums([first.ids[1]] * 2, [table.astype(np.float32, copy=False) for table in tables])

    def by_class(self, amounts: np.ndarray, membership: np.ndarray) -> np.ndarray:
        """Classes × groups: people's amounts, shared among their groups."""
        return _members(self.classes, len(self.is_shown), amounts) @ membership

    def within_reach(self, amounts: np.ndarray, membership: np.ndarray) -> np.ndarray:
        """For each class, the same of all whose pairs with it are shown."""
        sums = self.is_shown.astype(np.float32) @ self.by_class(amounts, membership)
        return np.maximum(sums, _TINY)


@dataclass(frozen=True)
class PairFit:
    fold: Fold
    has_popularity: bool
    membership: np.ndarray  # π
    rates: np.ndarray  # R
    sending: np.ndarray  # a
    popularity: np.ndarray  # θ

    @classmethod
    def of(cls, fold: Fold, has_popularity: bool, labels: np.ndarray, k: int) -> Self:
        """R starts flat, so the first iteration estimates it from these groups."""
        popularity = (fold.received + 1) / (fold.received.mean() + 1)
        if not has_popularity:
            popularity = np.ones_like(popularity)
        membership = smoothed(np.eye(k, dtype=np.float32), _SMOOTHING)[labels]
        rates = np.full((k, k), 1 / len(labels), np.float32)
        return cls(fold, has_popularity, membership, rates, fold.sent + _TINY, popularity)

    @property
    def k(self) -> int:
        return len(self.rates)

    def iterated(self) -> Self:
        as_sender, as_recipient = self.fold.sum_edges(self._e_step).tables
        between = self.rates * (self.membership.T @ as_sender)
        as_recipient += as_sender @ self.rates.T
        return self._m_step(self.membership * as_recipient, between)

    def scores(self) -> np.ndarray:
        """The weights of the hidden pairs and their log-likelihoods, summed by batch."""
        hidden, reach = self.fold.hidden, self.membership @ self.rates
        senders, recipients = hidden.row, hidden.col
        others = self.popularity @ self.membership - self.popularity[:, None] * self.membership
        totals = np.einsum("ij,ij->i", reach, others)
        affinities = dots(reach, self.membership, senders, recipients)
        logs = np.log(self.popularity[recipients] * affinities / totals[senders])
        sums = hidden.data, hidden.data * logs
        return np.array([np.bincount(senders % BATCHES, values, BATCHES) for values in sums])

    def merged(self, k: int) -> Self:
        """With the most similar groups made one, until ``k`` remain.

        They are compared by the mail of their main members. By their shares of everyone's mail,
        the halves of a large team, or a group that is nobody's own, would outlast two small teams.
        """
        main = self.membership.argmax(axis=1)
        senders = _members(main, self.k, self.sending) @ self.membership
        recipients = _members(main, self.k, self.popularity) @ self.membership
        table = senders @ self.rates @ recipients.T
        groups = np.eye(k, dtype=np.float32)[merged_groups(table.astype(np.float64), k)]
        between = groups.T @ (self.rates * self._chances()) @ groups
        fewer = replace(self, membership=smoothed(self.membership @ groups, _SMOOTHING))
        return replace(fewer, rates=_rates(between, fewer._chances()))

    def _chances(self) -> np.ndarray:
        """Groups × groups: the weight that the shown pairs would have at a rate of 1."""
        senders = self.fold.by_class(self.sending, self.membership)
        return senders.T @ self.fold.within_reach(self.popularity, self.membership)

    def _e_step(self, edges: EdgeWeights) -> Sums:
        reach = self.membership[edges.sender_ids] @ self.rates
        return edges.sums(*weighted_sums(edges.strengths, reach, self.membership))

    def _m_step(self, draws: np.ndarray, between: np.ndarray) -> Self:
        """R, π, a and θ in turn, each at what was drawn over what could have been."""
        fold, rates = self.fold, _rates(between, self._chances())
        to_send = (fold.within_reach(self.popularity, self.membership) @ rates.T)[fold.classes]
        chances = (fold.within_reach(self.sending, self.membership) @ rates)[fold.classes]
        chances *= self.popularity[:, None]
        chances += self.sending[:, None] * to_send + self.k * _ALPHA
        membership = (draws + _ALPHA) / chances
        membership /= row_sums(membership)

        sending = (fold.sent + _TINY) / np.einsum("ij,ij->i", membership, to_send)
        fit = replace(self, membership=membership, rates=rates, sending=sending)
        if not self.has_popularity:
            return fit
        to_receive = (fold.within_reach(sending, membership) @ rates)[fold.classes]
        expected = np.einsum("ij,ij->i", membership, to_receive)
        return replace(fit, popularity=(fold.received + 1) / (expected + 1))


def _rates(between: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Drawn towards the rate of the whole log."""
    return (between + _RATE_PRIOR) / (chances + _RATE_PRIOR * chances.sum() / between.sum())


def _members(labels: np.ndarray, count: int, amounts: np.ndarray) -> sparse.csc_array:
    """Labels × people, with each person's amount in the row of their label."""
    starts = np.arange(len(labels) + 1, dtype=np.int32)
    return sparse.csc_array((amounts, labels, starts), shape=(count, len(labels)))
