"""Parquet tables between Spark and a Location, whether or not the executors can reach it."""

import inspect
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from tmmsb_spark.engine.broadcast import lasting_broadcast, runs_on_driver
from tmmsb_spark.engine.vocabulary import in_tables
from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.files import Location, literal
from tmmsb_spark.storage.formats import parquet, parquet_files, with_schema, write_tables

Batches = Iterator[pa.RecordBatch]

_PIECE_BYTES = 64 << 20  # of rows in memory, on their way through the driver
_MOST_SENT = 1 << 30  # of Parquet files that only the driver can reach
_BATCH_ROWS = 10_000


def write_table(rows: DataFrame, folder: Location) -> None:
    """Write Parquet files into ``folder``, which may exist already: one, even for no rows."""
    if _spark_writes(rows.sparkSession, folder):
        rows.write.mode("append").parquet(folder.uri)
        if not parquet_files(folder):
            raise _not_shared(folder)
    elif folder.is_shared:
        # On a mount that an executor lacks, Spark's writer would make the folder and say nothing.
        write_from_workers(rows, _joined, folder)
        if not parquet_files(folder):
            write_empty(rows.schema, folder)
    else:
        _write_through_driver(rows, folder)


def write_empty(schema: StructType, folder: Location) -> None:
    """A file without rows, so that the folder still reads as a table with these columns."""
    write_tables(folder, [arrow_schema(schema).empty_table()])


def write_from_workers(
    source: DataFrame, work: Callable[[Batches], Batches], folder: Location
) -> None:
    """Each task writes the results of ``work`` to a local folder, a row group for each batch.

    The rows skip the JVM, which saves 42% of a large ``score``.
    """
    job = uuid.uuid4()

    def write_file(batches: Batches) -> Batches:
        results = work(batches)
        first, task = next(results, None), TaskContext.get()
        if first is None or task is None:
            return
        if not folder.is_folder():
            raise _not_shared(folder)
        # Every attempt at a task ends under the same name, so its rows count once.
        partial = folder / f"_attempt-{task.taskAttemptId()}"
        name = f"part-{task.partitionId():05}-{job}.parquet"
        settings = {"store_schema": False, "write_page_checksum": True}
        with partial.create() as file, pq.ParquetWriter(file, first.schema, **settings) as writer:
            for batch in chain([first], results):
                writer.write_batch(batch)
        partial.move_to(folder / name)
        yield pa.record_batch([pa.array([name])], ["name"])

    folder.make_folder()
    written = source.mapInArrow(write_file, "name string").collect()  # type: ignore[arg-type]
    found = {file.base: file for file in folder.children()}
    if any(row["name"] not in found for row in written):
        raise _not_shared(folder)
    for name, file in found.items():
        if name.startswith("_attempt-"):
            file.delete()


def _spark_writes(spark: SparkSession, folder: Location) -> bool:
    return not folder.is_local or runs_on_driver(spark)


def _not_shared(folder: Location) -> InputError:
    place = re.sub(r"/\.([^/]+)\.tmmsb-.*", r"/\1", folder.uri)  # the output, not its workspace
    return InputError(
        f"{place} is not the same folder on the executors as on the driver, so nothing was "
        "published. Use shared storage, or a path without file:// for the driver's own disk."
    )


def _joined(batches: Batches) -> Batches:
    for piece in _pieces(batches):
        yield from piece.combine_chunks().to_batches()


def _write_through_driver(rows: DataFrame, folder: Location) -> None:
    """The folder is on the driver's own disk, so the rows stream there a partition at a time."""

    def serialise(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for first in range(0, len(batch), _BATCH_ROWS):  # a row must fit in a Connect message
                content = _packed(pa.Table.from_batches([batch.slice(first, _BATCH_ROWS)]))
                yield pa.record_batch([pa.array([content])], ["batch"])

    schema = arrow_schema(rows.schema)
    arrived = rows.mapInArrow(serialise, "batch binary").toLocalIterator(prefetchPartitions=True)
    pieces = _pieces(batch for row in arrived for batch in pa.ipc.open_stream(row.batch))
    write_tables(folder, chain([schema.empty_table()], (piece.cast(schema) for piece in pieces)))


def read_table(
    spark: SparkSession, *folders: Location, schema: StructType | None = None
) -> DataFrame:
    """The rows of folders on one file system. Given a ``schema``, a file may lack some columns."""
    folder = folders[0]
    if folder.is_shared or runs_on_driver(spark):
        # The option keeps Spark from taking a column out of a name such as date=2024-12-01.
        names = [literal(each.uri) for each in folders]
        reader = spark.read if schema is None else spark.read.schema(schema)
        return reader.parquet(*names, recursiveFileLookup=True, pathGlobFilter="*.parquet")
    files = [file for each in folders for file in parquet_files(each)]
    if not files:
        raise InputError(f"{folder} holds no Parquet file. Check the path.")
    if sum(file.size() or 0 for file in files) > _MOST_SENT:
        raise InputError(
            f"{folder} is on the driver's own disk, and over the {_MOST_SENT >> 20} MiB that can "
            "be sent to executors. Move it to shared storage, or write file://PATH if every "
            "machine has it."
        )
    with parquet(files[0]) as source:
        schema = schema or from_arrow_schema(source.schema_arrow)
    return from_driver(spark, _batches(files), schema)


def from_driver(
    spark: SparkSession, batches: Iterable[pa.RecordBatch], schema: StructType
) -> DataFrame:
    """Rows that only the driver has."""

    def send(piece: pa.Table) -> DataFrame:
        """A plan of its own, so that only the task that needs a piece fetches it."""
        content = lasting_broadcast(spark, _packed(with_schema(piece, arrow_schema(schema))))

        def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for _ in batches:
                yield from pa.ipc.open_stream(content.value)

        return spark.range(1, numPartitions=1).mapInArrow(unpack, schema)

    sent = [send(piece) for piece in _pieces(batches)]
    return reduce(type(sent[0]).union, sent) if sent else spark.createDataFrame([], schema)


def arrow_schema(schema: StructType) -> pa.Schema:
    """With times in UTC, which older versions of Spark assume and newer ones must be told."""
    takes_zone = "timezone" in inspect.signature(to_arrow_schema).parameters
    return to_arrow_schema(schema, timezone="UTC") if takes_zone else to_arrow_schema(schema)


def _batches(files: list[Location]) -> Iterator[pa.RecordBatch]:
    for file in files:
        with parquet(file) as source:
            yield from source.iter_batches(_BATCH_ROWS)


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    return in_tables(batches, lambda batch: batch.nbytes, _PIECE_BYTES)


def _packed(table: pa.Table) -> bytes:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
