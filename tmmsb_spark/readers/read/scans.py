"""Bring the pieces of a log to the tasks, by whichever way the executors can reach its files."""

import pickle
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from math import ceil
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.broadcast import lasting_broadcast, parallelism, runs_on_driver
from tmmsb_spark.engine.parts import HeldParts, Parts
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.clean.dataframes import column
from tmmsb_spark.readers.detect.inventory import Inventory
from tmmsb_spark.readers.files import sources
from tmmsb_spark.readers.formats.base import Layout
from tmmsb_spark.readers.formats.rows import LINE_END, boundary
from tmmsb_spark.readers.read.pieces import Piece
from tmmsb_spark.storage.files import literal

MAX_SENT = 100 << 20  # of files that only the driver can reach; Spark Connect refuses much more
TASK_BYTES = 4 << 20, 64 << 20
_PATH = "_metadata.file_path"
_FILE_COST = 16 << 10  # opening a file takes about as long as reading this much

Batches = Iterable[pa.RecordBatch]
Work = Callable[[Iterable[Piece]], Iterator[Any]]


@dataclass(frozen=True)
class DriverScanner:
    """Whole files, in this process. A preview has the ``cells`` of each Spark table, by group."""

    found: Inventory
    cells: Mapping[int, pa.Table]
    buckets: int = 1

    def read(self, files: Sequence[Piece], work: Work) -> Parts:
        pieces = (piece._replace(cells=self.cells.get(piece.group)) for piece in files)
        return HeldParts.holding(None, work(pieces))


class Scanner:
    def __init__(self, spark: SparkSession, found: Inventory) -> None:
        self.spark, self.found, self.cores = spark, found, parallelism(spark)
        size, (least, most) = found.unpacked_size, TASK_BYTES
        self.buckets = max(min(self.cores, ceil(size / least)), ceil(size / most), 1)

    def read(self, files: Sequence[Piece], work: Work) -> Parts:
        """What ``work`` makes of the pieces of each task."""
        reached, lines, whole = list[Piece](), list[Piece](), list[Piece]()
        tables = defaultdict(list)
        for piece in files:
            file, source = piece.file, piece.file.source
            is_for_spark = source.filesystem is None and not sources.is_hidden_from_spark(source)
            has_lines = file.is_splittable and boundary(file.layout) is LINE_END
            if is_for_spark and file.layout.container in ("parquet", "spark-table"):
                tables[piece.group].append(piece)
            elif is_for_spark and has_lines and source.size > TASK_BYTES[1]:
                lines.append(piece)
            else:
                source = sources.for_python_workers(source)
                is_reached = source.filesystem is not None or source.content is not None
                piece = piece._replace(file=replace(file, source=source))
                (reached if is_reached else whole).append(piece)
        ways = [(self._opened, reached), (self._by_lines, lines), (self._whole, whole)]
        ways += [(self._scanned, pieces) for pieces in tables.values()]
        return reduce(Parts.union, [way(pieces, work) for way, pieces in ways if pieces])

    def _opened(self, files: list[Piece], work: Work) -> Parts:
        """Files that Python opens by itself, or that the driver sends."""
        # Packed, because every worker holds all the tasks and a Maildir has a million files.
        packed = [zlib.compress(pickle.dumps(task), 1) for task in self._tasks(files)]
        tasks = lasting_broadcast(self.spark, packed)

        def run(numbers: Iterator[int]) -> Iterator[Any]:
            return work(p for n in numbers for p in pickle.loads(zlib.decompress(tasks.value[n])))

        return Parts.range(self.spark, len(packed), len(packed)).map(run)

    def _tasks(self, files: list[Piece]) -> list[list[Piece]]:
        is_near = runs_on_driver(self.spark)
        sent = [p.file.source for p in files if not (is_near or p.file.source.is_shared)]
        if sum(source.size for source in sent) > MAX_SENT:
            raise InputError(
                f"{sent[0].name}: the input is on the driver's own disk, and over the "
                f"{MAX_SENT >> 20} MiB that can be sent to executors. Move it to shared storage, "
                "or write file://PATH if every machine has it."
            )
        total = sum(piece.file.source.size + _FILE_COST for piece in files)
        rounds = ceil(total / TASK_BYTES[1] / self.cores)  # so that the cores finish together
        size = max(ceil(total / rounds / self.cores), TASK_BYTES[0])
        tasks, done = defaultdict(list), 0
        for piece in files:
            file, parts = piece.file, [piece]
            if not (is_near or file.source.is_shared):
                parts = [piece._replace(file=replace(file, source=file.source.with_content()))]
            elif file.is_splittable and file.source.size > size:
                starts = range(0, file.source.size, size)
                parts = [piece._replace(start=at, end=at + size) for at in starts]
            for part in parts:
                cost = min(file.source.size - part.start, size) + _FILE_COST
                tasks[(done + cost // 2) // size].append(part)
                done += cost
        return list(tasks.values())

    def _whole(self, files: list[Piece], work: Work) -> Parts:
        """Files that only Hadoop reaches come to Python through Spark, each as one value."""
        rows = self.spark.read.format("binaryFile").load(
            [literal(p.file.source.uri) for p in files]
        )
        return _carried(rows.select(_PATH, F.lit(0).alias("start"), "content"), files, work)

    def _by_lines(self, files: list[Piece], work: Work) -> Parts:
        """Large ones with a row a line come as Spark splits them."""
        rows = self.spark.read.text([literal(p.file.source.uri) for p in files])
        line = F.concat(F.col("value").cast("binary"), F.lit(b"\n")).alias("content")
        return _carried(rows.select(_PATH, "_metadata.file_block_start", line), files, work)

    def _scanned(self, files: list[Piece], work: Work) -> Parts:
        """A Spark table, or Parquet files of one layout that only Hadoop reaches."""
        first, table = files[0], self.found.groups[files[0].group].table
        by_uri = {piece.file.source.uri: piece for piece in files}
        stored, path = first.file.layout.time_type, F.lit("")
        if table is None:
            if getattr(stored, "unit", None) == "ns":  # pandas' default, which Spark refuses
                self.spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")
            table = self.spark.read.parquet(*map(literal, by_uri), recursiveFileLookup=True)
            path = F.col(_PATH)

        def pieces(batches: Batches) -> Iterator[Piece]:
            for cells in (pa.Table.from_batches([batch]) for batch in batches):
                if stored is not None and pa.types.is_integer(cells["time"].type):
                    at = cells.schema.get_field_index("time")
                    cells = cells.set_column(at, "time", cells["time"].cast(stored))
                for uri in cells["path"].unique().to_pylist():
                    own = cells.filter(pc.equal(cells["path"], uri))
                    yield by_uri.get(sources.unquoted(uri), first)._replace(cells=own)

        rows = table.select(*cell_columns(first.file.layout), path.alias("path"))
        return Parts.of(rows, lambda batches: work(pieces(batches)))


def cell_columns(layout: Layout) -> list[Column]:
    return [column(*at).alias(slot) for slot, at in layout.stored_columns.items()]


def _carried(rows: DataFrame, files: list[Piece], work: Work) -> Parts:
    """Each row has a file's path, the byte at which its piece starts, and some of that piece."""
    by_uri = {piece.file.source.uri: piece for piece in files}

    def pieces(batches: Batches) -> Iterator[Piece]:
        found = (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))
        for (path, start), own in groupby(found, lambda row: row[:2]):
            piece = by_uri[sources.unquoted(path)]
            source = replace(piece.file.source, content=b"".join(row[2] for row in own))
            yield piece._replace(file=replace(piece.file, source=source), start=start)

    return Parts.of(rows, lambda batches: work(pieces(batches)))
