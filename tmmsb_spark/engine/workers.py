"""Make sure that the Python workers of a user's own session can run this package."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from threading import Thread
from typing import Any
from weakref import WeakSet

from pyspark.errors import PythonException
from pyspark.sql import SparkSession

from tmmsb_spark.engine.broadcast import is_connect, runs_on_driver
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.errors import InputError

_prepared: "WeakSet[SparkSession]" = WeakSet()


def prepare_workers(spark: SparkSession) -> None:
    """Without PYSPARK_PYTHON, Spark runs whichever ``python3`` comes first on the PATH.

    In local mode the workers are then given this interpreter. On a cluster, where it may not
    exist, they are tried once, so that a wrong one is named as such.
    """
    if spark in _prepared or is_connect(spark) or "PYSPARK_PYTHON" in os.environ:
        return
    if runs_on_driver(spark):
        spark.sparkContext.pythonExec = sys.executable
    else:
        _try_workers(spark)
    _prepared.add(spark)


def warm_up(spark: SparkSession) -> Thread:
    """Spark's first job takes seconds to load its code. Let it, while the driver opens the log."""

    def first_job() -> None:
        with suppress(Exception), Parts.range(spark, 2, 2).persisted() as numbers:
            numbers.shuffle(enumerate, 2).map(iter).collect()  # a real job will show any error

    thread = Thread(target=first_job, daemon=True)
    thread.start()
    return thread


def _try_workers(spark: SparkSession) -> None:
    def import_package(batches: Iterable[Any]) -> Iterator[Any]:
        import tmmsb_spark.engine.parts  # noqa: F401

        yield from batches

    try:
        spark.range(1, numPartitions=1).mapInArrow(import_package, "id long").collect()
    except PythonException as error:
        cause = str(error).strip().rpartition("\n")[2].strip()
        raise InputError(
            f"the executors' python3 cannot run this package ({cause}). Set PYSPARK_PYTHON to a "
            "Python like the driver's, and send the package with --py-files: see docs/cluster.md."
        ) from None
