"""The start of a log, taken the same way as a whole one: quickly, and without Spark for files."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession

from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.logs.account.tally import Tally
from tmmsb_spark.logs.detect.inventory import take_inventory
from tmmsb_spark.logs.log import message_rows, trimmed
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.read.cluster import cell_columns
from tmmsb_spark.logs.read.pipeline import Pipeline

MOST = 1000  # rows that are read of each layout


class Preview(NamedTuple):
    tally: Tally
    messages: list[dict[str, Any]]  # with the columns of ``Log.messages``

    @classmethod
    def of(cls, pipeline: Pipeline) -> "Preview":
        tally, _, kept = pipeline.read(keep=trimmed)
        batches = message_rows(kept.collect())
        return cls(tally, [row for batch in batches for row in batch.to_pylist()])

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
            cells = group.table.select(*cell_columns(group.layout)).limit(MOST)
            first = Parts.of(cells, iter).collect()
            empty = pa.table(dict.fromkeys(group.layout.slots, pa.nulls(0)))
            pipeline.cells[number] = pa.Table.from_batches(first) if first else empty
    return Preview.of(pipeline)
