"""Stored Parquet, NumPy and JSON files. None of them can hold a pickle."""

import io
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.files import Location, in_threads
from tmmsb_spark.version import __version__

ONLY_FILE = "part-00000.parquet"  # of a table that never has another
# What reading a damaged file may raise, or using what it held. For ``as_input_error``.
MALFORMED = (
    *(OSError, ValueError, LookupError, TypeError),
    *(AttributeError, RecursionError, pa.ArrowException),
)


def parquet_files(table: Location) -> list[Location]:
    return [f for f in table.children() if f.base.endswith(".parquet") and f.base[0] not in "._"]


@contextmanager
def parquet(file: Location) -> Iterator[pq.ParquetFile]:
    """Damage that a page's checksum shows is raised as an OSError."""
    with file.open() as source:
        yield pq.ParquetFile(
            source, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )


def read_parquet(files: Iterable[Location], columns: list[str] | None = None) -> pa.Table:
    tables = []
    for file in files:
        with parquet(file) as source:
            tables.append(source.read(columns))
    return pa.concat_tables(tables)


def with_schema(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """With nulls for the columns that it lacks."""
    absent = pa.nulls(len(rows))
    columns = [rows[name] if name in rows.column_names else absent for name in schema.names]
    return pa.table(columns, schema.names).cast(schema)


def write_tables(
    folder: Location, tables: Iterable[pa.Table], name: str | None = None, **settings: Any
) -> None:
    """One file, from this process and a table at a time. There must be at least one."""
    tables = iter(tables)
    first = next(tables)
    folder.make_folder()
    with (
        (folder / (name or f"part-00000-{uuid.uuid4()}.parquet")).create() as file,
        pq.ParquetWriter(file, first.schema, write_page_checksum=True, **settings) as writer,
    ):
        for table in filter(len, chain([first], tables)):
            writer.write_table(table)


def footers(table: Location) -> list[pq.FileMetaData]:
    """Of the Parquet files in a folder, as the driver sees it."""

    def footer(file: Location) -> pq.FileMetaData:
        with parquet(file) as source:
            return source.metadata

    return in_threads(footer, parquet_files(table), threads=8)


def count_rows(table: Location) -> int:
    return sum(footer.num_rows for footer in footers(table))


def write_arrays(file: Location, arrays: Mapping[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, **arrays)
    file.write_bytes(content.getvalue())


def read_arrays(file: Location) -> dict[str, np.ndarray]:
    """Raises ValueError if the file is damaged."""
    try:
        return dict(np.load(io.BytesIO(file.read_bytes()), allow_pickle=False))
    except (EOFError, zipfile.BadZipFile) as error:
        raise ValueError(str(error)) from None


def check_not_newer(folder: Location, version: int, known: int) -> None:
    if version > known:
        raise InputError(
            f"{folder} has format version {version}, newer than the version {known} "
            f"that tmmsb-spark {__version__} reads. Upgrade tmmsb-spark."
        )
