"""Quick fits of pair counts alone, in this process: to see what holds."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.communities import MOST_PAIRS, Graph
from tmmsb_spark.inference.e_step import Totals
from tmmsb_spark.inference.em import Collapsed, InMemory, has_converged, update_range
from tmmsb_spark.inference.init import first_state, initial_restarts, softened, spectral_labels
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.pairs import masked, weighted_sums, with_data
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.regrouping import likelihood_of, regrouped
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.spectral import Spectrum, decompose, held_here
from tmmsb_spark.inference.state import Activity, Sums
from tmmsb_spark.inference.variants import VARIANTS

MOST_PAIRS_REFITTED = 150_000_000  # a report needs about 100 bytes a pair
_ITERATIONS = 15  # at most; after five, people's second groups have not opened
_MANY_PAIRS, _ITERATIONS_IF_MANY = 2_000_000, 3  # those settle nearly everyone's main group
_FEW_PAIRS = 40_000
_TRIES = 2  # of k-means
_USUAL_COUNT = 4
_DAMPING = Damping.of(burstiness=1)


def check_pairs(pairs: int) -> None:
    if pairs > MOST_PAIRS_REFITTED:
        raise InputError(
            f"{pairs:,} pairs of sender and recipient are above a report's limit of "
            f"{MOST_PAIRS_REFITTED:,}. Read less of the log, with --since, --min-activity or "
            "--max-recipients. 'tmmsb fit' and 'tmmsb export --to csv' have no such limit."
        )


class Refits:
    """Fits of other draws of these counts, by the default variant. They have no standard errors.

    Each pair is taken as messages to one person.
    """

    def __init__(self, expected: sparse.csr_array, k: int) -> None:
        self.expected, self.k = expected, k
        self.resolution: float | None = None
        self.spectrum: Spectrum | None = None
        # As in a fit, a large graph is left to the spectrum: Leiden would find its threads.
        if _FEW_PAIRS < expected.nnz <= MOST_PAIRS:
            self.resolution = Graph.of(expected).resolution_for(k)
        if expected.nnz > _MANY_PAIRS:  # a spectrum of its own would be half of each refit
            activity = _activity(expected)
            self.spectrum = decompose(held_here(expected, activity, _DAMPING), activity, k, 0)

    def redrawn(self, seed: int) -> Parameters:
        """The fit of counts that are drawn from a Poisson law."""
        drawn = np.random.default_rng(seed).poisson(self.expected.data).astype(np.int32)
        counts = masked(with_data(self.expected, drawn), drawn > 0)
        return self.fit(counts, seed)

    def fit(self, counts: sparse.csr_array, seed: int) -> Parameters:
        options = FitOptions(seed=seed, restarts=1)
        labels = self._initial_labels(_unsaturated(counts), options)
        damped = with_data(counts, counts.data.astype(np.float32) ** _DAMPING.power)
        activity = _activity(damped)
        state = first_state(softened(labels, self.k), activity, options)
        state = replace(state, people=state.people.astype(np.float32), burstiness=0.0)
        history: list[float] = []
        for _ in range(_ITERATIONS_IF_MANY if self.spectrum else _ITERATIONS):
            iteration = Collapsed(state, VARIANTS[options.variant])
            update = update_range(iteration, slice(0, len(labels)), pair_e_step(iteration, damped))
            state, objective = iteration.finish(update)
            history.append(objective)
            if has_converged(history, state.movement, activity, options):
                break
        return Parameters.of(state, options.variant)

    def _initial_labels(self, counts: sparse.csr_array, options: FitOptions) -> np.ndarray:
        """Those of a fit. For many pairs, a try or two take the place of its many."""
        activity, k = _activity(counts), self.k
        if counts.nnz <= _FEW_PAIRS:
            pairs = counts.tocoo()
            block = Block.from_sizes(pairs.row, np.ones(pairs.nnz, np.int32), pairs.col, pairs.data)
            (restart,) = initial_restarts(InMemory(block, activity), [k], options)
            return restart.state.people.membership.argmax(axis=1)
        sum_edges = held_here(counts, activity, _DAMPING)
        if self.resolution:
            graph = Graph.of(counts)
            labels = graph.groups(graph.communities(self.resolution, options.seed, runs=1), k)
        else:
            spectrum, found = self.spectrum or decompose(sum_edges, activity, k, options.seed), []
            for is_summed in True, False:
                points = spectrum.points(k, is_summed)
                found += spectral_labels(points, activity, k, options, _TRIES)
            labels = max(found, key=partial(likelihood_of, sum_edges, k))
        return regrouped(sum_edges, labels, k).labels


def pair_e_step(iteration: Collapsed, counts: sparse.csr_array) -> Sums:
    """The fit's E-step without its objective. With one recipient, a message's odds factorise."""
    variant, people, B = iteration.variant, iteration.state.people, iteration.state.B
    tables = variant.role_tables(people, people, B, iteration.role_totals)
    of_senders = np.exp(tables.sender + tables.per_recipient)
    of_recipients = np.exp(tables.recipient)
    sent, got = weighted_sums(counts, of_senders, of_recipients)
    sent *= of_senders
    got *= of_recipients
    offered = variant.offered(sent, sent, people, B, iteration.role_totals)
    messages, everyone = sent.sum(axis=0, dtype=float), np.arange(len(people), dtype=np.int32)
    totals = Totals(0.0, offered.sum(axis=0), messages, messages)
    return Sums([everyone, everyone], [np.hstack([sent, offered]), got], totals.vector())


def _unsaturated(counts: sparse.csr_array) -> sparse.csr_array:
    """Where most pairs write very often, the logarithms of their counts would all look alike."""
    scale = np.median(counts.data) / _USUAL_COUNT
    return (counts / scale).ceil().astype(np.int64) if scale > 1 else counts


def _activity(counts: sparse.csr_array) -> Activity:
    sent, received = (way.sum(axis=1).astype(np.int64) for way in (counts, counts.T))
    return Activity(sent, received, counts.nnz, 2 * counts.nnz)
