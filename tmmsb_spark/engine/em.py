"""One EM iteration on Spark: one job over the persisted blocks, which several restarts share."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.reduction import reduce_by_range
from tmmsb_spark.inference.block import Block, joined
from tmmsb_spark.inference.em import Iteration, update_range
from tmmsb_spark.inference.state import Sums, Update

T = TypeVar("T")


def run_on_spark(log: PackedLog, iterations: Sequence[Iteration[T]]) -> list[T]:
    states = [iteration.state for iteration in iterations]
    is_damped = any(state.burstiness for state in states)
    blocks = log.blocks_with_repeats if is_damped else log.blocks
    ranges = log.ranges(sum(state.people.membership[0].nbytes for state in states))

    # 1. Broadcast γ and B, which each iteration holds in its state.
    with broadcast(log.spark, iterations) as shared:
        # 2. E-step, in a pandas UDF: the φ kernel turns messages into sufficient statistics.
        def e_step(partition: Iterator[Block]) -> Iterator[tuple[int, Sums]]:
            for block in joined(partition):
                for i, iteration in enumerate(shared.value):
                    yield i, iteration.e_step(block)

        # 3. Reduce them by ranges of people. The task that adds up a range updates its γ.
        def m_step(i: int, people: slice, sums: Sums) -> Update:
            return update_range(shared.value[i], people, sums)

        updates = reduce_by_range(blocks, ranges, e_step, m_step)

    # 4. Update B on the driver, which gets only the new γ and sums of size K × K.
    return [iteration.finish(Update.join(updates[i])) for i, iteration in enumerate(iterations)]
