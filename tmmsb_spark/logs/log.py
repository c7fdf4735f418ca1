"""An opened log: its clean messages, and the account of every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from tmmsb_spark.engine.encoding import Batch, NamedBatch
from tmmsb_spark.engine.mapped import Mapped
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.sharing import parallelism, share
from tmmsb_spark.inference.block import Block
from tmmsb_spark.logs.account.tally import Counts, Tally
from tmmsb_spark.logs.clean.arrays import Pairs
from tmmsb_spark.logs.clean.events import Events
from tmmsb_spark.logs.records import DROPS, ID_PART, JOINED, NAMELESS
from tmmsb_spark.pseudonyms import PseudonymKey


@dataclass(frozen=True)
class Log:
    plan: Callable[[], DataFrame]  # of ``messages``; it may list every file, so it waits for a use
    tally: Tally
    labels: DataFrame | None = None  # for a forum: person, label, weight
    # The same messages in two quicker forms.
    direct: Mapped | None = None  # with ``time`` in seconds, if every message has an id
    named: Parts[NamedBatch] | None = None  # ready for ``pack``, if the log was opened for a fit
    key: PseudonymKey | None = None  # with one, the messages hold pseudonyms
    unmasked: "Log | None" = None  # with a key, the log before hashing; never to be stored

    @cached_property
    def messages(self) -> DataFrame:
        return self.plan()

    def counts(self) -> dict[str, Any]:
        if self.key is None:
            return self.tally.counts()
        return self.key.redact(self.tally.counts()) | {"pseudonym_key_id": self.key.id}

    def summary(self) -> str:
        return self.key.redact(self.tally.summary()) if self.key else self.tally.summary()

    def remarks(self) -> list[str]:
        return self.key.redact(self.tally.remarks()) if self.key else self.tally.remarks()


_BATCH_ROWS = 50_000
_USED = ["id", "time", "sender", "recipients", "replaced", "drop", "label"]


def trimmed(messages: Events) -> Events:
    """Only what the forms below need: the kept messages, and a forum's unanswered posts."""
    is_wanted = np.isin(messages["drop"], [0, DROPS["no_recipient"]])
    events = Events(messages.table.select(_USED), messages.names).where(is_wanted)
    return events.changed(replaced=Pairs.joined())


def named(messages: Events) -> NamedBatch:
    kept = trimmed(messages)
    kept = kept.where(kept["drop"] == 0).compact()
    block = Block.from_sizes(
        kept["sender"], kept.sizes, kept.column("recipients").flatten().to_numpy()
    )
    return NamedBatch(Batch(block, kept["time"] / 1e6), kept.names)


def sent_out(spark: SparkSession, values: list) -> Parts:
    """What the driver has read, for the executors."""
    shared, tasks = share(spark, values), max(1, min(len(values), parallelism(spark)))

    def take(batches: Iterator[pa.RecordBatch]) -> Iterator:
        return (shared.value[at] for batch in batches for at in batch.column(0).to_pylist())

    return Parts.of(spark.range(len(values), numPartitions=tasks), take)


def in_batches(messages: Events) -> Iterator[Events]:
    for start in range(0, len(messages), _BATCH_ROWS):
        yield messages.take(np.arange(start, min(start + _BATCH_ROWS, len(messages)))).compact()


def direct(messages: Parts[Events]) -> Mapped:
    """With ``time`` in seconds. Python need not wait for the JVM to convert these rows."""
    columns = "message_id string, time double, sender string, recipients array<string>"
    return messages.unpacked(lambda own: _rows(own, in_seconds=True), columns)


def frame(messages: Parts[Events], counts: Counts) -> DataFrame:
    columns = "message_id string, timestamp timestamp, sender string, recipients array<string>"
    rows = messages.unpacked(lambda own: _rows(own, in_seconds=False), columns).rows()
    return _with_made_ids(rows, counts)


def labels(messages: Parts[Events]) -> DataFrame:
    """How many posts each person wrote in each forum."""

    def posts(batches: Iterator[Events]) -> Iterator[pa.RecordBatch]:
        for own in map(trimmed, batches):
            yield pa.record_batch([own.people()[0], own.column("label")], ["person", "label"])

    pairs = messages.unpacked(posts, "person string, label string").rows().dropna()
    return pairs.groupBy("person", "label").agg(F.count("*").alias("weight"))


def _rows(batches: Iterator[Events], in_seconds: bool) -> Iterator[pa.RecordBatch]:
    for messages in batches:
        kept = messages.where(messages["drop"] == 0)
        for start in range(0, len(kept), _BATCH_ROWS):
            own = Events(kept.table[start : start + _BATCH_ROWS], kept.names)
            times = pa.array(own["time"] / (1e6 if in_seconds else 1), from_pandas=True)
            if not in_seconds:
                times = times.cast(pa.int64(), safe=False).cast(pa.timestamp("us", "UTC"))
            names = ["message_id", "time" if in_seconds else "timestamp", "sender", "recipients"]
            yield pa.record_batch([own.column("id"), times, *own.people()], names)


def _with_made_ids(rows: DataFrame, counts: Counts) -> DataFrame:
    """Name each message that has no id by its content, however the log is ordered or split.

    ``nightly`` knows its stored mail by these names, so the way that they are made can never
    change. Spark leaves the window out of any query that does not use the id.
    """

    def hexed(number: Column) -> Column:
        return F.lower(F.hex(number))

    name = F.col("message_id")
    parts = F.split(name, ID_PART)
    if counts.joined:
        joined = hexed(F.xxhash64(F.get(parts, 1), F.get(parts, 2)))
        rows = rows.withColumn(
            "message_id", F.when(name.startswith(JOINED), joined).otherwise(name)
        )
    if not counts.nameless:
        return rows
    is_filtered = name.startswith(NAMELESS)
    unfiltered = F.array_remove(F.slice(parts, 3, F.size(parts)), "")
    sender = F.when(is_filtered, F.get(parts, 1)).otherwise(F.col("sender"))
    recipients = F.when(is_filtered, unfiltered).otherwise(F.col("recipients"))
    given = F.when(~is_filtered, name)
    rows = rows.withColumn(
        "content", F.xxhash64(given, "timestamp", sender, F.sort_array(recipients))
    )
    copy = F.row_number().over(Window.partitionBy("content").orderBy("content"))
    made = F.concat_ws("-", hexed(F.col("content")), copy)
    return rows.withColumn("message_id", F.coalesce(given, made)).drop("content")


def with_pseudonyms(rows: DataFrame, key: PseudonymKey) -> DataFrame:
    """Replace whichever of ``message_id``, ``sender``, ``recipients`` and ``person`` it has."""
    shared_key = share(rows.sparkSession, key)

    def pseudonymise(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield batch_with_pseudonyms(batch, shared_key.value)

    return rows.mapInArrow(pseudonymise, rows.schema)  # type: ignore[arg-type]


def batch_with_pseudonyms(batch: pa.RecordBatch, key: PseudonymKey) -> pa.RecordBatch:
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    for name, values in columns.items():
        if name == "message_id":
            columns[name] = key.messages(values)
        elif name in ("sender", "person"):
            columns[name] = key.people(values)
        elif name == "recipients":
            starts = pc.subtract(values.offsets, values.offsets[0])
            people = key.people(values.flatten())
            columns[name] = type(values).from_arrays(starts, people, values.type)
    return pa.RecordBatch.from_arrays(list(columns.values()), schema=batch.schema)
