"""Messages on their way into the store: tables of ``SCHEMA``, with the ``day`` of each row.

A day is the ordinal of its date in the store's zone.
"""

from collections.abc import Iterator, Mapping
from datetime import date, datetime, tzinfo
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from tmmsb_spark.engine.broadcast import parallelism
from tmmsb_spark.engine.parts import Parts, Rows
from tmmsb_spark.engine.tables import arrow_schema
from tmmsb_spark.engine.vocabulary import NamedBatch, gathered
from tmmsb_spark.inference.block import as_uniform, rows_by_value, scramble
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.log import Log, named_batch
from tmmsb_spark.storage.formats import with_schema

SCHEMA = (
    T.StructType()
    .add("message_id", T.StringType())
    .add("timestamp", T.TimestampType())
    .add("sender", T.StringType())
    .add("recipients", T.ArrayType(T.StringType()))
    .add("is_reply", T.BooleanType())  # days that earlier releases stored lack it
)

Sizes = dict[date, dict[str, int]]  # the messages and the recipients of each day

_FIRST_DAY = date(1970, 1, 1).toordinal()
_TASK_MESSAGES = 50_000, 500_000  # the fewest that repay a task, and the most that one holds
_TASKS_AT_ONCE = 4  # whose files the driver holds


def midnight(day: date, zone: tzinfo) -> datetime:
    return datetime(day.year, day.month, day.day, tzinfo=zone)


def days_of(microseconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Not through Arrow or pandas, which know fewer zones."""
    in_utc = np.unique(microseconds // 86_400e6).astype(np.int32) + _FIRST_DAY
    days = np.unique([in_utc - 1, in_utc, in_utc + 1])
    starts = [midnight(date.fromordinal(day), zone).timestamp() * 1e6 for day in days]
    return days[np.searchsorted(starts, microseconds, side="right") - 1]


def times_of(rows: pa.Table) -> np.ndarray:
    return rows["timestamp"].cast(pa.int64()).to_numpy()


def dated(rows: pa.Table, zone: tzinfo) -> pa.Table:
    """From cleaned messages, in either form that a ``Log`` gives. Further columns stay."""
    if "time" in rows.column_names:
        microseconds = np.round(rows["time"].to_numpy() * 1e6).astype(np.int64)
        rows = rows.append_column("timestamp", pa.array(microseconds)).drop_columns("time")
    schema = arrow_schema(SCHEMA)
    further = [field for field in rows.schema if field.name not in schema.names]
    rows = with_schema(rows, pa.schema([*schema, *further]))
    return rows.append_column("day", pa.array(days_of(times_of(rows), zone), pa.int32()))


def dated_parts(messages: Rows, zone: tzinfo) -> Parts[pa.Table]:
    return Parts.of(messages, lambda batches: (dated(rows, zone) for rows in gathered(batches)))


def on_driver(log: Log | None) -> NamedBatch:
    """The stored mail of a few days."""
    if log is None:
        nothing = arrow_schema(SCHEMA).empty_table()
        return NamedBatch.of(nothing.append_column("time", pa.array([], pa.float64())))
    return named_batch(Events.joined(log.parts.collect()).with_names_in_order())


def sizes_of(rows: pa.Table) -> Sizes:
    recipients = pc.list_value_length(rows["recipients"]).to_numpy()
    return {
        date.fromordinal(day): {"messages": len(own), "recipients": int(recipients[own].sum())}
        for day, own in rows_by_value(rows["day"].to_numpy())
    }


def tasks_for(spark: SparkSession, messages: int) -> int:
    fewest, most = _TASK_MESSAGES
    return max(min(parallelism(spark), ceil(messages / fewest)), ceil(messages / most))


class File(NamedTuple):
    folder: str
    content: bytes
    sizes: Sizes


def as_files(
    rows: Parts[pa.Table], counts: Mapping[date, int], folders: Mapping[date, str]
) -> Iterator[list[File]]:
    """The messages of the days in ``counts`` as Parquet files, a few at a time.

    Each task takes one span of time, so a folder gets few files, and mostly one. They are small
    enough to pass through the driver, which reaches every kind of store.
    """
    days = sorted(counts)
    numbers = np.array([day.toordinal() for day in days])
    sizes = np.array([counts[day] for day in days])
    starts, total = sizes.cumsum() - sizes, int(sizes.sum())
    names, folder_numbers = np.unique([folders[day] for day in days], return_inverse=True)
    tasks = tasks_for(rows.spark, total)

    def by_span(tables: Iterator[pa.Table]) -> Iterator[tuple[int, tuple[int, pa.Table]]]:
        for table in tables:
            wanted = np.flatnonzero(np.isin(table["day"], numbers))
            at = numbers.searchsorted(table["day"].to_numpy()[wanted])
            # One day may be too much for a task.
            within_day = as_uniform(scramble(times_of(table)[wanted])) * sizes[at]
            places = starts[at] + within_day.astype(np.int64)
            for task, own in rows_by_value(places * tasks // total):
                yield task, (task, table.take(wanted[own]))

    def encode(pieces: Iterator[tuple[int, pa.Table]]) -> Iterator[tuple[int, File]]:
        if not (held := list(pieces)):
            return
        table = pa.concat_tables(piece for _, piece in held).combine_chunks()
        table = table.take(np.argsort(times_of(table), kind="stable"))
        for folder, own in rows_by_value(folder_numbers[numbers.searchsorted(table["day"])]):
            messages = table.slice(own[0], len(own))
            yield held[0][0], File(str(names[folder]), _as_parquet(messages), sizes_of(messages))

    with rows.shuffle(by_span, tasks).numbered(encode).persisted() as files:
        for first in range(0, tasks, _TASKS_AT_ONCE):
            yield files.only(first, first + _TASKS_AT_ONCE - 1).collect()


def _as_parquet(messages: pa.Table) -> bytes:
    """With times as Spark writes them, so that the days of any release read as one table."""
    content = pa.BufferOutputStream()
    settings = {"store_schema": False, "write_page_checksum": True}
    rows = messages.select(SCHEMA.names)
    pq.write_table(rows, content, use_deprecated_int96_timestamps=True, **settings)
    return content.getvalue().to_pybytes()
