"""How well a model, and two baselines without groups, rank the recipients of held-out messages."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.splits import Draw, wholly_among
from tmmsb_spark.inference.block import Block, PairBatch, pair_matrix
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.parameters import Parameters, Predictor
from tmmsb_spark.inference.variants import VARIANTS

logger = logging.getLogger(__name__)


T = TypeVar("T")

_SHARED_JOB_MEMBERSHIPS = 10_000_000  # above this, models go to the executors one at a time


def moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The count, the sum and the sum of squares."""
    weights = weights.astype(np.float64)
    return np.array([weights.sum(), weights @ values, weights @ values**2])


def mean(sums: np.ndarray) -> float | None:
    return float(sums[1] / sums[0]) if sums[0] else None


def standard_error(sums: np.ndarray) -> float | None:
    count, total, squares = sums
    if count < 2:
        return None
    return float(np.sqrt(max(squares - total**2 / count, 0) / (count - 1) / count))


def sum_each(
    messages: Backend, work: Callable[[Block, T], np.ndarray], items: Sequence[T], groups: int
) -> list[np.ndarray]:
    """For each item, ``work`` summed over the messages. The items hold ``groups`` in all."""
    is_small = groups * messages.activity.people <= _SHARED_JOB_MEMBERSHIPS
    totals: list[np.ndarray] = []
    for batch in [items] if is_small else [[item] for item in items]:
        parts = messages.gather(lambda block, some: [work(block, one) for one in some], batch)
        totals += [np.sum(pieces, axis=0) for pieces in zip(*parts, strict=True)]
    return totals


# Where a method ranks the true recipients of a message, among everyone but the sender.
#
# People who tie share the average of their ranks. Nothing is larger than a few rows of scores.

RECALL_AT = (1, 5, 10)
MEASURES = ("log_likelihood", "rank_at_full_recall", "mrr", *(f"recall_at_{n}" for n in RECALL_AT))
_CHUNK_ENTRIES = 16_000_000
# Up to so many values, comparing each with everyone is quicker than sorting everyone. It saves
# 24% of a large evaluate.
_FEW = 6


class Order(NamedTuple):
    """One sender's view of everyone."""

    scores: Callable[[np.ndarray], np.ndarray]  # of these people
    ahead: Callable[[np.ndarray], np.ndarray]  # of these scores: ``count_ahead`` among everyone


class Method(Protocol):
    def orders(self, senders: np.ndarray) -> Iterator[Order]: ...

    def log_likelihood(self, block: Block) -> np.ndarray:
        """For each row, log P(exactly these recipients, given the sender)."""


@dataclass(frozen=True)
class ModelMethod:
    """A block-model, which ranks by the chance that j receives what i sends."""

    parameters: Parameters

    def orders(self, senders: np.ndarray) -> Iterator[Order]:
        receive = self.parameters.receive_probability()
        if VARIANTS[self.parameters.variant].takes_sizes_as_given:
            receive /= receive.sum(axis=0)  # or the roles of broadcasts would lead every ranking
        step = max(1, _CHUNK_ENTRIES // len(receive))
        for first in range(0, len(senders), step):
            yield from map(
                _order, self.parameters.membership[senders[first : first + step]] @ receive.T
            )

    def log_likelihood(self, block: Block) -> np.ndarray:
        return Predictor.of(self.parameters).predict(block)[1]


def count_ahead(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """For each value: how many of the scores are higher, plus half of those that are equal."""
    if len(values) > _FEW:
        return count_ahead_sorted(values, np.sort(scores))
    return (
        np.array([np.count_nonzero(scores > v) + np.count_nonzero(scores >= v) for v in values]) / 2
    )


def count_ahead_sorted(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return len(scores) - (scores.searchsorted(values) + scores.searchsorted(values, "right")) / 2


def rank_sums(block: Block, method: Method, history: sparse.csr_array) -> np.ndarray:
    """``moments`` of each of MEASURES: for all recipients, then for first-time pairs alone.

    ``history`` has the earlier pair counts of these senders. A first-time recipient is ranked
    among the people to whom the sender had never written.
    """
    if not len(block):
        return np.zeros((2, len(MEASURES), 3))
    people, rows = history.shape[0], block.rows
    keys = block.senders[rows].astype(np.int64) * people + block.recipients
    pairs, pair_of = np.unique(keys, return_inverse=True)
    senders, firsts = np.unique(pairs // people, return_index=True)
    ranks, first_ranks = np.empty(len(pairs)), np.zeros(len(pairs))
    spans = map(slice, firsts, [*firsts[1:], len(pairs)])
    for sender, span, order in zip(senders, spans, method.orders(senders), strict=True):
        recipients = pairs[span] % people
        contacts = history.indices[history.indptr[sender] : history.indptr[sender + 1]]
        values, own = order.scores(recipients), order.scores(np.array([sender]))
        # Half of the recipient is counted as ahead of itself, and the other half makes a rank.
        ranks[span] = order.ahead(values) - (own > values) - (own == values) / 2 + 0.5
        among_new = ranks[span] - count_ahead_sorted(values, np.sort(order.scores(contacts)))
        first_ranks[span] = among_new * ~np.isin(recipients, contacts)
    log_likelihood, is_new = method.log_likelihood(block), first_ranks[pair_of] > 0
    return np.array(
        [
            _sums(ranks[pair_of], rows, log_likelihood, block.weights),
            _sums(first_ranks[pair_of][is_new], rows[is_new], log_likelihood, block.weights),
        ]
    )


def as_metrics(sums: np.ndarray) -> dict[str, Any]:
    """The result of ``rank_sums`` as means and standard errors. A mean of nothing is None."""

    def named(scope: np.ndarray) -> dict[str, Any]:
        means = dict(zip(MEASURES, map(mean, scope), strict=True))
        errors = dict(zip(MEASURES, map(standard_error, scope), strict=True))
        return means | {"standard_errors": errors}

    return named(sums[0]) | {"first_time": {"messages": int(sums[1, 1, 0])} | named(sums[1])}


def _order(scores: np.ndarray) -> Order:
    return Order(scores.take, lambda values: count_ahead(values, scores))


def _sums(
    ranks: np.ndarray, rows: np.ndarray, log_likelihood: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    rows, starts, sizes = np.unique(rows, return_index=True, return_counts=True)
    measures = [
        log_likelihood[rows],
        np.maximum.reduceat(ranks, starts),
        1 / np.minimum.reduceat(ranks, starts),
        *(np.add.reduceat(1.0 * (ranks <= n), starts) / sizes for n in RECALL_AT),
    ]
    return np.array([moments(values, weights[rows]) for values in measures])


# Two ways to guess recipients without groups.
#
# For a likelihood, each person receives independently with probability 1 − exp(−rate), and a
# message has at least one recipient.


@dataclass(frozen=True)
class Popularity:
    """Whoever received most comes first, for every sender."""

    sent: np.ndarray
    received: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return -np.log1p(-(self.received + 1) / (self.sent.sum() + 2))

    def orders(self, senders: np.ndarray) -> Iterator[Order]:
        ordered = np.sort(self.received)
        order = Order(self.received.take, lambda values: count_ahead_sorted(values, ordered))
        return (order for _ in senders)

    def log_likelihood(self, block: Block) -> np.ndarray:
        rates = self.rates
        return _log_likelihood(block, rates[block.recipients], rates.sum() - rates[block.senders])


@dataclass(frozen=True)
class PastCounts:
    """Whoever the sender wrote to most comes first.

    In the likelihood, popularity weighs as one more message, so a new recipient is possible.
    """

    counts: sparse.csr_array
    popularity: Popularity

    def orders(self, senders: np.ndarray) -> Iterator[Order]:
        return map(self._order, senders)

    def log_likelihood(self, block: Block) -> np.ndarray:
        shares, usual = 1 / (self.popularity.sent + 1), self.popularity.rates
        own = self.counts.astype(np.float64)
        own.data = -np.log1p(-own.data * np.repeat(shares, np.diff(own.indptr)))
        senders, recipients = block.senders[block.rows], block.recipients
        rates = np.ravel(own[senders, recipients]) + shares[senders] * usual[recipients]
        totals = own.sum(axis=1) + shares * (usual.sum() - usual)
        return _log_likelihood(block, rates, totals[block.senders])

    def _order(self, sender: int) -> Order:
        row = slice(*self.counts.indptr[sender : sender + 2])
        people = self.counts.shape[0]
        # A last entry that matches nobody gives every search a place to end.
        contacts, counts = np.r_[self.counts.indices[row], people], np.r_[self.counts.data[row], 0]
        strangers = people - (len(contacts) - 1)

        def scores(wanted: np.ndarray) -> np.ndarray:
            places = contacts.searchsorted(wanted)
            return counts[places] * (contacts[places] == wanted)

        return Order(scores, lambda v: count_ahead(v, counts[:-1]) + (v == 0) * strangers / 2)


def _log_likelihood(block: Block, rates: np.ndarray, totals: np.ndarray) -> np.ndarray:
    log_odds = np.bincount(block.rows, np.log(np.expm1(rates)), len(block))
    return log_odds - totals - np.log(-np.expm1(-totals))


EXACT_PAIRS = 1_000_000_000  # senders × people; above this, a sample of the messages is ranked
SAMPLE = 5000


@dataclass(frozen=True)
class Past:
    """The training messages, as the baselines see them."""

    sent: np.ndarray
    received: np.ndarray
    pairs: Callable[[np.ndarray], Iterable[PairBatch]]  # at least of the senders marked true

    def counts(self, is_wanted: np.ndarray) -> sparse.csr_array:
        return pair_matrix(
            self.pairs(is_wanted), len(is_wanted), lambda senders, _: is_wanted[senders]
        )


@dataclass(frozen=True)
class Predictions:
    counts: dict[str, int]
    models: list[dict[str, Any]]
    baselines: dict[str, dict[str, Any]]


def measure_predictions(
    test: Backend,
    is_known: np.ndarray,
    models: Sequence[Parameters],
    past: Past,
    seed: int = 0,
    sample: int | None = None,
) -> Predictions:
    """``is_known`` marks the people of ``test`` that the models and ``past`` have, in order."""
    offered, known = test.activity, wholly_among(test, is_known)
    activity = known.activity
    if not activity.messages:
        raise InputError(
            f"none of the {offered.messages:,} messages to test on has only people whom the fit "
            "saw. Check that both parts come from one organisation, with addresses written alike."
        )
    if sample is None:
        is_large = np.count_nonzero(activity.sent) * activity.people > EXACT_PAIRS
        sample = SAMPLE if is_large else activity.messages
    ranked = known
    if sample < activity.messages:
        # A random split may have used the seed itself, and left only low lots here.
        ranked = known.part(Draw(sample / activity.messages, seed + 1).taken)
    logger.info(f"Ranking everyone for {ranked.activity.messages:,} messages")
    history = past.counts(ranked.activity.sent > 0)
    popularity = Popularity(past.sent, past.received)
    baselines: dict[str, Method] = {
        "past_counts": PastCounts(history, popularity),
        "popularity": popularity,
    }
    methods: list[Method] = [*map(ModelMethod, models), *baselines.values()]
    groups = sum(model.k for model in models)
    sums = sum_each(
        ranked, lambda block, item: rank_sums(block, *item), [(m, history) for m in methods], groups
    )
    if ranked is not known:  # a model's likelihood is cheap enough for every message
        for of_model, exact in zip(
            sums, sum_each(known, _likelihood, models, groups), strict=False
        ):
            of_model[0, 0] = exact
    metrics = list(map(as_metrics, sums))
    counts = {
        "messages": activity.messages,
        "ranked_messages": ranked.activity.messages,
        "messages_with_unknown_people": offered.messages - activity.messages,
        "unknown_people": int(np.count_nonzero((offered.sent + offered.received)[~is_known])),
    }
    return Predictions(counts, metrics[:-2], dict(zip(baselines, metrics[-2:], strict=True)))


def _likelihood(block: Block, parameters: Parameters) -> np.ndarray:
    return moments(ModelMethod(parameters).log_likelihood(block), block.weights)
