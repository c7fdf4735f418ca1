"""Count a log's mail among staff by slice of time, on Spark."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.broadcast import broadcast
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.inference.block import Block, rows_by_value
from tmmsb_spark.inference.staff import messages_among
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import parquet, parquet_files
from tmmsb_spark.workflows.splits import WindowTotals, timed
from tmmsb_spark.workflows.tracking.windows import Conversations, SlicedMail, Slices, days_around

_COLUMNS = "slice int, sender int, recipient int, conversations double"


@contextmanager
def sliced_mail(
    log: PackedLog, is_staff: np.ndarray, split: float, scratch: Location
) -> Iterator[SlicedMail]:
    """The conversations may not fit in memory, so they lie in ``scratch`` while this is open."""
    days = days_around(split, log.vocabulary.first_time, log.vocabulary.last_time)
    slices = Slices.of(days, WindowTotals(log, days).messages, split)
    edges, to_batches, shape = slices.edges, log.to_batches, (log.people, len(slices))

    def each_slice(values: Iterator) -> Iterator[tuple[int, Block]]:
        for batch, numbers in timed(to_batches(values), edges):
            for number, rows in rows_by_value(numbers):
                yield number, batch.block.take(rows)

    def count(values: Iterator) -> sparse.csr_array:
        counts = np.zeros(shape, np.float32)
        for number, messages in each_slice(values):
            counts[:, number] += messages_among(messages, staff.value)
        return sparse.csr_array(counts)

    def rows(values: Iterator) -> Iterator[pa.RecordBatch]:
        for number, messages in each_slice(values):
            columns = Conversations.of(number, messages, staff.value)
            yield pa.record_batch(list(columns), ["slice", "sender", "recipient", "conversations"])

    def batches() -> Iterator[Conversations]:
        for file in parquet_files(scratch):
            with parquet(file) as source:
                for batch in source.iter_batches(1 << 20):
                    yield Conversations(*(column.to_numpy() for column in batch.columns))

    with broadcast(log.spark, is_staff) as staff:
        staff_messages = log.stored.reduce(count, lambda parts: sum(parts, sparse.csr_array(shape)))
        log.stored.unpacked(rows, _COLUMNS).write(scratch)
    yield SlicedMail(slices, staff_messages, batches)
    scratch.delete()
