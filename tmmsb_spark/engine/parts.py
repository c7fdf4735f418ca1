"""A DataFrame whose rows each hold one large Python value, such as a block of messages.

Spark's cost is by the row, so a few packed rows move far faster than one row a message. The
values are pickled in transit only, as Spark does with every UDF; none is ever stored.
"""

import logging
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from types import SimpleNamespace
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, IntegerType, StructField, StructType

from tmmsb_spark.engine.broadcast import (
    Broadcast,
    is_connect,
    lasting_broadcast,
    parallelism,
    runs_on_driver,
)
from tmmsb_spark.engine.tables import Batches, write_from_workers, write_table
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import write_tables

logger = logging.getLogger(__name__)

_refusing: "WeakSet[SparkSession]" = WeakSet()


@contextmanager
def cached(rows: DataFrame) -> Iterator[DataFrame]:
    """Serverless Spark refuses to cache. There the rows are computed again at each use."""
    if not _persist(rows):
        yield rows
        return
    try:
        yield rows
    finally:
        rows.unpersist(blocking=True)


def refuses_to_cache(spark: SparkSession) -> bool:
    return spark in _refusing


def _persist(rows: DataFrame) -> bool:
    spark = rows.sparkSession
    if refuses_to_cache(spark):
        return False
    try:
        rows.persist(StorageLevel.MEMORY_AND_DISK_DESER)
    except PySparkException:
        # If the error is the plan's and not the platform's, its first use fails in the same way.
        if not is_connect(spark):
            raise
        _refusing.add(spark)
        logger.warning("this Spark refuses to cache, so each iteration reads the log again.")
        return False
    return True


T = TypeVar("T")
U = TypeVar("U")

# Spark may put a whole partition into one Arrow batch, which cannot hold more than 2 GiB.
PARTITION_BYTES = 256 << 20

_FAN_IN = 16
_FRAME_BYTES = 1 << 20  # smaller values leave a task together
_SCHEMA = StructType([StructField("route", IntegerType()), StructField("value", BinaryType())])
_known_routes = {1: [0]}

Step = Callable[[Iterator], Iterator[tuple[int, Any]]]  # from values to (route, value)


@dataclass(frozen=True)
class Parts(Generic[T]):
    """Each function given to a method sees the values of one partition, which may be empty.

    Functions that follow each other are composed into one UDF, as Spark would start a worker for
    each, and send the values through the JVM in between. That saves ``score`` 30% of its time.
    """

    source: DataFrame
    step: Step | None = None  # not yet applied to ``source``
    is_one_partition: bool = False
    is_packed: bool = True  # else ``source`` has ordinary rows, and ``step`` gets their batches
    schema: StructType | str = ""  # of the values, once they are ``unpacked``

    @classmethod
    def of(cls, rows: "Rows", pack: Callable[[Batches], Iterator[U]]) -> "Parts[U]":
        batches = rows if isinstance(rows, Parts) else Parts(rows, is_packed=False)
        return batches.map(pack)

    @classmethod
    def range(cls, spark: SparkSession, count: int, partitions: int) -> "Parts[int]":
        return cls.of(
            spark.range(count, numPartitions=partitions),
            lambda batches: (i for batch in batches for i in batch.column(0).to_pylist()),
        )

    @property
    def spark(self) -> SparkSession:
        return self.source.sparkSession

    def shared(self, value: U) -> Broadcast[U]:
        """A value that later steps may read."""
        return lasting_broadcast(self.spark, value)

    @cached_property
    def packed(self) -> DataFrame:
        step = self.step
        if step is None:
            return self.source

        def pack(batches: Batches) -> Batches:
            return map(pa.RecordBatch.from_pandas, _frames(step(batches)))

        def run(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            values = (pickle.loads(value) for frame in frames for value in frame["value"])
            return _frames(step(values))

        if not self.is_packed:
            return self.source.mapInArrow(pack, _SCHEMA)  # type: ignore[arg-type]
        return self.source.mapInPandas(run, _SCHEMA)  # type: ignore[arg-type]

    def map(self, work: Callable[[Iterator[T]], Iterator[U]]) -> "Parts[U]":
        return self.numbered(lambda values: ((0, result) for result in work(values)))

    def numbered(self, work: Callable[[Iterator[T]], Iterator[tuple[int, U]]]) -> "Parts[U]":
        """``work`` yields (number, value), for ``only`` to choose from."""
        earlier = self.step
        if earlier is None:
            return Parts(self.source, work, self.is_one_partition, self.is_packed)

        def both(values: Iterator) -> Iterator[tuple[int, U]]:
            return work(value for _, value in earlier(values))

        return Parts(self.source, both, self.is_one_partition, self.is_packed)

    def only(self, first: int, last: int | None = None) -> "Parts[Any]":
        """The values of ``numbered`` with these numbers. The others never reach Python."""
        is_chosen = F.col("route").between(first, first if last is None else last)
        return Parts(self.packed.where(is_chosen), None, self.is_one_partition)

    def in_one_task(self) -> "Parts[T]":
        return self if self.is_one_partition else Parts(self.packed.coalesce(1), None, True)

    def union(self, other: "Parts[T]") -> "Parts[T]":
        return Parts(self.packed.union(other.packed))

    def shuffle(
        self, work: Callable[[Iterator[T]], Iterator[tuple[int, U]]], partitions: int
    ) -> "Parts[U]":
        """``work`` yields (number, value); the value goes to partition number % partitions."""
        if partitions == 1 and self.is_one_partition:
            return self.numbered(work)
        routes = _routes(self.spark, partitions)
        routed = self.numbered(lambda own: ((routes[i % partitions], v) for i, v in work(own)))
        return Parts(routed.packed.repartition(partitions, "route"), None, partitions == 1)

    def reduce(self, combine: Callable[[Iterator[T]], U], merge: Callable[[Iterator[U]], U]) -> U:
        """Combine each partition, then merge on executors: a single value reaches the driver."""

        def first(values: Iterator[T]) -> Iterator[tuple[int, U]]:
            task = TaskContext.get()
            yield task.partitionId() if task else 0, combine(values)

        def second(values: Iterator[U]) -> Iterator[tuple[int, U]]:
            for value in values:
                yield 0, merge(chain([value], values))

        # On a cluster, one task would receive more than an Arrow batch holds.
        cores = parallelism(self.spark)
        combined = self.shuffle(first, 1 if cores <= _FAN_IN else _FAN_IN)
        if cores > _FAN_IN:
            combined = combined.shuffle(second, 1)
        return combined.map(lambda values: iter([merge(values)])).collect()[0]

    def unpacked(
        self, unpack: Callable[[Iterator[T]], Batches], schema: StructType | str
    ) -> "Parts[pa.RecordBatch]":
        """As batches of ordinary rows, for ``rows`` or ``write``."""
        return replace(self.map(unpack), schema=schema)

    def rows(self) -> DataFrame:
        return self.source.mapInArrow(self._composed(), self.schema)  # type: ignore[arg-type]

    def write(self, folder: Location) -> None:
        """There must be at least one row. Each batch becomes a row group, so make them large."""
        if folder.is_local and (folder.is_shared or runs_on_driver(self.spark)):
            write_from_workers(self.source, self._composed(), folder)  # saves ``score`` 42%
        else:  # Spark's writer has the cluster's credentials and commit protocols
            write_table(self.rows(), folder)

    def _composed(self) -> Callable[[Batches], Batches]:
        """All the steps, as one function of a partition of ``source``."""
        step, is_packed = self.step, self.is_packed
        assert step is not None

        def run(batches: Batches) -> Batches:
            values = (pickle.loads(v.as_buffer()) for batch in batches for v in batch["value"])
            return (result for _, result in step(values if is_packed else batches))

        return run

    def collect(self) -> list[T]:
        if hasattr(type(self.packed), "toArrow"):  # Spark 4
            return [pickle.loads(value.as_buffer()) for value in self.packed.toArrow()["value"]]
        return [pickle.loads(row["value"]) for row in self.packed.collect()]

    @contextmanager
    def persisted(self) -> Iterator["Parts[T]"]:
        """Use what it yields: steps added to this one would not read the cache."""
        with cached(self.packed):
            yield Parts(self.packed, None, self.is_one_partition)


Rows = DataFrame | Parts[pa.RecordBatch]  # the same rows, in the JVM or on their way in Python


def as_frame(rows: Rows) -> DataFrame:
    return rows.rows() if isinstance(rows, Parts) else rows


def _frames(results: Iterator[tuple[int, Any]]) -> Iterator[pd.DataFrame]:
    routes, values, size = [], [], 0
    for route, result in results:
        routes.append(route)
        values.append(_dumps(result))
        size += len(values[-1])
        if size >= _FRAME_BYTES:
            yield pd.DataFrame({"route": np.array(routes, np.int32), "value": values})
            routes, values, size = [], [], 0
    if values:
        yield pd.DataFrame({"route": np.array(routes, np.int32), "value": values})


def _dumps(value: object) -> bytes:
    return pickle.dumps(value, protocol=5)


def _routes(spark: SparkSession, partitions: int) -> list[int]:
    """For each partition, an integer that Spark's hash sends there.

    Hashing the numbers themselves would leave some partitions empty and others doubled. Only the
    balance depends on this: equal routes meet whatever the hash is.
    """
    if partitions not in _known_routes:
        hashed = f"transform(sequence(0, {40 * partitions}), i -> pmod(hash(i), {partitions}))"
        reached, first = np.unique(spark.sql(f"SELECT {hashed}").collect()[0][0], return_index=True)
        routes = np.arange(partitions)
        routes[reached] = first
        _known_routes[partitions] = routes.tolist()
    return _known_routes[partitions]


@dataclass(frozen=True)
class HeldParts(Parts[T]):
    """One partition that the driver holds, and on which each step runs at once.

    A preview has no Spark, and on a small log, window or day a step would cost more as a Spark
    job than its work does. This halves the time of ``track`` on a small log.
    """

    source: Any = None
    session: SparkSession | None = None
    values: list[tuple[int, T]] = field(default_factory=list)  # each with its number

    @classmethod
    def holding(cls, spark: SparkSession | None, values: Iterable[T]) -> "HeldParts[T]":
        return cls(session=spark, values=[(0, value) for value in values])

    @property
    def spark(self) -> SparkSession:
        assert self.session is not None
        return self.session

    def shared(self, value: U) -> Broadcast[U]:
        return SimpleNamespace(value=value)

    def spread(self) -> Parts[T]:
        """The same values on the executors."""
        count, sent = len(self.values), lasting_broadcast(self.spark, self.collect())
        tasks = max(1, min(count, parallelism(self.spark)))
        return Parts.range(self.spark, count, tasks).map(lambda own: (sent.value[n] for n in own))

    @cached_property
    def packed(self) -> DataFrame:
        return self.spread().packed

    def rows(self) -> DataFrame:
        return replace(self.spread(), schema=self.schema).rows()

    def numbered(self, work: Callable[[Iterator[T]], Iterator[tuple[int, U]]]) -> Parts[U]:
        return HeldParts(session=self.session, values=list(work(iter(self.collect()))))

    def only(self, first: int, last: int | None = None) -> Parts[Any]:
        chosen = range(first, (first if last is None else last) + 1)
        return replace(self, values=[pair for pair in self.values if pair[0] in chosen])

    def shuffle(
        self, work: Callable[[Iterator[T]], Iterator[tuple[int, U]]], partitions: int
    ) -> Parts[U]:
        return self.numbered(work)

    def in_one_task(self) -> Parts[T]:
        return self

    def union(self, other: Parts[T]) -> Parts[T]:
        if isinstance(other, HeldParts):
            return replace(self, values=self.values + other.values)
        return super().union(other)

    @contextmanager
    def persisted(self) -> Iterator[Parts[T]]:
        yield self

    def collect(self) -> list[T]:
        return [value for _, value in self.values]

    def write(self, folder: Location) -> None:
        folder.make_folder()
        if self.values:
            write_tables(folder, [pa.Table.from_batches(self.collect())], store_schema=False)
