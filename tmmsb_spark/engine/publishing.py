"""Where a job's rows go, a folder or ``table:NAME``, and the check that all of them arrived."""

import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from tmmsb_spark.engine.broadcast import SCRATCH_PROPERTY, is_connect, runs_on_driver, setting
from tmmsb_spark.engine.tables import read_table
from tmmsb_spark.errors import InputError, StorageError, wrong_name_reported
from tmmsb_spark.storage import cluster
from tmmsb_spark.storage.files import TABLE_PREFIX, Location, ScratchFolder, is_remote
from tmmsb_spark.storage.formats import count_rows
from tmmsb_spark.storage.output import Output, OutputKind, check_replaceable, refusal

KIND_PROPERTY, COUNTS_PROPERTY = "tmmsb.output", "tmmsb.counts"
_NAME_PART = r"\w+|`[^`]+`"
_NO_RENAMING = "rename is not supported"  # the words of Glue's metastore client
# Delta's catalog leaves the list of tables to the session's own.
_SESSION_CATALOGS = None, "builtin", "org.apache.spark.sql.delta.catalog.DeltaCatalog"


def rows_output(
    name: str, kind: OutputKind, overwrite: bool = False, inputs: Iterable[str] = ()
) -> "Output | TableOutput":
    """Either way, the job writes Parquet files and its marker into the folder of ``staged()``."""
    output_type = TableOutput if name.startswith(TABLE_PREFIX) else Output
    return output_type(name, kind, overwrite, inputs)


def check_rows(folder: Location, counted: int) -> None:
    """Before a staged folder is published: it must hold the rows that the job counted."""
    found = count_rows(folder)
    if found != counted:
        raise StorageError(
            f"{counted:,} rows were counted but {found:,} were written, so nothing was published. "
            "The input may have changed while the job ran."
        )


class TableOutput:
    """A table of the session's catalog, replaced only once the new one is whole.

    As with a folder, ``overwrite`` replaces only what a job of the same kind wrote.
    """

    def __init__(self, name: str, kind: OutputKind, overwrite: bool, inputs: Iterable[str]) -> None:
        self.location, self.kind, self.overwrite = name, kind, overwrite
        table = name.removeprefix(TABLE_PREFIX)
        if not re.fullmatch(rf"({_NAME_PART})(\.({_NAME_PART}))*", table):
            raise InputError(f"{name} is not a table's name. Write it as table:DATABASE.NAME.")
        self._parts = _name_parts(name)
        tables = [other for other in inputs if other.startswith(TABLE_PREFIX)]
        if any(_name_parts(other.lower()) == _name_parts(name.lower()) for other in tables):
            raise refusal(f"{name}: the output would replace the input")
        cluster.context_for(TABLE_PREFIX)  # which starts the job's session
        self._spark = SparkSession.active()
        if _is_forgotten(self._spark, self._parts):
            raise InputError(
                f"{name} would be forgotten when the job ends, since this session has no lasting "
                "metastore. Give Spark one, as with a hive-site.xml, or write to a folder."
            )
        self._check_existing()

    @contextmanager
    def staged(self) -> Iterator[Location]:
        with _staging_folder(self._spark) as folder:
            yield folder
            exists = self._check_existing()
            counts = (folder / self.kind.marker).read_bytes().decode()
            writer = partial(self._writer, read_table(self._spark, folder), counts)
            if not exists:
                writer(self._parts).create()  # Spark lists a table only once its files are written
            else:
                try:  # one commit, in formats such as Delta and Iceberg
                    writer(self._parts).createOrReplace()
                except AnalysisException:
                    self._replace_in_steps(folder, writer)
            self._check_count(folder, self._parts)

    def _writer(self, rows: DataFrame, counts: str, table: list[str]) -> Any:
        provider = setting(self._spark, "spark.sql.sources.default") or "delta"
        writer = rows.writeTo(_quoted(table)).using(provider)
        writer = writer.tableProperty(KIND_PROPERTY, self.kind.marker)
        return writer.tableProperty(COUNTS_PROPERTY, counts)

    def _replace_in_steps(self, folder: Location, writer: Callable[[list[str]], Any]) -> None:
        """Overwriting a Hive table deletes it first, so the new one is built beside it."""
        new = self._beside("new")
        try:
            writer(new).create()
            self._check_count(folder, new)
            was_renamed = self._rename_into_place(new)
        except BaseException:
            _drop(self._spark, new)
            raise
        if not was_renamed:  # if this fails, the rows are still in the table beside it
            _drop(self._spark, self._parts)
            writer(self._parts).create()
            _drop(self._spark, new)

    def _rename_into_place(self, new: list[str]) -> bool:
        """False, with nothing changed, in a catalog that cannot rename, such as AWS Glue's."""
        spark, old = self._spark, self._beside("old")
        try:
            _rename(spark, self._parts, old)
        except Exception as error:  # its type depends on the version of Spark
            if _NO_RENAMING not in str(error):
                raise
            return False
        try:
            _rename(spark, new, self._parts)
        except BaseException:
            _rename(spark, old, self._parts)
            raise
        _drop(spark, old)
        return True

    def _beside(self, purpose: str) -> list[str]:
        *database, name = self._parts
        return [*database, f"{name}_tmmsb_{purpose}_{uuid.uuid4().hex[:8]}"]

    def _check_count(self, folder: Location, table: list[str]) -> None:
        found, count = self._spark.table(_quoted(table)).count(), count_rows(folder)
        if found != count:
            raise StorageError(f"{self.location} holds {found:,} of the {count:,} rows written")

    def _check_existing(self) -> bool:
        """Whether there is a table to replace. Raises if it may not be."""
        table, database = _quoted(self._parts), _quoted(self._parts[:-1])
        with wrong_name_reported(self.location):
            if database and not self._spark.catalog.databaseExists(database):
                raise InputError(f"{self.location}: there is no database {database}. Create it.")
            if not self._spark.catalog.tableExists(table):
                return False
            shown = self._spark.sql(f"SHOW TBLPROPERTIES {table}").collect()
        properties = {row["key"]: row["value"] for row in shown}
        is_ours = properties.get(KIND_PROPERTY) == self.kind.marker
        check_replaceable(self.location, "a table that this job wrote", is_ours, self.overwrite)
        counts = properties.get(COUNTS_PROPERTY, "")
        self.kind.check_count(self.location, counts, self._spark.table(table).count)
        return True


def _rename(spark: SparkSession, source: list[str], target: list[str]) -> None:
    spark.sql(f"ALTER TABLE {_quoted(source)} RENAME TO {_quoted(target[-2:])}")


def _drop(spark: SparkSession, table: list[str]) -> None:
    spark.sql(f"DROP TABLE IF EXISTS {_quoted(table)}")


@contextmanager
def _staging_folder(spark: SparkSession) -> Iterator[Location]:
    """Where executors can write if there is such a place, and else on the driver's disk."""
    scratch, place = ScratchFolder(), setting(spark, SCRATCH_PROPERTY)
    if not place and not is_connect(spark) and not runs_on_driver(spark):
        warehouse = setting(spark, "spark.sql.warehouse.dir") or ""
        place = warehouse if is_remote(warehouse) else None
    folder = scratch.location / "rows"
    if place:
        with suppress(PermissionError):  # a warehouse may be closed to all but its tables
            shared = Location.of(place) / f"tmmsb-staging-{uuid.uuid4().hex}"
            shared.make_folder()
            folder = shared
    folder.make_folder()
    try:
        yield folder
    finally:
        folder.delete()


def _is_forgotten(spark: SparkSession, table: list[str]) -> bool:
    catalog = table[0] if len(table) > 2 else spark.catalog.currentCatalog()
    if catalog.lower() != "spark_catalog":
        return False
    if setting(spark, "spark.sql.catalog.spark_catalog") not in _SESSION_CATALOGS:
        return False
    if setting(spark, "spark.sql.catalogImplementation") == "in-memory":
        return True
    return cluster.is_temporary() and cluster.has_embedded_metastore()


def _name_parts(name: str) -> list[str]:
    return [part.strip("`") for part in re.findall(_NAME_PART, name.removeprefix(TABLE_PREFIX))]


def _quoted(parts: list[str]) -> str:
    return ".".join(f"`{part}`" for part in parts)
