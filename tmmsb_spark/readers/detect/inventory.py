"""Find the files of an input, sniff them, and group those that can be read together."""

import hashlib
import io
import json
import logging
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, combinations, filterfalse, islice
from operator import or_
from urllib.parse import quote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.broadcast import is_connect
from tmmsb_spark.engine.tables import arrow_schema
from tmmsb_spark.errors import (
    InputError,
    NoMessages,
    StorageError,
    UnknownFileSystem,
    check_choice,
    wrong_name_reported,
)
from tmmsb_spark.readers import formats
from tmmsb_spark.readers.detect import sniffing
from tmmsb_spark.readers.detect.tables import ROW_BYTES, SAMPLE_ROWS, UnknownColumns, typed_table
from tmmsb_spark.readers.files import sources, streams
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.formats import mailboxes, stored_mail, syslog, table
from tmmsb_spark.readers.formats.base import Layout, Sniffed
from tmmsb_spark.readers.formats.columns import MANY_RECIPIENTS, Column, Kind, key_of
from tmmsb_spark.readers.formats.table import slot_of
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import DATE_ORDER, NotALog, Seen
from tmmsb_spark.storage.files import TABLE_PREFIX, is_remote, literal

logger = logging.getLogger(__name__)


_DOCUMENT = re.compile(
    r"(readme|licen[cs]e|changelog|copying)(\.txt)?|thumbs\.db|table_of_contents|~\$.*"
    r"|.*\.(png|jpe?g|gif|bmp|tiff?|svg|ico|webp|pdf|docx?|pptx?|od[tp]|md|rst"
    r"|py|ipynb|r|sh|ps1|sql|toml|ini|cfg|conf|plist|md5|sha\d+)"
)
_PICTURE_MARKS = b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF"
_LOOKUP = re.compile("label|alias|department|directory|communit")
_ADDRESS = re.compile(r"[\w.+-]{1,64}@[\w.-]+")
_MAIL_FIELD = re.compile(r"""(?i)\b(from|to|sender|recipients?)["']?[:=>]""")

_PARTITION = re.compile(r"(?<=/)\w+=[^/]*(?=/)")


def is_document(source: Source) -> bool:
    """Or a picture, or a script."""
    if _DOCUMENT.fullmatch(_base_name(source)):
        return True
    return streams.read_start(source, 8).startswith(_PICTURE_MARKS)


def holds_no_mail(source: Source, why: NotALog, options: ReadOptions) -> bool:
    """``why`` is the reason for which it could not be read."""
    if source.hidden or is_aliases(source, options):
        return True
    start = streams.read_start(source, sniffing.HEAD)
    if isinstance(why, UnknownColumns):
        if why.columns is None or _may_be_messages(why.columns):
            return False
        if start.startswith(b"PAR1"):
            return True
    if start.startswith(tuple(sniffing.OTHER_FILES)):
        return False
    text = streams.decoded(io.BytesIO(start), streams.encoding_of(start)).read()
    return "\0" not in text and not _shows_mail(text)


def is_aliases(source: Source, options: ReadOptions) -> bool:
    name = os.fspath(options.aliases or "")
    return bool(name) and (source.name == name or source.path == os.path.realpath(name))


def is_named_as_lookup(source: Source) -> bool:
    return bool(_LOOKUP.search(_base_name(source)))


def _base_name(source: Source) -> str:
    return re.split(r"[/\\]", source.name)[-1].lower()


def _shows_mail(text: str) -> bool:
    """A list of staff has each address once, on a line of its own."""
    by_line = [_ADDRESS.findall(line) for line in text.split("\n") if "@" in line]
    addresses = [address for own in by_line for address in own]
    is_list = len(set(addresses)) == len(addresses) == sum(map(bool, by_line))
    return bool(addresses) and (not is_list or bool(_MAIL_FIELD.search(text)))


def _may_be_messages(columns: Sequence[Column]) -> bool:
    """Two columns that could be people, with a telling heading, a time, or people in common."""
    people = [column for column in columns if column.values and column.could_be_people]
    addressed = [column for column in people if column.holds_addresses]
    if len(people) < 2:
        return False
    if len(addressed) > 1 or any(slot_of(column.path) for column in people):
        return True
    if addressed:
        return len(set(addressed[0].values)) < len(addressed[0].values)
    has_time = any(column.kind in (Kind.TIME, Kind.UNIX_TIME) for column in columns)
    return has_time or any(set(a.values) & set(b.values) for a, b in combinations(people, 2))


def copies_among(
    spark: SparkSession | None, files: Sequence[Sniffed]
) -> Iterator[tuple[Sniffed, Sniffed]]:
    """Each copy with its original. Only files of one size and start are read to their ends."""
    for alike in _sets(files, _outline):
        is_known = alike[0].is_head_whole
        for same in [alike] if is_known else _sets(alike, lambda f: _digest(spark, f.source)):
            yield from ((copy, same[0]) for copy in same[1:])


def _sets(files: Iterable[Sniffed], key: Callable[[Sniffed], Hashable]) -> list[list[Sniffed]]:
    by_key = defaultdict(list)
    for file in files:
        by_key[key(file)].append(file)
    return [alike for alike in by_key.values() if len(alike) > 1]


def _outline(file: Sniffed) -> Hashable:
    """With what the path adds to the bytes: that a message is a draft, or the day of its rows."""
    path, size = file.source.path, None if file.is_head_whole else file.source.size
    is_stored_mail = file.layout.container == "text"
    is_draft = is_stored_mail and (
        stored_mail.is_draft_file(path) or stored_mail.is_draft_mbox(path)
    )
    is_untimed = "time" not in file.layout.slots
    partition = tuple(_PARTITION.findall(path)) if is_untimed else ()
    return file.head_digest, size, is_draft, partition


def _digest(spark: SparkSession | None, source: Source) -> str:
    if spark is not None and is_connect(spark) and source.filesystem is None:
        file = spark.read.format("binaryFile").load(literal(source.uri))
        return file.select(F.sha2("content", 256)).collect()[0][0]
    with streams.open_bytes(source) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


@dataclass
class FileGroup:
    layout: Layout
    files: list[Sniffed]
    seen: Seen
    table: DataFrame | None = None  # where Spark alone can open it


def grouped(files: Sequence[Sniffed]) -> Iterator[FileGroup]:
    """Files of one layout share what their heads showed, unless they differ on day and month."""
    by_layout = defaultdict(list)
    for file in files:
        by_layout[file.layout].append(file)
    for layout, alike in by_layout.items():
        seen = reduce(or_, {file.seen for file in alike})
        by_order = defaultdict(list)
        for file in alike:
            by_order[(file.seen if DATE_ORDER in seen else seen) & DATE_ORDER].append(file)
        for order, members in by_order.items():
            yield FileGroup(layout, members, seen & ~DATE_ORDER | order)


def joins_on_time(layout: Layout, seen: Seen) -> bool:
    """Whether a row holds one recipient, so that rows without an id join on sender and time."""
    if "count" in layout.slots or layout.forum is not None:
        return False
    if layout.format != "table":
        return formats.named(layout.format).joins_on_time
    columns = [path for slot, path in layout.columns.items() if slot.startswith("to")]
    is_plural = MANY_RECIPIENTS.fullmatch(key_of(columns[0]))
    return len(columns) == 1 and not is_plural and Seen.LISTS not in seen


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


SMALL_LOG = 32 << 20  # bytes up to which one process is quicker than the tasks that would share it
_FEW_REMOTE_FILES = 100
_FILES_A_LINE = 5000  # of progress
_API_KEYS = "value", "records", "results", "hits", "data", "items"  # where services put rows

Outcome = tuple[Source, Sniffed | NotALog]


class Unread(NotALog):
    """A file in a folder that may hold mail, and that was not understood."""


@dataclass
class Inventory:
    groups: list[FileGroup] = field(default_factory=list)
    skipped: dict[str, NotALog] = field(default_factory=dict)  # by file

    @property
    def files(self) -> list[Sniffed]:
        return [file for group in self.groups for file in group.files]

    @property
    def unpacked_size(self) -> int:
        return sum(file.unpacked_size for file in self.files)

    @property
    def is_small(self) -> bool:
        """Whether the driver reads it. Many remote files would keep one process waiting."""
        own = [file.source for file in self.files]
        is_near = sum(is_remote(source.uri) for source in own) <= _FEW_REMOTE_FILES
        return self.unpacked_size <= SMALL_LOG and is_near and all(s.filesystem for s in own)

    @property
    def columns(self) -> list[dict[str, list[str]]]:
        """Those in use, once for each kind of table."""
        used = (group.layout.column_names for group in self.groups)
        return list({str(columns): columns for columns in used if columns}.values())


def take_inventory(
    spark: SparkSession | None, names: Sequence[str], options: ReadOptions, most: int | None = None
) -> Inventory:
    """Files need no Spark. A preview gives ``most``: it looks at no more logs or rows than that."""
    check_choice("--format", options.format, formats.FLAGS)
    found, files = Inventory(), dict[str, Source]()
    sniffed, unread = list[Sniffed](), list[Unread]()
    for name in dict.fromkeys(names):
        for item in listing(spark, name, options):
            if isinstance(item, FileGroup):
                found.groups.append(item)
            elif item.named or item.uri not in files:
                files[item.uri] = item
    outcomes = islice(_sniff_all(list(files.values())[:most], options, most), most)
    for number, (source, outcome) in enumerate(outcomes, start=1):
        if number % _FILES_A_LINE == 0:
            logger.info(f"Found the format of {number:,} files")
        if isinstance(outcome, Unread):
            unread.append(outcome)
        elif isinstance(outcome, NotALog):
            found.skipped[source.name] = outcome
        else:
            sniffed.append(outcome)
    for why in _why_a_summary, _why_a_lookup:
        if not all(map(why, sniffed)):
            for file in filter(why, sniffed):
                cause = f"{file.source.name} {why(file)}. Name it to have it read."
                if why is _why_a_lookup and _is_lookup(file, options):
                    found.skipped[file.source.name] = NotALog(cause)
                else:
                    unread.append(Unread(cause))
            sniffed = list(filterfalse(why, sniffed))
    if unread:
        raise _refusal(unread, is_alone=not (sniffed or found.groups))
    sniffed = _without_copies(spark, sniffed, found.skipped)
    syslog.put_in_order([file for file in sniffed if file.first_time], options.year)
    if options.format == "auto":
        mailboxes.share_archive(sniffed)
    found.groups += grouped(sniffed)
    if not found.groups:
        causes = sorted(found.skipped.values(), key=lambda why: not isinstance(why, UnknownColumns))
        nothing = f"{', '.join(names)}: there is no file to read. Check the path."
        is_blank = not any(source.size for source in files.values())
        raise (NoMessages if is_blank else InputError)(str(causes[0]) if causes else nothing)
    return found


def _refusal(unread: Sequence[Unread], is_alone: bool) -> InputError:
    if is_alone:
        return unread[0]
    others = f" So may {len(unread) - 1:,} more that cannot be read." * (len(unread) > 1)
    return InputError(
        f"{unread[0]} It may hold mail, so it is not passed over.{others} "
        "To leave a file out, move it or name only the logs."
    )


def _without_copies(
    spark: SparkSession | None, files: list[Sniffed], skipped: dict[str, NotALog]
) -> list[Sniffed]:
    """Each copy is noted in ``skipped``."""
    copies = set()
    for copy, original in copies_among(spark, files):
        name = copy.source.name
        skipped[name] = NotALog(f"{name} is a copy of {original.source.name}.")
        copies.add(copy.source.uri)
    return [file for file in files if file.source.uri not in copies]


def _is_lookup(file: Sniffed, options: ReadOptions) -> bool:
    return is_named_as_lookup(file.source) or is_aliases(file.source, options)


def _why_a_summary(file: Sniffed) -> str | None:
    """Why a file found beside a log may be none itself."""
    envelope = file.layout.envelope if file.layout.format == "table" else None
    if envelope and envelope.lower() not in _API_KEYS and not file.source.named:
        return f"only has something like a log under {envelope!r}"
    return None


def _why_a_lookup(file: Sniffed) -> str | None:
    """Two bare columns beside a log may be its labels or aliases."""
    layout = file.layout
    is_guessed = layout.format == "edges" or any(n.startswith(table.GUESSED) for n in file.notes)
    if is_guessed and "time" not in layout.columns and not file.source.named:
        return "has two columns of people and no time"
    return None


def _sniff_all(
    files: Sequence[Source], options: ReadOptions, most: int | None
) -> Iterator[Outcome]:
    def attempt(source: Source) -> list[Outcome]:
        def skipped(why: str) -> list[Outcome]:
            return [(source, NotALog(f"{source.name} is {why}"))]

        if source.is_unfinished:
            return skipped("an unfinished delivery, in a Maildir's tmp.")
        try:
            file = sniffing.sniff(source, options, most, sniffing.ENCODING_REACH // len(files))
        except NotALog as error:
            if source.named:
                raise
            if is_document(source):
                return skipped("a document, a picture or a script, and no log.")
            is_harmless = holds_no_mail(source, error, options)
            return [(source, error if is_harmless else Unread(str(error)))]
        if not file:
            return skipped("empty, so it holds no usable message.")
        if isinstance(file, list):
            return [outcome for member in file[:most] for outcome in attempt(member)]
        if source.hidden and not formats.named(file.layout.format).may_be_hidden:
            return skipped("hidden. Name it to have it read.")
        file.source = replace(source, content=None)
        return [(source, file)]

    if not any(is_remote(source.uri) for source in files):
        yield from chain.from_iterable(map(attempt, files))
        return
    with ThreadPoolExecutor(16) as pool:  # most of the time is spent waiting
        yield from chain.from_iterable(pool.map(attempt, files))
