"""The start of a log, taken the same way as a whole one: quickly, and without Spark for files."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession

from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.logs.account.tally import Tally, add_notes
from tmmsb_spark.logs.clean.events import Events
from tmmsb_spark.logs.detect.inventory import take_inventory
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.read.cluster import cells_of
from tmmsb_spark.logs.read.pipeline import Pipeline

MOST = 1000  # rows that are read of each layout


class Message(NamedTuple):
    id: str | None
    time: datetime | None
    sender: str
    recipients: list[str]


@dataclass
class Preview:
    tally: Tally
    messages: list[Message]

    @property
    def is_whole(self) -> bool:
        """Whether the input surely holds no more rows than these."""
        found = self.tally.inventory
        return max(self.tally.rows, len(found.files) + len(found.skipped)) < MOST


def read_preview(spark: SparkSession | None, names: Sequence[str], options: ReadOptions) -> Preview:
    """No filter is applied. ``spark`` is needed only for what Spark alone can open."""
    found = take_inventory(spark, names, options, 2 * MOST)  # a sheet has titles too
    pipeline = Pipeline(found, options.without_filters(), most=MOST)
    for number, group in enumerate(found.groups):
        if group.table is not None:
            first = Parts.of(cells_of(group.table, group.layout).limit(MOST), iter).collect()
            empty = pa.table(dict.fromkeys(group.layout.slots, pa.nulls(0)))
            pipeline.cells[number] = pa.Table.from_batches(first) if first else empty
    reading = pipeline.read(keep=messages_of)
    add_notes(reading.tally, options)
    return Preview(reading.tally, [m for some in reading.kept.collect() for m in some])


def messages_of(events: Events) -> list[Message]:
    kept, epoch = events.where(events["drop"] == 0), datetime(1970, 1, 1, tzinfo=UTC)
    times = [epoch + timedelta(microseconds=t) if t == t else None for t in kept["time"].tolist()]
    senders, recipients = (people.to_pylist() for people in kept.people())
    return list(map(Message, kept.column("id").to_pylist(), times, senders, recipients))
