"""What the running Spark knows about storage: its file systems, and where a plain path leads.

Spark is never imported here. A program that has not imported it has no session, and reads local
paths without a JVM. A job, which starts Spark as late as it can, says how in ``running_job``.
"""

import posixpath
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urlsplit

from pyarrow import fs

from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.hadoop import HDFS_SCHEMES, HadoopHandler, has_driver

# Given the scheme of a path, or None for a plain path; starts Spark if that would help.
Starter = Callable[[str | None], None]

# These name a NameNode, a bucket or a container, unless ``fs.defaultFS`` supplies it.
_NEED_A_HOST = *HDFS_SCHEMES, "s3a", "gs", "abfs", "abfss", "wasb", "wasbs"
# A server, or the client of a service such as AWS Glue's catalogue.
_METASTORE_SERVICES = (
    "hive.metastore.uris",
    "hive.metastore.client.factory.class",
    "hive.imetastoreclient.factory.class",
)

_FILES_PROPERTIES = "spark.files", "spark.yarn.dist.files"  # where spark-submit puts --files
_GLUE_FLAGS = {"--JOB_NAME", "--JOB_ID", "--JOB_RUN_ID"}

_starters: list[Starter] = []
_job_arguments: list[str] = []
_file_systems: dict[tuple[Any, str], fs.FileSystem | None] = {}  # by SparkContext and address


def hadoop_file_system(scheme: str, authority: str) -> fs.FileSystem | None:
    """None without a JVM, or if Hadoop has no driver for the scheme."""
    context, address = context_for(scheme), f"{scheme}://{authority}"
    if context is not None and _file_systems.get((context, address)) is None:
        configuration = _configuration(context)
        _file_systems[context, address] = _opened(context._jvm, configuration, scheme, authority)
    return _file_systems.get((context, address))


def sessionless_file_system(jvm: Any, scheme: str, authority: str) -> fs.FileSystem | None:
    """With the site's Hadoop settings and spark-submit's. Without a scheme, the default one."""
    configuration = jvm.org.apache.hadoop.conf.Configuration()
    for setting in jvm.org.apache.spark.SparkConf().getAllWithPrefix("spark.hadoop."):
        configuration.set(setting._1(), setting._2())
    if not scheme:
        scheme, authority, *_ = urlsplit(configuration.get("fs.defaultFS"))
    # Or Hadoop would hand this one to the session too, whose settings may differ.
    configuration.set(f"fs.{scheme}.impl.disable.cache", "true")
    return _opened(jvm, configuration, scheme, authority)


def _opened(jvm: Any, configuration: Any, scheme: str, authority: str) -> fs.FileSystem | None:
    _check_host(scheme, authority, configuration.get("fs.defaultFS", "file:///"))
    if not has_driver(jvm, configuration, scheme):
        return None
    return fs.PyFileSystem(HadoopHandler(jvm, configuration, f"{scheme}://{authority}"))


def sent_file(name: str) -> str | None:
    """The path or address of the file that ``--files`` sends under this name.

    Only in cluster deploy mode does Spark put it in the driver's folder.
    """
    jvm = getattr(_context_class(), "_jvm", None)
    if jvm is None or "/" in name:
        return None
    listed = ",".join(jvm.System.getProperty(key, "") for key in _FILES_PROPERTIES)
    for file in map(urlsplit, listed.split(",")):
        path = unquote(file.path)
        if name == (file.fragment or posixpath.basename(path)) and path.startswith("/"):
            is_local = file.scheme in ("", "file", "local")
            return path if is_local else f"{file.scheme}://{file.netloc}{path}"
    return None


def deploy_mode() -> str:
    """``client`` or ``cluster`` on a cluster, and otherwise ``local``."""
    context = context_for(None)
    if is_from_glue([*sys.argv, *_job_arguments]):  # whatever Spark's settings say there
        return "cluster"
    if context is None or str(context.master).startswith("local"):
        return "local"
    settings = context.getConf()
    # Kubernetes starts the driver of cluster mode as a client inside its pod.
    in_pod = settings.get("spark.kubernetes.submitInDriver", "false") == "true"
    return "cluster" if in_pod else settings.get("spark.submit.deployMode", "client")


def is_from_glue(arguments: Sequence[str]) -> bool:
    """AWS Glue adds these to the arguments of every script."""
    return any(word.partition("=")[0] in _GLUE_FLAGS for word in arguments)


def is_temporary() -> bool:
    """Whether the driver runs on a machine of the cluster, whose disk is lost with the job."""
    return deploy_mode() == "cluster"


def has_embedded_metastore() -> bool:
    """Whether Hive keeps its list of tables on the driver's disk, as it does unless set up."""
    configuration = _configuration(active_context())
    if any(configuration.get(name) for name in _METASTORE_SERVICES):
        return False
    database = configuration.get("javax.jdo.option.ConnectionURL", "jdbc:derby:")
    return database.startswith("jdbc:derby:") and not database.startswith("jdbc:derby://")


def on_default_file_system(path: str) -> str | None:
    """A plain path's address on a cluster's ``fs.defaultFS``, unless that is the local disk."""
    if deploy_mode() == "local" or not has_context() or path.startswith("~"):
        return None
    default = urlsplit(_configuration(active_context()).get("fs.defaultFS", "file:///"))
    if default.scheme == "file":
        return None
    if not path.startswith("/"):
        file_system = hadoop_file_system(default.scheme, default.netloc)
        if file_system is None:
            return None
        path = f"{file_system.handler.home()}/{path}"
    return f"{default.scheme}://{default.netloc}{path}"


def _configuration(context: Any) -> Any:
    """With the session's own settings, which is where notebooks put their keys."""
    session = sys.modules["pyspark.sql"].SparkSession._instantiatedSession
    if session is None:
        return context._jsc.hadoopConfiguration()
    return session._jsparkSession.sessionState().newHadoopConf()


def _check_host(scheme: str, authority: str, default: str) -> None:
    """Hadoop reports a missing host with the same exception as an outage."""
    if scheme in _NEED_A_HOST and not authority and not default.startswith(f"{scheme}:"):
        raise InputError(
            f"a path that begins with {scheme}:/ names no host, and the default file system is "
            f"{default}. Write it as {scheme}://HOST/PATH, or set fs.defaultFS."
        )


def context_for(scheme: str | None) -> Any:
    """The SparkContext, started if need be. None with no session, on executors and over Connect."""
    if _starters and not has_context():
        _starters[-1](scheme)
    return active_context()


def has_context() -> bool:
    return active_context() is not None


@contextmanager
def running_job(start: Starter, arguments: Sequence[str]) -> Iterator[None]:
    _starters.append(start)
    _job_arguments.extend(arguments)
    try:
        yield
    finally:
        _starters.pop()
        _job_arguments.clear()


def active_context() -> Any:
    return getattr(_context_class(), "_active_spark_context", None)


def _context_class() -> Any:
    return getattr(sys.modules.get("pyspark"), "SparkContext", None)
