"""Parquet files as pandas, Arrow and Spark write them. No Spark."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tmmsb_spark.errors import as_input_error
from tmmsb_spark.readers.files import streams
from tmmsb_spark.readers.files.json_objects import Path
from tmmsb_spark.readers.files.sources import Source

_DAMAGE = pa.ArrowException, ValueError, OverflowError, *streams.DAMAGE
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"
_BATCH_ROWS = 125_000
_CODE_BYTES = 6  # for each value, with its share of the dictionary
_READING = {"buffer_size": 1 << 20, "coerce_int96_timestamp_unit": "us"}


@contextmanager
def opened(source: Source, people: Collection[str] = ()) -> Iterator[pq.ParquetFile]:
    """Of the columns of ``people``, those that the file holds as dictionaries are read so."""
    what, fix = f"{source.name} is not a whole Parquet file", "Write it again, or leave it out."
    with as_input_error(what, fix, *_DAMAGE), source.open() as stream:
        metadata = pq.read_metadata(stream)
        coded = _coded_columns(metadata, people)
        yield pq.ParquetFile(stream, metadata=metadata, read_dictionary=coded, **_READING)


def _coded_columns(metadata: pq.FileMetaData, names: Collection[str]) -> list[str]:
    """Spelling their texts out, only to number them again, would be half of the reading."""
    if not (names and metadata.num_row_groups):
        return []
    texts = pa.string(), pa.list_(pa.string())
    fields = metadata.schema.to_arrow_schema()
    plain = {field.name for field in fields if field.name in names and field.type in texts}
    columns = map(metadata.row_group(0).column, range(metadata.num_columns))
    return [
        column.path_in_schema
        for column in columns
        if column.path_in_schema.partition(".")[0] in plain
        and column.total_uncompressed_size < _CODE_BYTES * column.num_values
    ]


def folder_cells(source: Source) -> dict[str, str | None]:
    """The key=value folders that a file lies in, as Spark and Arrow partition a table."""
    folders = takewhile(lambda name: "=" in name, reversed(source.path.split("/")[:-1]))
    cells = {key: unquote(value) for key, _, value in (name.partition("=") for name in folders)}
    if cells.keys() >= {"year", "month", "day"}:
        cells.setdefault("date", "{year}-{month:0>2}-{day:0>2}".format_map(cells))
    return {key: None if _NULL_FOLDER in value else value for key, value in cells.items()}


def with_folder_cells(cells: pa.Table, source: Source, columns: Mapping[str, Path]) -> pa.Table:
    """With those of ``columns`` that it lacks."""
    for slot in columns.keys() - cells.column_names:
        value = pa.scalar(folder_cells(source)[columns[slot][0]], pa.string())
        cells = cells.append_column(slot, pa.repeat(value, len(cells)))
    return cells


def tables(
    source: Source, columns: Mapping[str, Path], start: int, end: int | None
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
            for batch in content.iter_batches(_BATCH_ROWS, [group], names, False):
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
