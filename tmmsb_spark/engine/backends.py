"""The two backends on Spark, and the choice between them."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil
from typing import TypeVar

import numpy as np
from scipy import sparse

from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.em import run_on_spark
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.reduction import sum_by_person
from tmmsb_spark.inference.block import Block, added_up, joined
from tmmsb_spark.inference.em import Backend, InMemory, Iteration, unfinished
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.spectral import EdgeWeights, SumEdges, held_here
from tmmsb_spark.inference.state import Restart, Sums, fits_one_task

T = TypeVar("T")
U = TypeVar("U")

# Up to here the initialisation reads the edge weights in one task, as its dozens of Spark jobs
# would cost more than their work. That saves a sixth of a distributed fit of a million messages.
_ONE_TASK_PAIRS = 6_000_000
_SHARED_JOB_BYTES = 256 << 20  # of state; further restarts wait for a job of their own
_MOST_TASKS = 32
_REPORT_SECONDS = 5  # tasks hand their restarts back this often, for progress and checkpoints
_TASK_MEAN_FIELD_DRAWS = 20_000_000

Copy = tuple[int, InMemory]  # the whole log, with the number of the task that holds it


class Distributed(Backend):
    """Each iteration is one Spark job."""

    def __init__(self, log: PackedLog) -> None:
        self.log, self.activity = log, log.activity

    def gather(self, work: Callable[[Block, T], U], context: T) -> list[U]:
        with broadcast(self.log.spark, context) as given:
            results = self.log.blocks.map(lambda own: (work(b, given.value) for b in joined(own)))
            return results.collect()

    def gather_pairs(
        self, work: Callable[[sparse.csr_array, T], U], context: T, damps_broadcasts: bool = False
    ) -> list[U]:
        pairs = self._pairs(damps_broadcasts)
        with broadcast(self.log.spark, context) as given:
            return pairs.map(lambda own: (work(p, given.value) for p in own)).collect()

    def part(self, select: Callable[[Block], Block], kept: np.ndarray | None = None) -> Backend:
        log, vocabulary = self.log, self.log.vocabulary
        if kept is not None:
            vocabulary = replace(vocabulary, people=vocabulary.people.filter(kept))
        if log.replies_collapsed is not log:
            # A part has no times to collapse replies by, so its repeats stand for them.
            vocabulary = replace(vocabulary, first_time=np.nan, last_time=np.nan)
        return type(self)(log.of_blocks(log.blocks.map(partial(map, select)), vocabulary))

    def on_edges(self, work: Callable[[SumEdges], T], columns: int, damping: Damping) -> T:
        log, spark, dtype = self.log, self.log.spark, self.activity.dtype
        pairs = self._pairs(damping.of_broadcasts)
        is_narrow = log.people * columns <= _ONE_TASK_PAIRS
        if is_narrow and not self.has_pairs_over(_ONE_TASK_PAIRS, damping.of_broadcasts):
            return self._on_edges_in_one_task(work, damping)

        def sum_edges(compute: Callable[[EdgeWeights], Sums]) -> Sums:
            def of_part(counts: sparse.csr_array) -> Sums:
                return job.value(EdgeWeights.of(counts, dtype, damping))

            with broadcast(spark, compute) as job:
                return sum_by_person(pairs, log.ranges(8 * columns), of_part, dtype)

        return work(sum_edges)

    def _pairs(self, damps_broadcasts: bool) -> Parts[sparse.csr_array]:
        return self.log.damped_pairs if damps_broadcasts else self.log.pairs

    def _on_edges_in_one_task(self, work: Callable[[SumEdges], T], damping: Damping) -> T:
        with broadcast(self.log.spark, (work, self.activity)) as job:

            def on_whole(parts: Iterator[sparse.csr_array]) -> Iterator[T]:
                work, activity = job.value
                yield work(held_here(added_up(parts, activity.people), activity, damping))

            return self._pairs(damping.of_broadcasts).in_one_task().map(on_whole).collect()[0]

    def run_iteration(self, iterations: Sequence[Iteration[T]]) -> list[T]:
        largest = max(4 * iteration.state.people.membership.nbytes for iteration in iterations)
        together, results = ceil(_SHARED_JOB_BYTES / largest), []
        for first in range(0, len(iterations), together):
            results += run_on_spark(self.log, iterations[first : first + together])
        return results


class SideBySide(Distributed):
    """For a log that fits in one task: whole restarts run side by side, on copies of it.

    A Spark job would cost far more than an iteration: this saves five sixths of a small log's fit.
    """

    @cached_property
    def whole(self) -> Parts[Copy]:
        people, has_times = self.log.people, self.log.has_times

        def join(blocks: Iterator[Block]) -> Iterator[Copy]:
            yield 0, InMemory.of_distinct(Block.join(list(blocks)), people, has_times)

        return self.log.persisted(self.log.blocks.in_one_task().map(join))

    @cached_property
    def copies(self) -> Parts[Copy]:
        tasks = self._tasks

        def copy(whole: Iterator[Copy]) -> Iterator[tuple[int, Copy]]:
            return ((task, (task, log)) for _, log in whole for task in range(tasks))

        return self.log.persisted(self.whole.shuffle(copy, tasks))

    @property
    def _tasks(self) -> int:
        return min(self.log.cores, _MOST_TASKS)

    def run(self, work: Callable[[Backend], T]) -> T:
        with broadcast(self.log.spark, work) as job:
            return self.whole.map(lambda whole: (job.value(log) for _, log in whole)).collect()[0]

    def run_iteration(self, iterations: Sequence[Iteration[T]]) -> list[T]:
        ks = [iteration.state.k for iteration in iterations]
        return self._spread(InMemory.run_iteration, iterations, ks)

    def advance(
        self, restarts: Sequence[Restart], options: FitOptions, until: int
    ) -> Iterator[list[Restart]]:
        def advance_a_while(log: InMemory, own: list[Restart]) -> list[Restart]:
            deadline = time.monotonic() + _REPORT_SECONDS
            advanced = own
            for advanced in log.advance(own, options, until):  # noqa: B007
                if time.monotonic() > deadline:
                    break
            return advanced

        restarts = list(restarts)
        while active := unfinished(restarts, until):
            ks = [restarts[i].state.k for i in active]
            advanced = self._spread(advance_a_while, [restarts[i] for i in active], ks)
            for i, restart in zip(active, advanced, strict=True):
                restarts[i] = restart
            yield list(restarts)

    def _spread(
        self, work: Callable[[InMemory, list[T]], list[U]], items: Sequence[T], costs: list[int]
    ) -> list[U]:
        """Costliest first, each item goes to the least loaded task. Results keep their order."""
        tasks, copies = (1, self.whole) if len(items) == 1 else (self._tasks, self.copies)
        assigned: list[list[int]] = [[] for _ in range(tasks)]
        for i in sorted(range(len(items)), key=lambda i: -costs[i]):
            min(assigned, key=lambda own: sum(costs[j] for j in own)).append(i)
        with broadcast(copies.spark, list(items)) as all_items:

            def in_task(logs: Iterator[Copy]) -> Iterator[tuple[int, U]]:
                for task, log in logs:
                    results = work(log, [all_items.value[i] for i in assigned[task]])
                    yield from zip(assigned[task], results, strict=True)

            results = dict(copies.map(in_task).collect())
        return [results[i] for i in range(len(items))]


def backend_for(log: PackedLog, k: int, options: FitOptions) -> Backend:
    """With replies collapsed, if the options ask for it. Fixed partitions are distributed."""
    if options.allows_for_bursts:
        log = log.replies_collapsed
    is_small = fits_one_task(log.activity.non_zeros, log.people * k)
    draws = log.activity.distinct * log.people if options.inference == "mean-field" else 0
    is_small = is_small and draws <= _TASK_MEAN_FIELD_DRAWS and not log.fixed_partitions
    return SideBySide(log) if is_small else Distributed(log)
