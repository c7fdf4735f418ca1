"""The one seam through which state on the driver reaches the executors.

Classic Spark broadcasts it. Spark Connect has no broadcasts, and a whole plan must fit in one
message of 128 MiB, so there only a small value travels in the plan. A large one goes through the
folder that ``SCRATCH_PROPERTY`` names, or else as an artifact, which the server keeps until the
session ends.
"""

import hashlib
import pickle
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary

from pyspark import SparkFiles
from pyspark.sql import SparkSession

from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.files import Location, ScratchFolder

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

SCRATCH_PROPERTY = "spark.tmmsb.scratchDir"
_PLAN_BYTES = 4 << 20  # a plan may hold several values, and the server caches plans
_ARTIFACT_BYTES = 16 << 30  # in one session
_artifacts: WeakKeyDictionary[SparkSession, dict[str, int]] = WeakKeyDictionary()
_code: WeakKeyDictionary[SparkSession, ScratchFolder] = WeakKeyDictionary()


class Broadcast(Protocol[T_co]):
    @property
    def value(self) -> T_co: ...


class _Sent(Generic[T]):
    """Pickles the same each time, or the server would not recognise a plan that it has cached."""

    def __init__(self, here: Callable[[], bytes], there: Callable[[], bytes] | None = None) -> None:
        self._here, self._there = here, there or here

    @cached_property
    def value(self) -> T:
        return pickle.loads(self._here())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sent, (self._there,)


class _Tidier:
    """Spark deletes the shuffle files and task code of past jobs only when the driver's JVM
    collects its garbage, which a driver with little to do may put off for half an hour.
    """

    VALUES, SECONDS = 40, 60

    def __init__(self) -> None:
        self.freed, self.last = 0, time.monotonic()

    def count(self, spark: SparkSession) -> None:
        self.freed += 1
        if self.freed >= self.VALUES or time.monotonic() - self.last > self.SECONDS:
            spark.sparkContext._jvm.java.lang.System.gc()  # type: ignore[union-attr]
            self.freed, self.last = 0, time.monotonic()


_tidier = _Tidier()


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


def runs_on_driver(spark: SparkSession) -> bool:
    """Whether tasks run on this machine, and so see its disk."""
    return not is_connect(spark) and str(spark.sparkContext.master).startswith("local")


def setting(spark: SparkSession, name: str) -> str | None:
    """None if it is unset or hidden. Serverless Databricks raises even where there is a default."""
    try:
        return spark.conf.get(name)
    except Exception:  # Spark 3.5 raises Py4J's error for an unset name
        return None


def parallelism(spark: SparkSession) -> int:
    """How many tasks run at once."""
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    # A range has one partition a core, and its plan says so without running a job.
    plan = spark.sql("EXPLAIN SELECT * FROM range(1000000)").collect()[0][0]
    splits = re.search(r"splits=(\d+)", plan)
    return int(splits[1]) if splits else 8


def lasting_broadcast(spark: SparkSession, value: T) -> Broadcast[T]:
    """For a lazy DataFrame: the value lasts as long as a plan may use it."""
    if not is_connect(spark):
        return spark.sparkContext.broadcast(value)
    return _send(spark, pickle.dumps(value, protocol=5))


@contextmanager
def broadcast(spark: SparkSession, value: T) -> Iterator[Broadcast[T]]:
    """For work that ends inside the ``with`` statement: the value is freed on leaving it."""
    if not is_connect(spark):
        variable = spark.sparkContext.broadcast(value)
        try:
            yield variable
        finally:
            variable.destroy()
        _tidier.count(spark)
        return
    content = pickle.dumps(value, protocol=5)
    folder = setting(spark, SCRATCH_PROPERTY) if len(content) > _PLAN_BYTES else None
    if not folder:
        yield _send(spark, content)
        return
    file = Location.of(folder) / f"tmmsb-{uuid.uuid4().hex}"
    try:
        file.parent.make_folder()
        file.write_bytes(content)
        handle: Broadcast[T] = _Sent(partial(_read_checked, file, _digest(content)))
        del content
        yield handle
    finally:
        file.delete()


def send_code(spark: SparkSession, zipped: bytes) -> None:
    """Do the work of ``--py-files`` for a session that spark-submit did not start."""
    scratch = _code[spark] = ScratchFolder()  # an executor that joins later fetches it too
    file = scratch.location / f"tmmsb-{_digest(zipped)[:16]}.zip"
    file.write_bytes(zipped)
    if is_connect(spark):
        spark.addArtifact(file.path, pyfile=True)
    else:
        spark.sparkContext.addPyFile(file.path)


def _send(spark: SparkSession, content: bytes) -> Broadcast[Any]:
    if len(content) <= _PLAN_BYTES:
        return _Sent(partial(bytes, content))
    name, sent = f"tmmsb-{_digest(content)}", _artifacts.setdefault(spark, {})
    if sum((sent | {name: len(content)}).values()) > _ARTIFACT_BYTES:
        raise InputError(
            f"this Spark Connect session has been sent {_ARTIFACT_BYTES >> 30} GiB of state, "
            f"which its server cannot free. Set the Spark property {SCRATCH_PROPERTY} to a folder "
            "that this machine and the executors share, or use spark-submit."
        )
    scratch = ScratchFolder()
    (scratch.location / name).write_bytes(content)
    if name not in sent:
        spark.addArtifact((scratch.location / name).path, file=True)
        sent[name] = len(content)
    return _Sent(lambda: (scratch.location / name).read_bytes(), partial(_read_artifact, name))


def _read_artifact(name: str) -> bytes:
    return Location.of(SparkFiles.get(name)).read_bytes()


def _read_checked(file: Location, digest: str) -> bytes:
    """Others can write to a shared folder, and what is unpickled is run."""
    content = file.read_bytes() if file.exists() else b""
    if _digest(content) != digest:
        raise InputError(
            f"{file} is missing on an executor, or has changed. "
            f"Set {SCRATCH_PROPERTY} to a folder that every machine shares."
        )
    return content


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
