"""From the name of an input to its files, or to a table that only Spark can open."""

import json
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import quote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.shipping import is_connect
from tmmsb_spark.engine.tables import arrow_schema
from tmmsb_spark.errors import StorageError, UnknownFileSystem, wrong_name_reported
from tmmsb_spark.logs.detect.groups import FileGroup
from tmmsb_spark.logs.detect.tables import ROW_BYTES, SAMPLE_ROWS, typed_table
from tmmsb_spark.logs.files import sources
from tmmsb_spark.logs.files.sources import TABLE_PREFIX, Source
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.storage.files import literal

_HEAD_THROUGH_SPARK = 1 << 20  # more than a bzip2 block
_WHOLE_THROUGH_SPARK = 128 << 20


def listing(
    spark: SparkSession | None, name: str, options: ReadOptions
) -> Sequence[Source | FileGroup]:
    if spark is None:
        return sources.list_sources(name, options.span)
    with wrong_name_reported(name):
        if name.startswith(TABLE_PREFIX):
            return [_table(name, spark.table(name.removeprefix(TABLE_PREFIX)), options)]
        try:
            return sources.list_sources(name, options.span)
        except (UnknownFileSystem, StorageError):
            if not is_connect(spark):  # else Spark's own file system has been asked already
                raise
        return _through_spark(spark, name, options)


def _through_spark(
    spark: SparkSession, name: str, options: ReadOptions
) -> list[Source | FileGroup]:
    """For a file system that a Connect server has a driver or the credentials for, and we lack."""
    files = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(name)
    rows = files.select("path", "length", F.unix_seconds("modificationTime")).collect()
    _refuse_delta(spark, [row.path for row in rows])
    listed = []
    for path, size, modified in rows:
        uri = sources.unquoted(quote(path, safe=":/@"))  # this column is not quoted
        listed.append(Source(uri, uri, path, size, modified, None, named=len(rows) == 1))
    if len(listed) > 1:
        root = posixpath.commonprefix([file.uri for file in listed]).rpartition("/")[0]
        listed = sources.walk_listed(root, listed, options.span)
    if listed and all(file.uri.endswith(".parquet") for file in listed):
        paths = [literal(file.path) for file in listed]
        table = spark.read.parquet(*paths, recursiveFileLookup=True, mergeSchema=True)
        return [_table(name, table, options)]
    wanted = F.col("path").isin([file.path for file in listed])
    small = files.where(wanted & (F.col("length") <= _WHOLE_THROUGH_SPARK))
    heads = dict(small.select("path", F.substring("content", 1, _HEAD_THROUGH_SPARK)).collect())
    found: list[Source | FileGroup] = []
    for file in listed:
        if file.path not in heads:
            lines = spark.read.text(literal(file.uri)).select(F.col("value").cast("binary"))
            heads[file.path] = b"".join(line + b"\n" for (line,) in lines.take(500))
        head = bytes(heads[file.path])
        if head.startswith(b"PAR1"):
            found.append(_table(file.uri, spark.read.parquet(literal(file.uri)), options))
        else:
            found.append(replace(file, content=head))
    return found


def _refuse_delta(spark: SparkSession, paths: Sequence[str]) -> None:
    """Spark's listing hides ``_delta_log``, so ask for it wherever a table could have its root."""
    folders = {posixpath.dirname(path) for path in paths if path.endswith(".parquet")}
    for folder in sorted({re.sub(r"(/[^/]+=[^/]*)+$", "", folder) for folder in folders}):
        try:
            spark.read.format("binaryFile").load(f"{literal(folder)}/_delta_log/*.json").take(0)
        except AnalysisException:  # there is no such path
            continue
        raise sources.table_folder(folder, "Delta")


def _table(name: str, table: DataFrame, options: ReadOptions) -> FileGroup:
    source = Source(name, name, name, ROW_BYTES * table.count(), 0, None)
    texts = table.limit(SAMPLE_ROWS // 5).select(F.to_json(F.struct("*"))).collect()
    rows = [json.loads(text) for (text,) in texts]
    file = typed_table(source, "spark-table", arrow_schema(table.schema), rows, options)
    return FileGroup(file.layout, [file], file.seen, table)
