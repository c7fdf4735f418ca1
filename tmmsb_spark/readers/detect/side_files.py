"""The files of an input that are passed over: those that plainly hold no mail, and copies."""

import hashlib
import io
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import combinations

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.broadcast import is_connect
from tmmsb_spark.readers.detect import sniffing
from tmmsb_spark.readers.detect.tables import UnknownColumns
from tmmsb_spark.readers.files import streams
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.formats import stored_mail
from tmmsb_spark.readers.formats.base import Sniffed
from tmmsb_spark.readers.formats.columns import Column, Kind
from tmmsb_spark.readers.formats.table import slot_of
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import NotALog
from tmmsb_spark.storage.files import literal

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
