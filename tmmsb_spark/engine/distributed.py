"""The backend for a large log: each pass is one Spark job over the persisted blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import TypeVar

import numpy as np
from scipy import sparse

from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.reduction import reduce_by_range, sum_by_person
from tmmsb_spark.engine.sharing import shared
from tmmsb_spark.inference.algorithm import Algorithm, Update, update_range
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import Backend, iterate
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.pairs import added_up
from tmmsb_spark.inference.spectral import Spectrum, Ties, decompose, degree_scales, spectrum_of
from tmmsb_spark.inference.state import Activity, Run, State
from tmmsb_spark.inference.sums import RangeSums, Sums

T = TypeVar("T")

_ONE_TASK_PAIRS = 6_000_000  # up to here, a Spark job costs more than an iteration of the SVD
_SHARED_PASS_BYTES = 256 << 20  # of state; further runs wait for a job of their own


@dataclass(frozen=True)
class Distributed:
    log: PackedLog

    @property
    def activity(self) -> Activity:
        return self.log.activity

    def pair_counts(self) -> sparse.csr_array:
        return added_up(self.log.pairs.collect(), self.log.people)

    def spectrum(self, rank: int, seed: int, bursty: bool) -> Spectrum:
        log, spark, dtype = self.log, self.log.stored.spark, self.activity.dtype
        if log.people * rank <= _ONE_TASK_PAIRS and self._distinct_pairs() <= _ONE_TASK_PAIRS:
            return self._spectrum_in_one_task(rank, seed, bursty)

        def degrees_of(counts: sparse.csr_array) -> Sums:
            return Ties.of(counts, dtype, bursty).degrees()

        degrees, _ = sum_by_person(log.pairs, log.ranges(16), degrees_of, np.float64)
        with shared(spark, degree_scales(degrees, dtype)) as scales:

            def multiply(basis: np.ndarray) -> list[np.ndarray]:
                def products(counts: sparse.csr_array) -> Sums:
                    return Ties.of(counts, dtype, bursty).products(scales.value, vectors.value)

                with shared(spark, basis) as vectors:
                    ranges = log.ranges(basis[0].nbytes)
                    return sum_by_person(log.pairs, ranges, products, dtype)[0]

            return decompose(multiply, self.activity, rank, seed)

    def _distinct_pairs(self) -> int:
        return sum(self.log.pairs.map(lambda own: (counts.nnz for counts in own)).collect())

    def _spectrum_in_one_task(self, rank: int, seed: int, bursty: bool) -> Spectrum:
        with shared(self.log.stored.spark, self.activity) as activity:

            def decompose_whole(parts: Iterator[sparse.csr_array]) -> Iterator[Spectrum]:
                counts = added_up(parts, activity.value.people)
                yield spectrum_of(counts, activity.value, rank, seed, bursty)

            return self.log.pairs.in_one_task().map(decompose_whole).collect()[0]

    def advance(self, runs: Sequence[Run], options: FitOptions, until: int) -> Iterator[list[Run]]:
        return iterate(runs, self.make_pass, self.activity, options, until)

    def run(self, work: Callable[[Backend], T]) -> T:
        return work(self)

    def make_pass(self, algorithm: Algorithm[T], states: Sequence[State]) -> list[T]:
        largest = max(4 * state.people.membership.nbytes for state in states)
        together = ceil(_SHARED_PASS_BYTES / largest)
        return [
            result
            for first in range(0, len(states), together)
            for result in self._one_job(algorithm, states[first : first + together])
        ]

    def _one_job(self, algorithm: Algorithm[T], states: Sequence[State]) -> list[T]:
        log = self.log
        is_damped = any(state.burstiness for state in states)
        blocks = log.blocks_with_repeats if is_damped else log.blocks
        ranges = log.ranges(sum(state.people.membership[0].nbytes for state in states))
        with shared(log.stored.spark, [(algorithm.prepare(s), s.people) for s in states]) as given:

            def sum_messages(own: Iterator[Block]) -> Iterator[tuple[int, Sums]]:
                if held := list(own):
                    block = Block.join(held)
                    for i, (context, people) in enumerate(given.value):
                        yield i, algorithm.sum_messages(context, people, block)

            def update(i: int, sums: RangeSums) -> tuple[np.ndarray, Update]:
                context, people = given.value[i]
                return sums.totals, update_range(algorithm, context, people, sums)

            results = reduce_by_range(blocks, ranges, sum_messages, update)
        return [
            algorithm.finish(state, parts[0][0], Update.join([update for _, update in parts]))
            for state, parts in zip(states, results, strict=True)
        ]
