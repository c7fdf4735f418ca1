"""Storage through the JVM of Spark's driver: Hadoop's file systems, and where a plain path leads.

Spark is never imported here. A program that has not imported it has no session, and reads local
paths without a JVM. A job, which starts Spark as late as it can, says how in ``running_job``.
"""

import base64
import errno
import io
import posixpath
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa
from pyarrow import fs

from tmmsb_spark.errors import InputError, StorageError, first_line, java_causes

# A Hadoop file system as an Arrow one, through the JVM of Spark's driver. Whatever Spark can read
# and write then needs no second configuration and no ``libhdfs``. It works on the driver only: an
# executor's Python has no way into its JVM.

HDFS_SCHEMES = "hdfs", "webhdfs", "swebhdfs"

_SMALL_FILE = 1 << 20  # read in one call
_READ_AHEAD = 256 << 10
_LARGEST_CALL = 8 << 20  # bytes that pass through Py4J at once

# Any other Java exception is a StorageError.
_LASTING_ERRORS = {
    "java.io.FileNotFoundException": errno.ENOENT,
    "java.nio.file.AccessDeniedException": errno.EACCES,
    "org.apache.hadoop.security.AccessControlException": errno.EACCES,
    "org.apache.hadoop.fs.ParentNotDirectoryException": errno.ENOTDIR,
    "org.apache.hadoop.fs.FileAlreadyExistsException": errno.EEXIST,
    "org.apache.hadoop.fs.InvalidPathException": errno.EINVAL,
    "org.apache.hadoop.fs.s3a.UnknownStoreException": errno.ENODEV,
    "java.net.URISyntaxException": errno.EINVAL,
}


@contextmanager
def java_errors(name: str) -> Iterator[None]:
    """Raise what the JVM throws as the OSError of the same meaning."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:  # Py4J's and PySpark's types have no other common base
        causes = list(java_causes(error))
        if not causes:
            raise
        for cause in causes:
            kind = cause.getClass()
            while kind is not None:
                if number := _LASTING_ERRORS.get(kind.getName()):
                    raise OSError(number, first_line(cause.toString()), name) from None
                kind = kind.getSuperclass()
        told = dict.fromkeys(first_line(cause.toString()) for cause in (causes[0], causes[-1]))
        raise StorageError(f"{name}: {'; caused by '.join(told)}") from None


@cache
def _class(jvm: Any, name: str) -> Any:
    """Py4J would ask the JVM again at every dot of every use."""
    return getattr(jvm, name)


def has_driver(jvm: Any, configuration: Any, scheme: str) -> bool:
    try:
        _class(jvm, "org.apache.hadoop.fs.FileSystem").getFileSystemClass(scheme, configuration)
    except Exception as error:  # an unknown scheme, or a known one whose jar is missing
        if not any(java_causes(error)):
            raise
        return False
    return True


class HadoopHandler(fs.FileSystemHandler):
    """One file system, such as a bucket or a NameNode. Paths are absolute and have no scheme."""

    def __init__(self, jvm: Any, configuration: Any, address: str) -> None:
        self._class, self._configuration = partial(_class, jvm), configuration
        with java_errors(address):
            top = self._class("org.apache.hadoop.fs.Path")(f"{address}/")
            self._hadoop = top.getFileSystem(configuration)
            qualified = self._hadoop.makeQualified(top).toUri()
            self.scheme: str = qualified.getScheme()
            self.root = f"{self.scheme}://{qualified.getAuthority() or ''}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HadoopHandler) and self.root == other.root

    def __getstate__(self) -> dict[str, str]:
        """A task may carry a Location that it never opens."""
        return {"scheme": self.scheme, "root": self.root}

    def get_type_name(self) -> str:
        return f"hadoop-{self.scheme}"

    def normalize_path(self, path: str) -> str:
        return path

    def home(self) -> str:
        """Where a relative path starts, such as /user/NAME."""
        with java_errors(self.root):
            return self._hadoop.getWorkingDirectory().toUri().getPath()

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        return [self._info(path) for path in paths]

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        try:
            return list(self._below(selector.base_dir, selector.recursive))
        except FileNotFoundError:
            if selector.allow_not_found:
                return []
            raise

    def create_dir(self, path: str, recursive: bool) -> None:
        with self._at(path) as folder:
            if not self._hadoop.mkdirs(folder):
                raise StorageError(f"{self.root}{path}: the folder could not be made")

    def delete_dir(self, path: str) -> None:
        with self._at(path) as target:
            if not self._hadoop.delete(target, True) and self._hadoop.exists(target):
                raise StorageError(f"{self.root}{path}: could not be deleted")

    delete_file = delete_dir

    def move(self, src: str, dest: str) -> None:
        """Replaces a file that is there: in one step on HDFS, and elsewhere in two."""
        with self._at(src) as source, self._at(dest) as target:
            if self.scheme in HDFS_SCHEMES:
                self._replace(source, target)
                return
            if self._hadoop.exists(target):
                self._hadoop.getFileStatus(source)  # raises before the target is lost for nothing
                self._hadoop.delete(target, False)
            if not self._hadoop.rename(source, target):
                raise StorageError(f"{self.root}{src}: could not be renamed to {dest}")

    def copy_file(self, src: str, dest: str) -> None:
        with self._at(src) as source, self._at(dest) as target:
            self._class("org.apache.hadoop.fs.FileUtil").copy(
                self._hadoop, source, self._hadoop, target, False, True, self._configuration
            )

    def open_input_file(self, path: str) -> pa.NativeFile:
        with self._at(path) as file:
            size = self._hadoop.getFileStatus(file).getLen()
            reader = _Reader(self._hadoop.open(file), self.root + path, size, self._class)
        if size > _SMALL_FILE:
            return pa.PythonFile(io.BufferedReader(reader, _READ_AHEAD), mode="r")
        with reader:
            content = pa.allocate_buffer(size)
            reader.readinto(memoryview(content).cast("B"))
            return pa.BufferReader(content)

    def open_output_stream(self, path: str, metadata: Any) -> pa.NativeFile:
        with self._at(path) as file:
            writer = _Writer(self._hadoop.create(file, True), self.root + path)
        return pa.PythonFile(io.BufferedWriter(writer, _SMALL_FILE), mode="w")

    def _not_offered(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError

    open_input_stream = open_input_file
    open_append_stream = delete_dir_contents = delete_root_dir_contents = _not_offered

    @cached_property
    def _replace(self) -> Callable[[Any, Any], None]:
        """Hadoop's only public rename that replaces. Not every file system has a FileContext."""
        rename = self._class("org.apache.hadoop.fs.Options$Rename")
        options = self._class("java.lang.reflect.Array").newInstance(rename._java_lang_class, 1)
        options[0] = rename.OVERWRITE
        contexts = self._class("org.apache.hadoop.fs.FileContext")
        context = contexts.getFileContext(self._hadoop.getUri(), self._configuration)
        return lambda source, target: context.rename(source, target, options)

    @contextmanager
    def _at(self, path: str) -> Iterator[Any]:
        """Hadoop's Path. Errors are translated while it is in use."""
        if not hasattr(self, "_hadoop"):
            raise RuntimeError(f"{self.root}{path} can be opened only on Spark's driver.")
        with java_errors(self.root + path):
            yield self._class("org.apache.hadoop.fs.Path")(self.root + path)

    def _info(self, path: str) -> fs.FileInfo:
        try:
            with self._at(path) as target:
                if self._hadoop.exists(target):  # an exception costs twenty calls through Py4J
                    return _file_info(path, self._hadoop.getFileStatus(target))
        except FileNotFoundError:
            pass
        return fs.FileInfo(path, fs.FileType.NotFound)

    def _below(self, path: str, recursive: bool) -> Iterator[fs.FileInfo]:
        with self._at(path) as folder:
            children = [
                _file_info(f"{path.rstrip('/')}/{status.getPath().getName()}", status)
                for status in self._hadoop.listStatus(folder)
            ]
        for child in children:
            yield child
            if recursive and not child.is_file:
                yield from self._below(child.path, True)


def _file_info(path: str, status: Any) -> fs.FileInfo:
    if status.isDirectory():
        return fs.FileInfo(path, fs.FileType.Directory)
    nanoseconds = status.getModificationTime() * 1_000_000
    return fs.FileInfo(path, fs.FileType.File, size=status.getLen(), mtime_ns=nanoseconds)


class _Stream(io.RawIOBase):
    """One of Hadoop's streams, whose errors are reported under ``name``."""

    def __init__(self, stream: Any, name: str) -> None:
        self._stream, self._name, self._position = stream, name, 0

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        if not self.closed:
            super().close()
            with java_errors(self._name):
                self._stream.close()


class _Reader(_Stream):
    def __init__(self, stream: Any, name: str, size: int, java_class: Callable[[str], Any]) -> None:
        super().__init__(stream, name)
        self._size, self._class = size, java_class

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._position, _LARGEST_CALL)
        if count <= 0:
            return 0
        # Py4J unpacks a byte array one byte at a time, and a string all at once.
        with java_errors(self._name):
            text = self._class("java.io.ByteArrayOutputStream")()
            encoder = self._class("java.util.Base64").getEncoder().wrap(text)
            streams = self._class("org.apache.commons.io.IOUtils")
            self._stream.seek(self._position)
            streams.copyLarge(self._stream, encoder, 0, count)
            self._class("org.apache.hadoop.io.IOUtils").closeStream(encoder)
            content = base64.b64decode(text.toString())
        if len(content) != count:
            raise StorageError(f"{self._name} changed while it was being read")
        buffer[:count] = content
        self._position += count
        return count


class _Writer(_Stream):
    def writable(self) -> bool:
        return True

    def write(self, buffer: Any) -> int:
        content = bytes(memoryview(buffer)[:_LARGEST_CALL])
        with java_errors(self._name):
            self._stream.write(content, 0, len(content))
        self._position += len(content)
        return len(content)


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
