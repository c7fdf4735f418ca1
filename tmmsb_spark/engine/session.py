"""Start Spark: on the cluster that was named, or in local mode sized for this machine.

Spark is imported only once it is needed, since jobs such as ``report`` mostly run without it.
"""

import atexit
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.cluster import has_context, sent_file
from tmmsb_spark.storage.files import Location, is_remote, read_through

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

INSTALL_JAVA = (
    "Install Java 17 or newer: 'sudo apt install default-jre-headless', "
    "'brew install openjdk@17', or from https://adoptium.net."
)
_MASTER = re.compile(r"local(\[(\d+|\*)(,\s*\d+)?\])?|local-cluster\[.+\]|yarn|(spark|k8s)://.+")
# The savings were measured on local fits.
_EVERYWHERE = {
    "spark.sql.session.timeZone": "UTC",
    # Small batches reuse their buffers, so blocks reach Python sooner: 13%.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(4 << 20),
}
_JAVA_OPTIONS = (
    # The optimising compiler takes a core from the workers, and Python does the heavy work.
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m "
    # The default collector is slow with large rows, and runs each time that its spaces grow.
    "-XX:+UseParallelGC -XX:MetaspaceSize=256m"
)
_LOCAL = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",  # a task has one core
    "spark.driver.extraJavaOptions": _JAVA_OPTIONS,
    # Nothing crosses a network, and no lost executor makes a stage run again.
    "spark.broadcast.compress": "false",
    "spark.shuffle.compress": "false",
    "spark.shuffle.checksum.enabled": "false",
    "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
    "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
    "spark.buffer.size": str(1 << 20),
    # Planning and compiling cost more than they save on a few packed rows.
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.artifact.isolation.enabled": "false",
    # Workers keep freed memory, and so need no new pages for every block: 7 to 16%.
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(512 << 20),
}
# The libraries are loaded once for all workers: 11%.
_DAEMON = {"spark.python.daemon.module": "tmmsb_spark.engine.local_daemon"}
_MASTER_KEYS = "spark.remote", "spark.master"
_LOG_PROPERTIES = "log4j.configurationFile", "log4j2.configurationFile", "log4j.configuration"
_LOG_FILES = "log4j2.properties", "log4j2.xml", "log4j.properties"


def start_spark(
    master: str | None,
    properties: dict[str, str],
    verbose: bool,
    name: str = "tmmsb",
    with_tables: bool = False,
) -> "SparkSession":
    """``properties`` win over all but ``master``. ``with_tables`` connects to Hive's metastore."""
    from pyspark.sql import SparkSession

    settings, builder = dict(_EVERYWHERE), SparkSession.Builder()
    master, submitted = chosen_master(master, properties), is_submitted()
    properties = {key: value for key, value in properties.items() if key not in _MASTER_KEYS}
    if master.startswith("sc://"):
        settings["spark.app.name"] = name
        return builder.config(map=dict(settings | properties)).remote(master).getOrCreate()
    settings["spark.ui.showConsoleProgress"] = "false"
    if not submitted:
        _check_java()
        _check_spark_home()
        settings["spark.app.name"] = name
        settings["spark.driver.memory"] = f"{max(1024, _memory_bytes() // 3 >> 20)}m"
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ["PYSPARK_PYTHON"] = sys.executable
        settings |= _LOCAL | {"spark.sql.shuffle.partitions": str(4 * _cores())}
    if re.fullmatch(r"local(\[.*\])?", master) and not submitted:
        # Under spark-submit the package may come as a zip, which a daemon does not yet see.
        settings |= _DAEMON | _unix_sockets()
    if submitted:  # what was given to spark-submit stands
        settings = _not_set_by_site(settings)
        settings["spark.sql.session.timeZone"] = "UTC"
    settings |= {"spark.master": master} | properties
    with tempfile.TemporaryFile() as log:
        try:
            with nullcontext() if verbose or submitted else _stderr_to(log):
                jvm(settings)
                settings = _unless_set(verbose, with_tables) | settings
                return builder.config(map=dict(settings)).getOrCreate()
        except Exception as error:
            _check_start(master)
            log.seek(0)
            output = log.read().decode(errors="replace")
            raise RuntimeError(f"Spark did not start: {output.strip()}\n{error}") from error


def _unix_sockets() -> dict[str, str]:
    """They reach a worker sooner than TCP does. Spark asks no secret on them, so they are hidden.

    A socket's path has about 100 bytes, too few for any TMPDIR.
    """
    if sys.platform != "linux" or not os.access("/tmp", os.W_OK):
        return {}
    folder = tempfile.mkdtemp(prefix="tmmsb-", dir="/tmp")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    prefix = "spark.python.unix.domain.socket"
    return {f"{prefix}.enabled": "true", f"{prefix}.dir": folder}


def chosen_master(given: str | None, properties: dict[str, str]) -> str:
    configured = next((properties[key] for key in _MASTER_KEYS if key in properties), None)
    master = given or os.environ.get("SPARK_REMOTE") or configured
    if not master and is_submitted():
        master = site_settings().get("spark.master")
    return master or f"local[{_cores()}]"


def _unless_set(verbose: bool, with_tables: bool) -> dict[str, str]:
    """Defaults that give way to the site's own settings."""
    java = jvm().java.lang
    resource = java.Thread.currentThread().getContextClassLoader().getResource
    # By default Spark never releases an idle executor that holds a cached block.
    defaults = {"spark.dynamicAllocation.cachedExecutorIdleTimeout": "10min"}
    names_log_settings = any(map(java.System.getProperty, _LOG_PROPERTIES))
    if not (verbose or names_log_settings or any(map(resource, _LOG_FILES))):
        defaults["spark.log.level"] = "OFF"
    if with_tables and resource("org/apache/hadoop/hive/conf/HiveConf.class"):
        defaults["spark.sql.catalogImplementation"] = "hive"
    return _not_set_by_site(defaults)


def _not_set_by_site(settings: dict[str, str]) -> dict[str, str]:
    site = site_settings()
    return {key: value for key, value in settings.items() if not site.contains(key)}


def running_session() -> "SparkSession | None":
    from pyspark.sql import SparkSession

    session = SparkSession.getActiveSession()
    if session is None and (has_context() or "DATABRICKS_RUNTIME_VERSION" in os.environ):
        return SparkSession.Builder().getOrCreate()  # the platform's, and not ours to stop
    return session


def is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def jvm(settings: dict[str, str] | None = None) -> Any:
    """That of spark-submit, or else one launched with these settings."""
    from pyspark import SparkConf, SparkContext

    if SparkContext._jvm is None:
        SparkContext._ensure_initialized(conf=SparkConf().setAll(list((settings or {}).items())))
    return SparkContext._jvm


def read_before_session(name: str) -> bytes:
    """A file on any store that says how to start the session, and so cannot wait for it."""
    if not os.path.exists(name):
        name = sent_file(name) or name
    if os.path.exists(name):
        return Path(name).read_bytes()  # which may be a pipe
    can_launch = "SPARK_REMOTE" not in os.environ and java_program()
    if has_context() or not (is_submitted() or (is_remote(name) and can_launch)):
        return Location.of(name).read_bytes()
    with _passing_jvm() as java:
        return read_through(java, name)


@contextmanager
def _passing_jvm() -> Iterator[Any]:
    """That of spark-submit, or else one that is ended again: a JVM's memory is fixed at launch."""
    from pyspark.java_gateway import launch_gateway

    if is_submitted():
        yield jvm()
        return
    _check_spark_home()
    gateway = launch_gateway(popen_kwargs={"stderr": subprocess.DEVNULL})
    try:
        yield gateway.jvm
    finally:
        gateway.shutdown()
        gateway.proc.communicate()  # it ends when its standard input is closed


def site_settings() -> Any:
    """What spark-submit and spark-defaults.conf have set. Each look-up asks the JVM."""
    from pyspark import SparkConf

    jvm()
    return SparkConf()


def _check_start(master: str) -> None:
    """After Spark has failed to start, look for the causes that the user can fix."""
    if not _MASTER.fullmatch(master):
        raise InputError(
            f"--master {master!r} is not a Spark address. "
            "Use local[N], spark://HOST:PORT, yarn, k8s://HOST or sc://HOST."
        ) from None
    if java := java_program():
        import pyspark

        banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
        version = re.search(r'version "(?:1\.)?(\d+)', banner)
        if version and int(version[1]) < (8 if pyspark.__version__.startswith("3.") else 17):
            raise InputError(f"Java {version[1]} is too old for Spark. {INSTALL_JAVA}") from None


def java_program() -> str | None:
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=os.path.join(home, "bin") if home else None)


def _check_java() -> None:
    if java_program():
        return
    if home := os.environ.get("JAVA_HOME"):
        raise InputError(f"JAVA_HOME is {home}, which holds no Java. {INSTALL_JAVA}")
    raise InputError(f"Spark needs Java, and none was found. {INSTALL_JAVA}")


def _check_spark_home() -> None:
    """PySpark starts the jars of SPARK_HOME, and speaks only to those of its own version."""
    import pyspark

    home = os.environ.get("SPARK_HOME")
    if not home:
        return
    if not Path(home, "bin", "spark-submit").exists():
        raise InputError(f"SPARK_HOME is {home}, which holds no Spark. Correct it, or unset it.")
    for jar in Path(home, "jars").glob("spark-core_*.jar"):
        found = re.search(r"-((\d+\.\d+\.)\d+)", jar.name)
        if found and not pyspark.__version__.startswith(found[2]):
            raise InputError(
                f"SPARK_HOME is {home}, which holds Spark {found[1]}, but the installed pyspark is "
                f"{pyspark.__version__}. Unset SPARK_HOME, or run: pip install pyspark=={found[1]}"
            )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _memory_bytes() -> int:
    """The machine's memory, or the container's limit where that is lower."""
    if not hasattr(os, "sysconf"):
        return 8 << 30
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    digits = re.match(r"\d+", limit.read_text()) if limit.exists() else None
    return min(memory, int(digits[0])) if digits else memory


@contextmanager
def _stderr_to(file: IO[bytes]) -> Iterator[None]:
    """The JVM inherits standard error as it starts, and no setting silences its banners."""
    sys.stderr.flush()
    original = os.dup(2)
    os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
