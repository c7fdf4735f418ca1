"""Find a log's threads on the executors. ``inference/threads.py`` has the rule."""

from collections.abc import Callable, Iterator

import numpy as np

from tmmsb_spark.engine.dealing import by_number
from tmmsb_spark.engine.encoding import Batch
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.inference.block import Block, narrowed, rows_by_value
from tmmsb_spark.inference.threads import Threads, gap_for

_SAMPLE = 200_000  # messages, about, in whole circles

ToBatches = Callable[[Iterator], Iterator[Batch]]


def has_replies(stored: Parts, to_batches: ToBatches, span: float, messages: int) -> bool:
    """Judged by some of the circles, which spares a log without replies its shuffle."""
    gap, every = gap_for(span), np.uint64(messages // _SAMPLE + 1)

    def sample(values: Iterator) -> Iterator[tuple[int, Threads]]:
        for batch in to_batches(values):
            some = batch.take(np.flatnonzero(batch.block.circle_hashes() % every == 0))
            yield 0, Threads.of(some.block, some.times, gap)

    def judge(pieces: Iterator[Threads]) -> Iterator[bool]:
        if held := list(pieces):
            yield Threads.join(held).merged(gap).exceed_chance(span)

    return any(stored.shuffle(sample, 1).map(judge).collect())


def turned(
    stored: Parts, to_batches: ToBatches, span: float, partitions: int, each: int
) -> Parts[Block]:
    """One shuffle by circle, into ``each`` blocks a partition."""
    gap, blocks = gap_for(span), np.uint64(partitions * each)

    def pieces(values: Iterator) -> Iterator[tuple[int, tuple[int, Threads]]]:
        for batch in to_batches(values):
            threads = Threads.of(batch.block, batch.times, gap)
            for number, rows in rows_by_value(narrowed(threads.circles % blocks)):
                yield number // each, (number, threads.take(rows))

    def join(own: Iterator[tuple[int, Threads]]) -> Iterator[Block]:
        return (Threads.join(held).merged(gap).turned() for held in by_number(own))

    return stored.shuffle(pieces, partitions).map(join)
