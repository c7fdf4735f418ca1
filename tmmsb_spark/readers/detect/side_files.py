"""Which of the files that are no log plainly hold no mail, and so may be passed over. No Spark."""

import io
import os
import re
from collections.abc import Sequence
from itertools import combinations

from tmmsb_spark.readers.detect import sniffing
from tmmsb_spark.readers.detect.tables import UnknownColumns
from tmmsb_spark.readers.files import streams
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.formats.columns import Column, Kind
from tmmsb_spark.readers.formats.table import slot_of
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import NotALog

_DOCUMENT = re.compile(
    r"(readme|licen[cs]e|changelog|copying)(\.txt)?|thumbs\.db|table_of_contents|~\$.*"
    r"|.*\.(png|jpe?g|gif|bmp|tiff?|svg|ico|webp|pdf|docx?|pptx?|od[tp]|md|rst"
    r"|py|ipynb|r|sh|ps1|sql|toml|ini|cfg|conf|plist|md5|sha\d+)"
)
_PICTURE_MARKS = b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF"
_LOOKUP = re.compile("label|alias|department|directory|communit")
_ADDRESS = re.compile(r"[\w.+-]{1,64}@[\w.-]+")
_MAIL_FIELD = re.compile(r"""(?i)\b(from|to|sender|recipients?)["']?[:=>]""")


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
