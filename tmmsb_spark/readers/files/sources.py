"""From the paths that a user names to the files behind them. No Spark."""

import fnmatch
import io
import logging
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import BinaryIO
from urllib.parse import unquote

from pyarrow import fs

from tmmsb_spark.errors import InputError, StorageError, UnknownFileSystem, is_transient
from tmmsb_spark.storage.cluster import on_default_file_system
from tmmsb_spark.storage.files import TABLE_PREFIX, Location, in_threads, is_remote, scheme_of

Span = tuple[datetime | None, datetime | None]  # --since and --until

_DEEPEST_FOLDER = 20  # of a ready list of files, in which side files are looked for
_DATE_FOLDER = re.compile(r"date=(\d{4}-\d\d-\d\d)")
_ZONE_MARGIN = timedelta(hours=14)  # a folder's day may be that of any time zone
_WILDCARD = re.compile(r"[*?\[{]")
_LARGEST_THROUGH_SPARK = 1 << 30  # Spark hands Python a file as one value, in memory
# Spark passes over these names without a word, and Hadoop cannot spell a colon.
_HIDDEN_FROM_SPARK = re.compile(r"/[_.][^/]*$|:|\._COPYING_$")

# What Spark, this package, mail programs and desktops leave beside the data.
_SIDE_FOLDER = re.compile(r"_temporary|_spark_metadata|\.git|\..*\.tmmsb-.*|__MACOSX|lost\+found")
_SIDE_FILE = re.compile(
    r"_(SUCCESS|(common_)?metadata|(started|committed)_.*|attempt-\d+)"
    r"|.*\.(crc|msf)|\.(DS_Store|_.*|.*\.tmmsb-.*|uidvalidity|mbsyncstate)"
    r"|dovecot[-.](uid|index|keywords|mailbox|list|acl).*|courierimap.*"
    r"|maildir(folder|size)|subscriptions"
)
_TABLE_MARK = re.compile(
    r"(?P<Delta>_delta_log)|(?P<Hudi>\.hoodie(?:_partition_metadata.*)?)"
    r"|(?P<Iceberg>(?:v\d+|\d+-[0-9a-f-]{36})(?:\.gz)?\.metadata\.json(?:\.gz)?)"
)
_OWN_FILE = re.compile(r"_labels\.csv|_[a-z]+\.json")  # beside Parquet only
_DELIVERY = re.compile(r"\d+(\.(?!eml$).*)?")  # a Maildir's names start with the time

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Source:
    """One file. Without a ``filesystem`` only Spark and its driver reach it, not a Python worker.

    ``content`` stands in for the file. Over Spark Connect it may be the head alone.
    """

    name: str  # as the user knows it
    uri: str
    path: str
    size: int
    modified: float
    filesystem: fs.FileSystem | None
    is_shared: bool = True  # whether executors on other machines reach it
    named: bool = False  # given by name, not found in a folder
    hidden: bool = False  # found under a name that starts with a dot
    content: bytes | None = None
    is_unfinished: bool = False  # in the tmp folder of a Maildir

    def open(self) -> BinaryIO:
        if self.content is not None:
            return io.BytesIO(self.content)
        if self.filesystem is None:
            return Location.of(self.uri).open()
        if isinstance(self.filesystem, fs.LocalFileSystem):
            return open(self.path, "rb")  # the caller closes it
        return self.filesystem.open_input_file(self.path)

    def with_content(self) -> "Source":
        with self.open() as file:
            return replace(self, content=file.read())


Entries = dict[str, Source | None]  # a folder's files, and None for each folder


def check_exists(name: str) -> None:
    """Refuse a missing local path. Other file systems may be known to Spark alone."""
    if name.startswith(TABLE_PREFIX) or is_remote(name) or os.path.isdir(name):
        return
    if _matching(name, (None, None)) is None and not on_default_file_system(name):
        raise _missing(name)


def list_sources(name: str, span: Span = (None, None)) -> list[Source]:
    """The files of a file, folder or glob, without the ``date=`` folders outside ``span``.

    Raises UnknownFileSystem or StorageError if this process cannot list them.
    """
    files = _matching(name, span)
    # On a cluster, a plain path that the driver's disk lacks is on the default file system.
    if files is None and not scheme_of(name) and (address := on_default_file_system(name)):
        files = _matching(address, span)
    if files is None:
        raise _missing(name)
    return files


def for_python_workers(source: Source) -> Source:
    """A file without a ``filesystem`` reaches Python through Spark, whole, and only if it can.

    One that Spark would pass over is sent by the driver. A very large one is left to Arrow.
    """
    if source.filesystem is not None:
        return source
    if source.size > _LARGEST_THROUGH_SPARK:
        try:
            file = Location.through_arrow(source.uri)
            if file.size() == source.size:
                return replace(source, path=file.path, filesystem=file.filesystem)
        except (UnknownFileSystem, OSError):
            pass
        raise InputError(
            f"{source.name} needs this package's own reader, and is over the "
            f"{_LARGEST_THROUGH_SPARK >> 20} MiB that Spark can hand to it. Split the file, or "
            "give Arrow access to this storage on every machine (see docs/cluster.md)."
        )
    if is_hidden_from_spark(source):
        return replace(source.with_content(), is_shared=False)
    return source


def is_hidden_from_spark(source: Source) -> bool:
    path = re.sub(r"^[^/]*//[^/]*", "", source.uri)
    return not path.startswith(TABLE_PREFIX) and bool(_HIDDEN_FROM_SPARK.search(path))


def table_folder(folder: str, kind: str) -> InputError:
    return InputError(
        f"{folder} belongs to one of your {kind} tables, whose files keep deleted rows. "
        f"Read it by name, as {TABLE_PREFIX}NAME."
    )


def _is_outside(folder: str, span: Span) -> bool:
    """Whether this is the name of a ``date=`` folder that can hold no mail of ``span``."""
    date, (since, until) = _DATE_FOLDER.fullmatch(folder), span
    if date is None:
        return False
    try:
        midnight = datetime.fromisoformat(date[1]).replace(tzinfo=UTC)
        is_earlier = since is not None and midnight + timedelta(days=1) + _ZONE_MARGIN <= since
        return is_earlier or (until is not None and midnight - _ZONE_MARGIN >= until)
    except (ValueError, OverflowError):  # no date after all, or a placeholder such as 9999-12-31
        return False


def walk_listed(root: str, files: list[Source], span: Span = (None, None)) -> list[Source]:
    """The same choice as in a folder, among files below ``root`` that are listed already."""
    folders: dict[str, Entries] = defaultdict(dict)
    for file in files:
        folder = root
        *above, name = file.name[len(root) + 1 :].split("/", _DEEPEST_FOLDER)
        for part in above:
            folders[folder][part or "_"] = None
            folder = posixpath.join(folder, part or "_")
        while name in folders[folder]:  # an archive may hold one name twice
            name += f" {len(folders[folder])}"
        folders[folder][name] = file
    return _walk(root, folders.__getitem__, span)


def _walk(
    root: str, entries: Callable[[str], Entries], span: Span = (None, None), each: Callable = map
) -> list[Source]:
    """The files under ``root`` that may be logs, on any file system or in an archive.

    It goes a level at a time, so that no skipped folder is listed and ``each`` may use threads.
    """
    files, folders, outside = [], [(root, False)], 0
    while folders:
        listings = list(zip(folders, each(entries, [path for path, _ in folders]), strict=True))
        folders = []
        for (folder, is_hidden), found in listings:
            side_files = _side_files(folder, found)
            for name, file in found.items():
                path, hidden = posixpath.join(folder, name), is_hidden or name.startswith(".")
                if file is not None:
                    if name not in side_files:
                        files.append(replace(file, hidden=file.hidden or hidden))
                elif name == "tmp" and found.get("cur", False) is None:
                    # An archive or a repository may have lost an empty "new".
                    files += _in_tmp(_walk(path, entries), "new" in found, hidden)
                elif _is_outside(name, span):
                    outside += 1
                elif not _SIDE_FOLDER.fullmatch(name):
                    folders.append((path, hidden))
    if outside:
        logger.info(f"Skipped {outside:,} date= folders of {root} outside the wanted days")
    return sorted(files, key=lambda file: file.name.split("/"))


def _side_files(folder: str, names: Collection[str]) -> set[str]:
    """The names in a folder that no log has. The folder of a table is refused."""
    if mark := next(filter(None, map(_TABLE_MARK.fullmatch, names)), None):
        raise table_folder(folder, str(mark.lastgroup))
    has_parquet = any(name.endswith(".parquet") for name in names)
    own = filter(_OWN_FILE.fullmatch, names) if has_parquet else []
    return {*own, *filter(_SIDE_FILE.fullmatch, names)}


def _in_tmp(files: list[Source], is_maildir: bool, hidden: bool) -> Iterator[Source]:
    for file in files:
        is_unfinished = is_maildir or bool(_DELIVERY.fullmatch(file.name.rpartition("/")[2]))
        yield replace(file, hidden=hidden or file.hidden, is_unfinished=is_unfinished)


def _missing(name: str) -> InputError:
    return InputError(f"{name}: no such file or folder. Check the path.")


def _matching(name: str, span: Span) -> list[Source] | None:
    """None if nothing has this name."""
    is_literal = os.path.exists(name.removeprefix("file:"))
    if is_literal and not scheme_of(name) and not (os.path.isfile(name) or os.path.isdir(name)):
        raise InputError(f"{name}: a pipe or device cannot be read twice. Save it to a file.")
    wildcard = None if is_literal else _WILDCARD.search(name)
    split = name.rfind("/", 0, wildcard.start()) + 1 if wildcard else len(name)
    root, pattern = Location.of(name[:split] or "."), name[split:]
    try:
        info = root.filesystem.get_file_info(root.path)
        if info.type == fs.FileType.Directory:
            return _below(root, pattern, span)
        if info.is_file and not pattern:
            return [replace(_source(root, info.size, (info.mtime_ns or 0) / 1e9), named=True)]
        return None
    except UnicodeError:
        raise InputError(f"{name!r}: this name is not UTF-8. Rename it.") from None
    except OSError as error:
        if is_transient(error):
            raise
        if error.errno is None:  # Arrow's drivers do not tell an outage from a refusal
            raise StorageError(f"{name}: {error}") from None
        place = error.filename or name
        raise InputError(f"{place}: {error.strerror}. Check the path and permissions.") from None


def _below(root: Location, pattern: str, span: Span) -> list[Source] | None:
    """The files that the pattern matches, or that lie in a folder that it matches."""
    patterns = [[part for part in option.split("/") if part] for option in _braces(pattern)]
    matches: list[Source | None] = []
    visited: set[str] = set()

    def entries(name: str) -> Entries:
        relative = name[len(root.name) :].strip("/")
        found = _entries(root / relative if relative else root, visited)
        if not pattern:
            return found
        kept: Entries = {}
        for base, file in found.items():
            parts = posixpath.join(relative, base).split("/")
            if any(_fits(parts, option, may_go_on=False) for option in patterns):
                matches.append(file)
                kept[base] = file
            elif file is None and any(_fits(parts, option, may_go_on=True) for option in patterns):
                kept[base] = file
        if kept:  # a wildcard is no way into a table's folder
            _side_files(name, found)
        return kept

    files = _walk(root.name, entries, span, map if root.is_local else in_threads)
    if len(matches) == 1 and matches[0] is not None:
        return [replace(matches[0], named=True)]
    return files if matches or not pattern else None


def _braces(pattern: str) -> list[str]:
    """Hadoop's {a,b} alternatives, spelled out."""
    group = re.search(r"\{([^{}]*)\}", pattern)
    if not group:
        return [pattern]
    before, after = pattern[: group.start()], pattern[group.end() :]
    return [found for part in group[1].split(",") for found in _braces(before + part + after)]


def _fits(parts: list[str], pattern: list[str], may_go_on: bool) -> bool:
    """Whether a path is at or below a match; with ``may_go_on``, or on the way to one."""
    if not pattern or not parts:
        return not pattern or may_go_on
    if pattern[0] == "**":
        return _fits(parts, pattern[1:], may_go_on) or _fits(parts[1:], pattern, may_go_on)
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _fits(parts[1:], pattern[1:], may_go_on)


def _entries(folder: Location, visited: set[str]) -> Entries:
    found: Entries = {}
    if not folder.is_local:
        for info in folder.filesystem.get_file_info(fs.FileSelector(folder.path)):
            file, modified = folder / info.base_name, (info.mtime_ns or 0) / 1e9
            found[file.base] = _source(file, info.size, modified) if info.is_file else None
        return found
    # Arrow neither tells a link, which may lead back up, nor lists a name that is not UTF-8.
    folder = replace(folder, path=os.path.realpath(folder.path))
    if folder.path in visited:
        return found
    visited.add(folder.path)
    for entry in sorted(os.scandir(folder.path), key=lambda entry: entry.name):
        if entry.is_dir():
            found[entry.name] = None
        elif entry.is_file():
            file = folder / entry.name
            file = replace(file, path=os.path.realpath(entry)) if entry.is_symlink() else file
            found[entry.name] = _source(file, entry.stat().st_size, entry.stat().st_mtime)
    return found


def _source(file: Location, size: int, modified: float) -> Source:
    name, uri = (os.fsencode(text).decode(errors="replace") for text in (file.name, file.uri))
    filesystem = None if file.needs_jvm else file.filesystem
    shown = name.removeprefix("./")
    return Source(shown, uri, file.path, size, modified, filesystem, file.is_shared)


def unquoted(uri: str) -> str:
    """A file's name as Spark reports it, in the spelling of ``Source.uri``."""
    return re.sub(r"^file:/+|^([\w+.-]+):/(?!/)", lambda m: f"{m[1] or 'file'}:///", unquote(uri))
