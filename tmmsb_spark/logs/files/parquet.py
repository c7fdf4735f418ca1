"""Parquet files as pandas, Arrow and Spark write them. No Spark."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tmmsb_spark.errors import as_input_error
from tmmsb_spark.logs.files import streams
from tmmsb_spark.logs.files.json_objects import Path
from tmmsb_spark.logs.files.sources import Source

_DAMAGE = pa.ArrowException, ValueError, OverflowError, *streams.DAMAGE
_BATCH_ROWS = 125_000
_CODE_BYTES = 5  # for each address; as text, its length alone takes four


@contextmanager
def opened(source: Source, people: Iterable[str] = ()) -> Iterator[pq.ParquetFile]:
    """Where the file holds the columns ``people`` as codes they stay so, which halves the work."""
    fault, fix = f"{source.name} is not a whole Parquet file", "Write it again, or leave it out."
    with as_input_error(fault, fix, *_DAMAGE), source.open() as stream:
        settings = {"buffer_size": 1 << 20, "coerce_int96_timestamp_unit": "us"}
        content = pq.ParquetFile(stream, **settings)
        if leaves := _coded_leaves(content, set(people)):
            settings |= {"metadata": content.metadata, "read_dictionary": leaves}
            content = pq.ParquetFile(stream, **settings)
        yield content


def tables(
    source: Source, columns: Mapping[str, Path], start: int, end: int | None, most: int | None
) -> Iterator[pa.Table]:
    """These columns and ``line``, of the row groups that fall to bytes ``start`` to ``end``."""
    names = list(dict.fromkeys(path[0] for path in columns.values()))
    people = [path[0] for slot, path in columns.items() if slot.startswith(("sender", "to"))]
    with opened(source, people) as content:
        groups, line = content.num_row_groups, 1
        # A group at a time, since a batch of lists cannot span two dictionaries.
        for group in range(groups):
            if end is not None and not start <= group * source.size // groups < end:
                line += content.metadata.row_group(group).num_rows
                continue
            for batch in content.iter_batches(most or _BATCH_ROWS, [group], names, False):
                row = batch.to_struct_array()
                cells = {slot: pc.struct_field(row, list(path)) for slot, path in columns.items()}
                yield pa.table(cells | {"line": np.arange(line, line + len(batch))})
                line += len(batch)


def first_rows(content: pq.ParquetFile, count: int) -> list[dict]:
    """With times as text, since Python's own cannot hold them all."""
    batch = next(content.iter_batches(count, use_threads=False), None)
    if batch is None:
        return []
    columns = [
        column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        if pa.types.is_timestamp(column.type)
        else column
        for column in batch.columns
    ]
    return pa.record_batch(columns, batch.schema.names).to_pylist()


def _coded_leaves(content: pq.ParquetFile, names: set[str]) -> list[str]:
    """Those of plain lists or texts, unless their dictionaries overflowed and left them as text."""
    names = {name for name in names if "struct" not in str(content.schema_arrow.field(name).type)}
    if not content.num_row_groups or not names:
        return []
    group = content.metadata.row_group(0)
    chunks = map(group.column, range(group.num_columns))
    own = [chunk for chunk in chunks if chunk.path_in_schema.partition(".")[0] in names]
    size = sum(chunk.total_uncompressed_size for chunk in own)
    is_coded = size < _CODE_BYTES * sum(chunk.num_values for chunk in own)
    return [chunk.path_in_schema for chunk in own] if is_coded else []
