"""``Location``, the one interface to files: on the driver's disk, through Hadoop, or through Arrow.

docs/cluster.md says what a path without a scheme means on a cluster.
"""

import errno
import json
import logging
import os
import posixpath
import re
import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

from tmmsb_spark.errors import InputError, StorageError, UnknownFileSystem, first_line, is_transient
from tmmsb_spark.storage import cluster
from tmmsb_spark.storage.cluster import HDFS_SCHEMES, HadoopHandler

T = TypeVar("T")
U = TypeVar("U")

TABLE_PREFIX = "table:"
ARROW_SCHEMES = "s3", "s3a", "s3n", "gs", "gcs", "abfs", "abfss"  # which Arrow opens without Java

# A scheme has two letters or more, so that C:/mail stays a path.
_ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", re.DOTALL)
_SCHEME_WITHOUT_SLASH = re.compile(r"(file|hdfs|viewfs|dbfs|s3[an]?|gs|abfss?|wasbs?):(?!/)", re.I)
_ARROW_NAMES = {"s3a": "s3", "s3n": "s3"}
_RENAMING_FILE_SYSTEMS = "local", "viewfs", *HDFS_SCHEMES
_LARGEST_COPY = 4 << 30  # S3 copies no more than 5 GB in one request

logger = logging.getLogger(__name__)


def scheme_of(name: str) -> str:
    """``hdfs`` for both ``hdfs:/x`` and ``hdfs://host/x``; empty for a plain path."""
    return _address_parts(name)[0]


def is_remote(name: str) -> bool:
    return scheme_of(name) not in ("", "file")


def arrow_uri(name: str) -> str:
    """Spark takes a path letter by letter, where Arrow would decode ``%20`` and stop at ``#``."""
    scheme, authority, path = _address_parts(name)
    return f"{_ARROW_NAMES.get(scheme, scheme)}://{authority}{quote(path.rstrip('/'))}"


def _address_parts(name: str) -> tuple[str, str, str]:
    address = _ADDRESS.fullmatch(name)
    return (address[1].lower(), address[2] or "", address[3]) if address else ("", "", name)


def literal(uri: str) -> str:
    """A name that Spark will not take for a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", uri)


@dataclass(frozen=True)
class Location:
    """A file or folder: ``path`` is its name for Arrow, and ``str()`` the name the user knows."""

    filesystem: fs.FileSystem = field(hash=False)
    path: str
    name: str

    @classmethod
    def of(cls, name: "str | os.PathLike[str] | Location") -> "Location":
        """A plain path is sought on the driver's disk, in --files, and on ``fs.defaultFS``."""
        if isinstance(name, Location):
            return name
        name = _checked(os.fspath(name))
        if is_remote(name):
            return cls._remote(name)
        local = cls._local(name)
        if local.is_shared:
            return local
        # What a temporary driver was sent, as with --files, has a relative path.
        is_doubtful = os.path.isabs(name) and cluster.has_context() and cluster.is_temporary()
        if os.path.lexists(local.path) and not is_doubtful:
            return local
        if sent := cluster.sent_file(name):
            return cls.of(sent)
        address = cluster.on_default_file_system(name)
        return cls._remote(address) if address and cls._remote(address).exists() else local

    @classmethod
    def to_write(cls, name: "str | os.PathLike[str] | Location") -> "Location":
        """A plain path is on the driver's disk, unless that disk goes when the job ends."""
        if isinstance(name, Location):
            return name
        name = _checked(os.fspath(name))
        if scheme_of(name):
            return cls.of(name)
        address = cluster.on_default_file_system(name)
        if cluster.is_temporary():
            return cls._lasting(name, address)
        if address:
            logger.warning(
                f"{name} has no scheme, so it goes to the driver's own disk. "
                f"Write {address} for the cluster's file system."
            )
        return cls._local(name)

    @classmethod
    def _lasting(cls, name: str, address: str | None) -> "Location":
        """Nothing tells a node's own disks from a mount that lasts, so the user must."""
        if address is None:
            raise InputError(
                f"{name} is on the driver's own disk, which is gone when the job ends in cluster "
                "deploy mode and on AWS Glue. Give an address such as hdfs:///PATH or "
                "s3a://BUCKET/PATH, or file:///PATH for a mount that every machine has."
            )
        remote = cls._remote(address)
        if os.path.isabs(name) and os.path.lexists(name) and not remote.exists():
            raise InputError(
                f"{name} exists on the driver's machine, but on a cluster it means "
                f"{address}. Write that, or file://{name} for a mount that every machine has."
            )
        return remote

    @classmethod
    def through_arrow(cls, name: str) -> "Location":
        """With Arrow's own drivers and credentials, which executors' Python can use too."""
        try:
            filesystem, path = fs.FileSystem.from_uri(arrow_uri(name))
        except (pa.ArrowException, OSError) as error:
            if is_transient(error):
                raise
            cause = first_line(str(error))
            raise UnknownFileSystem(
                f"{name}: cannot open this file system. {_advice()} (Arrow: {cause})"
            ) from None
        # libhdfs answers "not found" for every path while the NameNode is down.
        if filesystem.type_name == "hdfs" and not cls(filesystem, "/", name).exists():
            raise StorageError(f"{name}: the NameNode does not answer")
        return cls(filesystem, path, name.rstrip("/"))

    @classmethod
    def _local(cls, name: str) -> "Location":
        path = re.sub(r"^file:/+", "/", name, flags=re.I)
        shown = re.sub(r"^file:/", "file:/", name, flags=re.I)
        shown = shown.rstrip("/") if path.strip("/") else shown
        return cls(fs.LocalFileSystem(), os.path.realpath(os.path.expanduser(path)), shown)

    @classmethod
    def _remote(cls, name: str) -> "Location":
        scheme, authority, path = _address_parts(name)
        path = posixpath.normpath("/" + path.lstrip("/"))
        try:
            filesystem = cluster.hadoop_file_system(scheme, authority)
        except OSError as error:
            if is_transient(error):
                raise
            raise InputError(f"{name}: {error.strerror}. Check the address.") from None
        if filesystem is None:
            return cls.through_arrow(name)
        return cls(filesystem, path, name if path == "/" else name.rstrip("/"))

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, child: str) -> "Location":
        path = f"{self.path.rstrip('/')}/{child}"
        return Location(self.filesystem, path, f"{self.name.rstrip('/')}/{child}")

    @property
    def base(self) -> str:
        return posixpath.basename(self.path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    @property
    def needs_jvm(self) -> bool:
        """Whether it is reached through Hadoop, and so not by the Python of an executor."""
        return isinstance(getattr(self.filesystem, "handler", None), HadoopHandler)

    @property
    def is_shared(self) -> bool:
        """Whether executors can reach it; ``file://`` declares a mount that every machine has."""
        return not self.is_local or self.name.startswith("file:")

    @property
    def renames_folders(self) -> bool:
        """In one step, that is. An object store has no folders, only names with slashes."""
        return self.filesystem.type_name.removeprefix("py::hadoop-") in _RENAMING_FILE_SYSTEMS

    @property
    def uri(self) -> str:
        """Its name for Spark."""
        if self.needs_jvm:
            return self.filesystem.handler.root + self.path
        return f"file://{self.path}" if self.is_local else self.name

    @property
    def parent(self) -> "Location":
        path = posixpath.dirname(self.path)
        bare = self.is_local and not self.is_shared
        if self.needs_jvm:
            return Location(self.filesystem, path, self.filesystem.handler.root + path)
        return Location(self.filesystem, path, path if bare else posixpath.dirname(self.uri))

    def exists(self) -> bool:
        return self._info().type != fs.FileType.NotFound

    def is_folder(self) -> bool:
        return self._info().type == fs.FileType.Directory

    def size(self) -> int | None:
        return self._info().size

    def modified(self) -> float | None:
        """Seconds since 1970 by the file system's clock, or None if there is no such file."""
        nanoseconds = self._info().mtime_ns
        return None if nanoseconds is None else nanoseconds / 1e9

    def listing(self) -> dict[str, tuple[int, int]]:
        """The size and time of every file below this folder, by its relative name."""
        if not self.is_folder():
            return {}
        found = self.filesystem.get_file_info(fs.FileSelector(self.path, True, recursive=True))
        return {
            posixpath.relpath(info.path, self.path): (info.size, info.mtime_ns)
            for info in found
            if info.is_file
        }

    def names(self) -> list[str]:
        """The relative name of every file below this folder. A link counts as a file."""
        if not self.is_local:
            return list(self.listing())
        return [
            Path(folder, name).relative_to(self.path).as_posix()
            for folder, folders, files in os.walk(self.path, onerror=_unless_missing)
            for name in files + [each for each in folders if Path(folder, each).is_symlink()]
        ]

    def extensions(self) -> list["Location"]:
        """The neighbours that are named as this, with a dash and a hexadecimal ending."""
        pattern = re.compile(re.escape(self.base) + "-[0-9a-f]+")
        return [child for child in self.parent.children() if pattern.fullmatch(child.base)]

    def children(self) -> list["Location"]:
        found = self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return [self / name for name in sorted(info.base_name for info in found)]

    def make_folder(self) -> None:
        self.filesystem.create_dir(self.path, recursive=True)

    def delete(self) -> None:
        """Another job may be deleting it, or adding to it, at the same time."""
        for attempts_left in reversed(range(5)):
            try:
                if self.is_folder():
                    self.filesystem.delete_dir(self.path)
                elif self.exists():
                    self.filesystem.delete_file(self.path)
                return
            except OSError:
                if not attempts_left:
                    raise

    def delete_only(self, names: Collection[str]) -> None:
        """Delete these files below this folder, and the folders that this leaves empty."""
        if set(self.names()) <= set(names):
            self.delete()
            return
        by_child = defaultdict(list)
        for name in names:
            child, _, rest = name.partition("/")
            by_child[child].append(rest)
        for child, below in by_child.items():
            (self / child).delete_only(below)

    def sync(self, deep: bool = True) -> None:
        """Make it outlast a power cut. Other file systems do so when a file is closed."""
        if not self.is_local:
            return
        for child in self.children() if deep and self.is_folder() else ():
            child.sync()
        with suppress(PermissionError):  # Windows opens no folder
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # not offered
                    raise
            finally:
                os.close(descriptor)

    def move_to(self, target: "Location") -> None:
        self.filesystem.move(self.path, target.path)

    def copy_to(self, target: "Location") -> None:
        if self.is_folder():
            target.make_folder()
            for child in self.children():
                child.copy_to(target / child.base)
        elif self._copies_in_store(target):
            self.filesystem.copy_file(self.path, target.path)
        else:
            with self.open() as source, target.create() as sink:
                shutil.copyfileobj(source, sink, 8 << 20)

    def open(self) -> pa.NativeFile:
        return self.filesystem.open_input_file(self.path)

    def create(self) -> pa.NativeFile:
        return self.filesystem.open_output_stream(self.path, compression=None)

    def read_bytes(self) -> bytes:
        with self.open() as file:
            return file.read()

    def write_bytes(self, content: bytes) -> None:
        with self.create() as file:
            file.write(content)

    def read_json(self) -> Any:
        return json.loads(self.read_bytes())

    def write_json(self, value: Any) -> None:
        self.write_bytes(json.dumps(value, indent=2, allow_nan=False).encode() + b"\n")

    def _copies_in_store(self, target: "Location") -> bool:
        if not self.filesystem.equals(target.filesystem):
            return False
        return self.needs_jvm or (not self.renames_folders and (self.size() or 0) <= _LARGEST_COPY)

    def _info(self) -> fs.FileInfo:
        return self.filesystem.get_file_info(self.path)


def in_threads(work: Callable[[T], U], values: Iterable[T], threads: int = 16) -> list[U]:
    """On a remote store, most of the time is spent waiting."""
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, values))


def read_through(jvm: Any, name: str) -> bytes:
    """A small file, through a JVM that has no session. A plain path is on ``fs.defaultFS``."""
    scheme, authority, path = _address_parts(name)
    filesystem = cluster.sessionless_file_system(jvm, scheme, authority)
    if filesystem is None:
        return Location.of(name).read_bytes()
    return Location(filesystem, posixpath.join(filesystem.handler.home(), path), name).read_bytes()


def _checked(name: str) -> str:
    """Refuse what would silently become a local folder with a colon in its name."""
    if not name:
        raise InputError("a path is empty. Give the name of a file or folder.")
    if name.startswith(TABLE_PREFIX):
        raise InputError(
            f"{name}: a table can hold only a log, or the output of ingest, score or recommend. "
            "Give a path here."
        )
    if scheme := _SCHEME_WITHOUT_SLASH.match(name):
        raise InputError(f"{name} is not a whole address. Write it as {scheme[1]}://HOST/PATH.")
    return name


def _unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error


def _advice() -> str:
    if cluster.has_context():
        return "Spark has no driver for it: check the address, or add the jar with --packages."
    return (
        "Without a Spark driver in this process, as over Spark Connect, only local paths, mounts "
        "and Arrow's s3, gs, abfs and hdfs (with libhdfs) are reached. Use one of them, or "
        "spark-submit."
    )


class ScratchFolder:
    """A temporary folder on the driver that lasts as long as something refers to it."""

    def __init__(self) -> None:
        path = tempfile.mkdtemp(prefix="tmmsb-")
        self.location = Location.of(path)
        weakref.finalize(self, shutil.rmtree, path, ignore_errors=True)
