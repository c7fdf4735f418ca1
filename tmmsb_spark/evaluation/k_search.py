"""Find the number of groups that best predicts hidden pairs of people.

Held-out messages mostly repeat pairs that the fit has seen, so on real mail their likelihood rises
with k for ever. A hidden pair can be predicted only through the groups.

The search begins with more groups than it will choose, and merges them down to one.
Each fit starts from the one before, so two scores differ by their k and not by luck.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import ceil, log, sqrt
from typing import Any, Self

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import added_up
from tmmsb_spark.inference.dirichlet import row_sums
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.init import cluster, damping_of, smoothed
from tmmsb_spark.inference.options import MAX_MEMBERSHIPS, FitOptions
from tmmsb_spark.inference.pairs import (
    dots,
    in_threads,
    masked,
    one_blas_thread,
    threads_for,
    weighted_sums,
)
from tmmsb_spark.inference.regrouping import merged_groups
from tmmsb_spark.inference.spectral import EdgeWeights, Spectrum, decompose, degrees_of
from tmmsb_spark.inference.state import Sums

logger = logging.getLogger(__name__)


# Quick fits of the edge weights alone, each without some pairs of people, which then score it. The
# weight from i to j is taken as Poisson, at the rate a_i θ_j π_i R π_jᵀ: the model of messages,
# seen a pair at a time. Memberships must be mixed here too. With hard groups, the people who share
# two teams would pass for a third.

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


MOST_GROUPS = 256
_MOST_MEMBERSHIPS = 128_000_000  # people × groups; the search then takes about 8 GiB
# A search that begins with more groups ends with better ones, so no seed may decide where it does.
_FIRST_KS, _FIRST_WORK = (32, 128), 50_000_000  # the least and most; pairs × groups
_FIRST_OF_LARGE = 64  # a large log seldom has so few groups that 32 would leave some to spare
_COARSE, _FINE = 0.8, 0.95  # of the groups remain after a round of merges
_SPARE_RUNGS = 3  # above a plausible k; the first fits are poor, so fewer would hide a larger k
_FIRST_ITERATIONS, _ITERATIONS = 13, 4
_ENOUGH_PAIRS = 12_000  # a smaller log is fitted in several folds, until as many have been hidden
_TWO_FOLDS_BELOW = 500_000  # pairs; a second fold evens out the luck of the merges
_PARTS_OF_ONE_FOLD = 2
_MOST_PAIRS, _LEAST_EACH = 5_000_000, 40  # of more pairs, a sample that leaves a person so many
# Spare groups predict no worse, so past the right k the likelihood is level and chance would pick
# its peak. So each unit of log k costs a little, and a share of the most that groups gain.
_LEAST_COST, _COST_OF_GAIN = 0.01, 0.03
# Another initialisation moves a score by up to this share of the gain, however large the log.
_ERROR_OF_FITS = 0.01
# The choice lies an error below the best, so that of another seed may lie several below it.
_PLAUSIBLE_ERRORS = 4


@dataclass(frozen=True)
class Score:
    """log P(this recipient, given the sender) of hidden pairs, summed by batch of senders."""

    weights: np.ndarray
    log_likelihoods: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.log_likelihoods.sum() / (self.weights.sum() or 1))

    def less(self, cost: float) -> "Score":
        return replace(self, log_likelihoods=self.log_likelihoods - cost * self.weights)

    def error_against(self, other: "Score") -> float:
        """Of the difference. Both rest on the same pairs, so it is far below that of either."""
        gaps = self.log_likelihoods - other.log_likelihoods
        residuals = gaps - (self.mean - other.mean) * self.weights
        return float(np.linalg.norm(residuals) / (self.weights.sum() or 1))

    def entry(self, best: "Score") -> dict[str, float]:
        error = self.error_against(Score(self.weights, np.zeros(BATCHES)))
        return {"pairs": self.mean, "pairs_se": error, "pairs_gap_se": self.error_against(best)}


Scores = dict[int, Score]  # by k


def search_k(messages: Backend, options: FitOptions) -> dict[str, Any]:
    """The smallest k within an error of the best, as the content of selection.json."""
    people = messages.activity.people
    most = max(1, min(MOST_GROUPS, people // 2, _MOST_MEMBERSHIPS // people))
    scores = _search(_Folds(messages, options), most)
    ks, best = sorted(scores), scores[_best(scores)]
    k = _choice(scores)
    return {
        "k": k,
        "criterion": "pairs",
        "plausible": _plausible(scores),
        "at_edge": k == most,
        "scores": [{"k": k, "bic": None, "heldout": None} | scores[k].entry(best) for k in ks],
    }


def score_ks(messages: Backend, ks: Sequence[int], options: FitOptions) -> list[dict[str, float]]:
    """The scores of just these, which are in ascending order, found in the same way."""
    people = messages.activity.people
    first = min(2 * ks[-1], people, MAX_MEMBERSHIPS // people)
    ladder = sorted({*ks, *_ladder(first, _COARSE)}, reverse=True)
    folds = _Folds(messages, options)
    scores = _scores_of(folds.descent(ladder))
    scores = _net_of_costs(scores | {k: _with_second_try(folds, k, scores[k]) for k in ks})
    best = scores[_best({k: scores[k] for k in ks})]
    return [scores[k].entry(best) for k in ks]


def _search(folds: "_Folds", most: int) -> Scores:
    rungs = _coarse_search(folds, most)
    scores = _scores_of(rungs)
    k = _choice(_net_of_costs(scores))
    above = next((rung for rung in reversed(rungs) if rung.k > k), rungs[0])
    below = _next_below(scores, k)
    between = [one for one in _ladder(above.k, _FINE) if below < one < above.k]
    if set(between) - {k}:
        logger.info(f"Looking closer at {below} to {above.k} groups")
        scores |= _scores_of(folds.descent(between, above))
    checked = {1}
    while (fewer := _next_below(scores, _choice(_net_of_costs(scores)))) not in checked:
        scores[fewer] = _with_second_try(folds, fewer, scores[fewer])
        checked.add(fewer)
    return _net_of_costs(scores)


def _with_second_try(folds: "_Folds", k: int, merged: Score) -> Score:
    """From a new initialisation. A merge may have joined two teams and kept a group of hybrids."""
    (afresh,) = folds.descent([k])
    return max(merged, afresh.score, key=lambda score: score.mean)


def _next_below(scores: Scores, k: int) -> int:
    return max((fewer for fewer in scores if fewer < k), default=1)


def _coarse_search(folds: "_Folds", most: int) -> list["_Rung"]:
    """Down to one group. It begins again with twice as many if the first few do clearly best."""
    of_one, first = _scores_of(folds.descent([1])), min(folds.first_k, most)
    while True:
        logger.info(f"Trying up to {first} groups")
        descent = folds.descent(_ladder(first, _COARSE))
        rungs = list(islice(descent, _SPARE_RUNGS + 1))
        near = _near_the_best(_net_of_costs(of_one | _scores_of(rungs)), _PLAUSIBLE_ERRORS)
        if near[0] <= rungs[-1].k or first == most:
            return [*rungs, *descent]
        first = min(2 * first, most)


def _scores_of(rungs: Iterable["_Rung"]) -> Scores:
    return {rung.k: rung.score for rung in rungs}


def _ladder(k: int, share: float) -> list[int]:
    """From k down to 1."""
    ks = [k]
    while ks[-1] > 1:
        ks.append(min(round(share * ks[-1]), ks[-1] - 1))
    return ks


def _best(scores: Scores) -> int:
    return max(sorted(scores), key=lambda k: scores[k].mean)


def _choice(scores: Scores) -> int:
    return _near_the_best(scores, 1)[0]


def _plausible(scores: Scores) -> list[int]:
    """The least and the most that another seed may choose. What was not tried is not ruled out."""
    least, most = _near_the_best(scores, _PLAUSIBLE_ERRORS)[0], _near_the_best(scores, 1)[-1]
    too_few = max((k for k in scores if k < least), default=0)
    too_many = min((k for k in scores if k > most), default=most + 1)
    return [too_few + 1, too_many - 1]


def _near_the_best(scores: Scores, errors: float) -> list[int]:
    """In ascending order. An error is that of the hidden pairs, or of the fits if that is more."""
    best = scores[_best(scores)]
    of_fits = _ERROR_OF_FITS * (best.mean - scores[1].mean)
    return [
        k
        for k, score in sorted(scores.items())
        if best.mean - score.mean <= errors * max(score.error_against(best), of_fits)
    ]


def _net_of_costs(scores: Scores) -> Scores:
    gain = scores[_best(scores)].mean - scores[1].mean
    cost = _LEAST_COST + _COST_OF_GAIN * gain
    return {k: score.less(cost * log(k)) for k, score in scores.items()}


@dataclass(frozen=True)
class _Rung:
    """The fits of all folds at one k."""

    k: int
    fits: list[PairFit]
    score: Score


class _Folds:
    """They are fitted on the driver: a Spark job would cost several times an iteration's work."""

    def __init__(self, messages: Backend, options: FitOptions) -> None:
        whole, rows = messages.activity, _sampled_people(messages, options)
        self.activity = replace(whole, sent=whole.sent[rows], received=whole.received[rows])
        self.options = options
        weights, people = _edge_weights(messages, rows, options), len(rows)
        least = 2 if weights.nnz < _TWO_FOLDS_BELOW else 1
        count = int(np.clip(ceil(_ENOUGH_PAIRS * FOLDS / weights.nnz), least, FOLDS))
        # Not by the cores, or the rounding of sums, and so perhaps k, would depend on the machine.
        parts = _PARTS_OF_ONE_FOLD if count == 1 else 1
        folds = (Fold(weights, options.seed, number, parts) for number in range(count))
        self.folds = [fold for fold in folds if fold.sent.any()]  # one may hide all of a tiny log
        affordable = max(_FIRST_WORK / weights.nnz, _FIRST_OF_LARGE)
        self.first_k = int(np.clip(min(3 * sqrt(people), affordable), *_FIRST_KS))
        self._spectra: dict[Fold, Spectrum] = {}  # each serves every smaller k too
        self.threads = threads_for(weights.nnz, people * self.first_k)

    def descent(self, ks: Sequence[int], rung: _Rung | None = None) -> Iterator[_Rung]:
        """For each of ``ks``, which descend: from ``rung``, or else from a new initialisation."""
        for number, k in enumerate(ks, 1):
            starts = self.folds if rung is None else rung.fits
            with one_blas_thread():
                found = list(in_threads(partial(self._fitted, k), starts, self.threads))
            total = sum((scores for _, scores in found), np.zeros((2, BATCHES)))
            rung = _Rung(k, [fit for fit, _ in found], Score(*total))
            line = f"k = {k}: log-likelihood {rung.score.mean:.3f} a hidden pair"
            logger.info(line, extra={"step": (number, len(ks))})
            yield rung

    def _fitted(self, k: int, start: Fold | PairFit) -> tuple[PairFit, np.ndarray]:
        if isinstance(start, Fold):
            fit, iterations = self._initial(k, start), _FIRST_ITERATIONS
        else:
            fit, iterations = start.merged(k), _ITERATIONS
        for _ in range(iterations):
            fit = fit.iterated()
        return fit, fit.scores()

    def _initial(self, k: int, fold: Fold) -> PairFit:
        """From one try of k-means. It may join two groups, but hardly with some to spare."""
        seed = self.options.seed
        spectrum = self._spectra.get(fold)
        if spectrum is None or spectrum.sending.shape[1] < k:
            spectrum = self._spectra[fold] = decompose(fold.sum_edges, self.activity, k, seed)
        points = spectrum.points(k)
        labels, _ = cluster(points, k, np.random.default_rng([seed, k, fold.number]), tries=1)
        return PairFit.of(fold, self.options.variant != "paper", labels, k)


def _sampled_people(messages: Backend, options: FitOptions) -> np.ndarray:
    """The ids of everyone, or where the pairs are too many, of a random share of the people."""
    people, share = messages.activity.people, 1.0
    if messages.activity.non_zeros > _MOST_PAIRS:
        pairs = messages.count_pairs(damping_of(messages.activity, options).of_broadcasts)
        share = max(sqrt(_MOST_PAIRS / pairs), _LEAST_EACH * people / pairs)
    return np.flatnonzero(np.random.default_rng([options.seed, 3]).random(people) < share)


def _among(counts: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    return counts if len(rows) == counts.shape[0] else counts[rows][:, rows]


def _edge_weights(messages: Backend, rows: np.ndarray, options: FitOptions) -> sparse.csr_array:
    """Among these people. No other pair leaves the executors."""
    damping = damping_of(messages.activity, options)
    parts = messages.gather_pairs(_among, rows, damping.of_broadcasts)
    weights = added_up(parts, len(rows)).astype(np.float32)
    return weights.log1p() if damping.power < 1 else weights.sqrt()
