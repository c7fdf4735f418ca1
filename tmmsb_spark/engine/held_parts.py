"""``Parts`` whose values the driver holds, for work that is small and has many steps.

On a window of ``track`` or a day of ``nightly``, each step would cost more as a Spark job than its
work does. A preview has no Spark at all.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from tmmsb_spark.engine.broadcast import Broadcast, lasting_broadcast, parallelism
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import write_tables

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class HeldParts(Parts[T]):
    """One partition, on which each step runs at once. Only ``spread`` needs the session."""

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
