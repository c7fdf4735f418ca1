"""EM: what an iteration is, the loop over iterations, and the backend that runs them here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.dirichlet import CACHE_ENTRIES
from tmmsb_spark.inference.e_step import Totals, e_step
from tmmsb_spark.inference.m_step import next_state, update_people
from tmmsb_spark.inference.mean_field import MeanField
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.replies import Damping, replies_collapsed, span_of
from tmmsb_spark.inference.spectral import SumEdges, held_here
from tmmsb_spark.inference.state import Activity, People, Restart, State, Sums, Update
from tmmsb_spark.inference.variants import VARIANTS, Variant

T = TypeVar("T")
U = TypeVar("U")
T_co = TypeVar("T_co", covariant=True)

# Memberships have settled when an iteration moves less than this share of them, on average.
SETTLED, SETTLED_IF_LARGE = 0.003, 0.01

Outcome = tuple[State, float]  # the next state, and the objective of the one before it


class Iteration(Protocol[T_co]):
    """The steps that lead on from one state. Where each of them runs is up to the backend."""

    state: State

    def e_step(self, block: Block) -> Sums:
        """The φ of one block's messages, added up by person."""

    def m_step(self, people: People, sums: Sums) -> Update:
        """For any range of people, given their rows of the whole log's sums."""

    def finish(self, update: Update) -> T_co:
        """The M-step for B."""


class CollapsedEStep:
    """The E-step of a fit, which folding in shares."""

    def __init__(self, state: State, variant: Variant) -> None:
        self.state, self.variant = state, variant
        self.role_totals = variant.role_totals(state.people, state.B)

    def e_step(self, block: Block) -> Sums:
        return e_step(self.variant, self.state, self.role_totals, block)


class Collapsed(CollapsedEStep):
    """The default iteration. It costs (recipients + N)·K + M·K²."""

    def m_step(self, people: People, sums: Sums) -> Update:
        return update_people(self.variant, self.state.B, people, sums)

    def finish(self, update: Update) -> Outcome:
        objective = Totals.of(update.totals).log_normalisers + self.state.penalty
        return next_state(self.variant, self.state, update), objective


def iteration_from(state: State, options: FitOptions) -> Iteration[Outcome]:
    if options.inference == "mean-field":
        return MeanField(state)
    return Collapsed(state, VARIANTS[options.variant])


def update_range(iteration: Iteration, people: slice, sums: Sums) -> Update:
    """The M-step for these people, as many at a time as stay in the processor's cache."""
    size, parts = max(1, CACHE_ENTRIES // iteration.state.k), []
    for first in range(people.start, people.stop, size):
        some = slice(first, min(first + size, people.stop))
        parts.append(iteration.m_step(iteration.state.people[some], sums.within(some)))
    return Update.join(parts)


def iterate(
    restarts: Sequence[Restart],
    run_iteration: Callable[[Sequence[Iteration[Outcome]]], list[Outcome]],
    activity: Activity,
    options: FitOptions,
    until: int,
) -> Iterator[list[Restart]]:
    """EM for several restarts in step. Yields all of them after each iteration."""
    restarts = list(restarts)
    while active := unfinished(restarts, until):
        outcomes = run_iteration([iteration_from(restarts[i].state, options) for i in active])
        for i, (state, objective) in zip(active, outcomes, strict=True):
            if not np.isfinite(objective):
                raise FloatingPointError(f"the objective became {objective}")
            history = (*restarts[i].history, objective)
            converged = has_converged(history, state.movement, activity, options)
            restarts[i] = Restart(state, history, converged)
        yield list(restarts)


def unfinished(restarts: Sequence[Restart], until: int) -> list[int]:
    return [i for i, one in enumerate(restarts) if not one.converged and len(one.history) < until]


def has_converged(
    history: Sequence[float], movement: float, activity: Activity, options: FitOptions
) -> bool:
    # The first value is the initialisation's, which no step produced, so it is not comparable.
    if len(history) <= 2:
        return False
    if options.stops_on_movement:
        return movement < (SETTLED_IF_LARGE if activity.is_large else SETTLED)
    return abs(history[-1] - history[-2]) < options.tolerance * abs(history[-1])


class Backend(Protocol):
    """Distinct messages with weights, here or on Spark: all that a fit or a measure sees."""

    activity: Activity

    def run_iteration(self, iterations: Sequence[Iteration[T]]) -> list[T]:
        """They share one scan of the messages."""

    def gather(self, work: Callable[[Block, T], U], context: T) -> list[U]:
        """``work`` on each partition's messages. Its results must be small."""

    def gather_pairs(
        self, work: Callable[[sparse.csr_array, T], U], context: T, damps_broadcasts: bool = False
    ) -> list[U]:
        """The same for parts of the pair counts. Each pair is in one part."""

    def count_pairs(self, damps_broadcasts: bool = False) -> int:
        """Damping changes no count, but saves building the pairs in a second form."""
        return sum(self.gather_pairs(lambda part, _: part.nnz, None, damps_broadcasts))

    def has_pairs_over(self, most: int, damps_broadcasts: bool = False) -> bool:
        return self.activity.non_zeros > most and self.count_pairs(damps_broadcasts) > most

    def part(self, select: Callable[[Block], Block], kept: np.ndarray | None = None) -> "Backend":
        """What ``select`` makes of each block. If it renumbers people, mark those ``kept``."""

    def on_edges(self, work: Callable[[SumEdges], T], columns: int, damping: Damping) -> T:
        """Do work that reads the edge weights often, into tables of about ``columns`` a person."""

    def advance(
        self, restarts: Sequence[Restart], options: FitOptions, until: int
    ) -> Iterator[list[Restart]]:
        """Take each to convergence or to ``until`` iterations, yielding all of them on the way."""
        return iterate(restarts, self.run_iteration, self.activity, options, until)

    def run(self, work: Callable[["Backend"], T]) -> T:
        """Do work of many iterations wherever they are cheapest, which may be inside a task."""
        return work(self)


@dataclass
class InMemory(Backend):
    """The backend for a log that fits in this process."""

    block: Block
    activity: Activity

    @classmethod
    def of(cls, messages: Block, people: int, times: np.ndarray | None = None) -> "InMemory":
        """Given ``times``, replies stand for their thread's opening."""
        if times is None:
            return cls.of_distinct(messages.collapsed(), people, False)
        return cls.of_distinct(
            replies_collapsed(messages, times).collapsed(), people, span_of(times) > 0
        )

    @classmethod
    def of_distinct(cls, block: Block, people: int, has_times: bool) -> "InMemory":
        """For a block that is collapsed already, and its replies too if it ``has_times``."""
        activity = Activity.of(block, people, has_times)
        if activity.burstiness and block.repeats is None:
            block = block.with_repeats(block.pair_counts(people))
        return cls(block, activity)

    def gather(self, work: Callable[[Block, T], U], context: T) -> list[U]:
        return [work(self.block, context)]

    def gather_pairs(
        self, work: Callable[[sparse.csr_array, T], U], context: T, damps_broadcasts: bool = False
    ) -> list[U]:
        return [work(self.block.pair_counts(self.activity.people, damps_broadcasts), context)]

    def part(self, select: Callable[[Block], Block], kept: np.ndarray | None = None) -> Backend:
        people = self.activity.people if kept is None else int(kept.sum())
        return self.of_distinct(select(self.block), people, self.activity.replies is not None)

    def on_edges(self, work: Callable[[SumEdges], T], columns: int, damping: Damping) -> T:
        counts = self.block.pair_counts(self.activity.people, damping.of_broadcasts)
        return work(held_here(counts, self.activity, damping))

    def run_iteration(self, iterations: Sequence[Iteration[T]]) -> list[T]:
        everyone, results = slice(0, self.activity.people), []
        for iteration in iterations:
            sums = iteration.e_step(self.block).dense(everyone)
            results.append(iteration.finish(update_range(iteration, everyone, sums)))
        return results
