"""When a job starts Spark, and when it stops it."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
    redirect_stderr,
    suppress,
)
from typing import TYPE_CHECKING, Any

from tmmsb_spark.cli.package import package_zip
from tmmsb_spark.cli.terminal import JavaStream
from tmmsb_spark.engine.session import (
    chosen_master,
    is_submitted,
    java_program,
    jvm,
    running_session,
    site_settings,
    start_spark,
)
from tmmsb_spark.storage.cluster import has_context, running_job
from tmmsb_spark.storage.files import ARROW_SCHEMES, TABLE_PREFIX

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SITE_VARIABLES = "HADOOP_CONF_DIR", "SPARK_CONF_DIR", "SPARK_HOME"


@contextmanager
def spark_session(args: argparse.Namespace) -> Iterator["SparkSession"]:
    """The job's session. One that was already running keeps its settings, and is left running."""
    from tmmsb_spark.engine.broadcast import is_connect, runs_on_driver, send_code
    from tmmsb_spark.engine.workers import warm_up

    name = f"tmmsb {args.job}"
    with ExitStack() as stack:
        spark = running_session()
        if spark is None:
            master = getattr(args, "master", None)
            properties, with_tables = args.spark_properties, _names_a_table(args)
            spark = start_spark(master, properties, args.verbose, name, with_tables)
            stack.callback(spark.stop)
            if is_connect(spark) or not (runs_on_driver(spark) or is_submitted()):
                send_code(spark, package_zip())
            elif runs_on_driver(spark):
                stack.callback(warm_up(spark).join)
        yield spark


@contextmanager
def spark_on_demand(args: argparse.Namespace, words: Sequence[str]) -> Iterator[None]:
    """While this is open, the first path that needs Hadoop starts the job's session."""
    with ExitStack() as stack:

        def start(scheme: str | None) -> None:
            if _needs_spark(args, scheme):
                stack.enter_context(spark_session(args))

        if _is_in_cluster():
            # YARN fails a driver that starts no SparkContext, or is slow to.
            stack.enter_context(spark_session(args))
        stack.enter_context(running_job(start, words))
        yield


@contextmanager
def exit_code_kept() -> Iterator[None]:
    """Around what comes before the session: YARN reports 13 for a driver that never had one."""
    try:
        yield
    except Exception:
        if _is_in_cluster() and not has_context():
            without_waiting = {"spark.scheduler.minRegisteredResourcesRatio": "0"}
            with suppress(Exception):  # the first error is the one to show
                start_spark(None, without_waiting, verbose=False).stop()
        raise


def real_stderr() -> AbstractContextManager[Any]:
    """spark-submit copies Python's standard error to its standard output. Its JVM has the real one.

    In a notebook, whose session is running already, nothing changes.
    """
    if not is_submitted() or has_context():
        return nullcontext()
    return redirect_stderr(JavaStream(jvm().java.lang.System.err, sys.stderr))  # type: ignore[type-var]


def _is_in_cluster() -> bool:
    return is_submitted() and site_settings().get("spark.submit.deployMode") == "cluster"


def _needs_spark(args: argparse.Namespace, scheme: str | None) -> bool:
    """Whether to start Spark for a path of this scheme, for a plain path (None) or a table."""
    if scheme == TABLE_PREFIX:
        return True
    given = getattr(args, "master", None)
    master = chosen_master(given, args.spark_properties)
    if master.startswith("sc://"):
        return False  # a Connect client has no JVM
    if scheme is None:
        return not master.startswith("local")
    fits_nothing = args.job == "report" and not (args.input or given)
    uses_spark = hasattr(args, "master") and not fits_nothing
    if uses_spark or is_submitted() or scheme not in ARROW_SCHEMES:
        return True
    # A job without Spark leaves S3 and the like to Arrow, unless Spark has been set up here.
    is_set_up = args.spark_properties or any(name in os.environ for name in _SITE_VARIABLES)
    return bool(is_set_up and java_program())


def _names_a_table(args: argparse.Namespace) -> bool:
    values = [value if isinstance(value, list) else [value] for value in vars(args).values()]
    return any(str(word).startswith(TABLE_PREFIX) for words in values for word in words)
