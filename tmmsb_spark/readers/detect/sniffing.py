"""Tell a file's layout from its head, on the driver. No Spark."""

import codecs
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers import formats
from tmmsb_spark.readers.detect import headers
from tmmsb_spark.readers.detect.tables import (
    SAMPLE_ROWS,
    columns_of,
    examined,
    recognise,
    sniff_parquet,
    unknown_columns,
)
from tmmsb_spark.readers.files import archives, json_objects, streams
from tmmsb_spark.readers.files.json_objects import Path
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.formats import rows, syslog, table
from tmmsb_spark.readers.formats.base import Head, Sniffed, TableFormat
from tmmsb_spark.readers.formats.columns import SIGNS, key_of
from tmmsb_spark.readers.formats.rows import boundary, text_rows
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import MAX_HEADER, MAX_LINE, NotALog, Seen

Value = dict[str, Any] | str  # an object, or what is wrong with it

_ARRAY_OF_OBJECTS = re.compile(r'"([^"\\]{1,50})"\s*+:\s*+\[\s*+\{')
_EMPTY_PAGE = re.compile(r'"(?:value|records|results)"\s*+:\s*+\[\s*+\]', re.IGNORECASE)
_ENVELOPES_TRIED = 5


def looks_like_json(head: Head) -> bool:
    opens = json_objects.OPENS
    objects = sum(bool(opens(line)) and line.rstrip().endswith("}") for line in head.lines)
    return bool(opens(head.text)) or objects > len(head.lines) / 2


def sniff_json(head: Head, options: ReadOptions) -> Sniffed | None:
    """None for an envelope without rows, such as the last page of an answer."""
    is_array = re.match(r"\s*(\[|\{[ \t]*\n)", head.text)
    container = "json-array" if is_array else "json-lines"
    values = _sample(head, container, None)
    plain = _as_rows(head, container, None, values, options)
    plain_rows = _count_rows(plain, values)
    if plain and plain_rows == len(values):
        return plain
    keys = dict.fromkeys(_ARRAY_OF_OBJECTS.findall(head.text))
    if not keys and len(values) == 1 and _EMPTY_PAGE.search(head.text):
        return None
    samples = [values]
    for key in islice(keys, _ENVELOPES_TRIED):
        samples.append(_sample(head, "json-array", key))
        enveloped = _as_rows(head, "json-array", key, samples[-1], options)
        if _count_rows(enveloped, samples[-1]) > plain_rows:
            return enveloped
    if plain:
        return plain
    if columns := columns_of(_objects(max(samples, key=lambda sample: len(_objects(sample))))):
        raise unknown_columns(head.source, columns, options)
    is_broken = values and isinstance(values[0], str)
    cause = str(values[0]).partition(":")[2] if is_broken else "not an array of JSON objects"
    raise NotALog(f"{head.source.name}, line 1: {cause}. Write one JSON object a line.")


def _sample(head: Head, container: str, envelope: str | None) -> list[Value]:
    return list(islice(_values(head, container, envelope), SAMPLE_ROWS))


def _values(head: Head, container: str, envelope: str | None) -> Iterator[Value]:
    with suppress(InputError):  # the head ends in mid-object
        for _, value in rows.objects(container, envelope, io.StringIO(head.text), ""):
            yield value


def _objects(values: list[Value]) -> list[dict[str, Any]]:
    return [value for value in values if isinstance(value, dict)]


def _count_rows(file: Sniffed | None, values: list[Value]) -> int:
    """How many of these objects have a sender, if the file is laid out so."""
    columns = file.layout.columns if file else {}
    senders = {path for slot, path in columns.items() if slot.endswith("sender")}
    return sum(not senders.isdisjoint(json_objects.fields(found)) for found in _objects(values))


def _as_rows(
    head: Head, container: str, envelope: str | None, values: list[Value], options: ReadOptions
) -> Sniffed | None:
    columns = columns_of(_objects(values))
    file = recognise(head.source, container, columns, options)
    if file is None:
        return None
    format, found = formats.named(file.layout.format), file.layout.columns
    assert isinstance(format, TableFormat)
    # A key may first appear after the sample, so every slot of the format has its place.
    slots: dict[str, Path] = dict.fromkeys([*format.columns, *SIGNS, "rewritten"], ()) | found
    file.layout = replace(
        file.layout,
        slots=tuple(slots),
        paths=tuple(slots.values()),
        envelope=envelope,
        has_addresses=Seen.AT_SIGNS in file.seen,
    )
    if format is table.FORMAT:
        used = set(map(key_of, found.values()))
        file.known = frozenset(c.key for c in columns if c.values and c.key not in used)
    lists = (json_objects.fields(row).get(found.get("to", ())) for row in _objects(values))
    if any(isinstance(value, list) for value in lists):
        file.seen |= Seen.LISTS
    return file


HEAD = 64 << 10  # bytes that the layout is found from
_ENCODING_SAMPLE = 256 << 10
ENCODING_REACH = 128 << 20  # bytes, which the files of an input share
_HEAD_LINES = 400
_USUAL_GROWTH = 8  # of compressed text
OTHER_FILES = {
    b"!BDN": "an Outlook data file. Convert it to mbox, for instance with readpst.",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file. Save it as .xlsx, CSV or .eml.",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it, and name the folder.",
    b"Rar!\x1a": "a RAR archive. Unpack it, and name the folder.",
}


def sniff(
    source: Source, options: ReadOptions, most: int | None = None, reach: int = ENCODING_REACH
) -> Sniffed | list[Source] | None:
    """The file's layout; or the files in it, if it is an archive; or None if it is empty.

    ``most`` is that of ``archives.members``. ``reach`` is how far to look for a first accent.
    """
    sample = streams.read_start(source, _ENCODING_SAMPLE)
    start = sample[:HEAD]
    if archives.is_archive(start):
        return archives.members(source, start, most)
    if file := _sniff_file(source, sample, options, reach):
        file.head_digest = hashlib.sha256(start).digest()
        file.is_head_whole = len(start) < HEAD
    return file


def _sniff_file(source: Source, sample: bytes, options: ReadOptions, reach: int) -> Sniffed | None:
    start = sample[:HEAD]
    if start.startswith(b"PAR1") or (start and options.format == "parquet"):
        return sniff_parquet(source, options)
    for magic, what in OTHER_FILES.items():
        if start.startswith(magic):
            raise NotALog(f"{source.name} is {what}")
    with source.open() as raw:
        is_packed = streams.decompressor_of(raw) is not None
    # Spreadsheets save tables in a code page, and the first accent may come anywhere.
    is_longer = source.size > len(sample) and not is_packed
    if is_longer and streams.is_plain(sample) and not options.encoding:
        sample = streams.accented(source, reach)
    encoding = codecs.lookup(options.encoding or streams.encoding_of(sample)).name
    head = _decoded(source, start, encoding, len(start) < HEAD)
    if head.is_truncated and (start.count(b"\n") < 3 or _ends_in_first_object(head, options)):
        start = streams.read_start(source, MAX_LINE + HEAD)
        head = _decoded(source, start, encoding, len(start) < MAX_LINE + HEAD)
    file = _by_content(head, options) if head.lines else None
    if file is None:
        return None
    file.growth = _USUAL_GROWTH if is_packed else 1
    file.encoding = encoding
    has_plain_lines = b"\n" in start and b"\n".decode(encoding, "replace") == "\n"  # not UTF-16
    is_in_place = not is_packed and not isinstance(source, archives.Member)
    file.is_splittable = has_plain_lines and is_in_place and boundary(file.layout) is not None
    is_code_page = not options.encoding and not encoding.startswith("utf")
    if is_code_page and file.layout.paths:  # in stored mail, it is mostly that of the bodies
        file.notes.append(f"Text that is not Unicode was read as {encoding} (see --encoding).")
    return file


def _ends_in_first_object(head: Head, options: ReadOptions) -> bool:
    """A message that is printed over many lines may be longer than the usual head."""
    if not json_objects.OPENS(head.text) or any(islice(_values(head, "json-array", None), 1)):
        return False
    envelope = _ARRAY_OF_OBJECTS.search(head.text)
    rows = _sample(head, "json-array", envelope[1]) if envelope else []
    return not (envelope and _as_rows(head, "json-array", envelope[1], rows, options))


def _decoded(source: Source, start: bytes, encoding: str, is_whole: bool) -> Head:
    try:
        text = streams.decoded(io.BytesIO(start), encoding).read().lstrip("\ufeff")
    except UnicodeError as error:
        raise NotALog(
            f"{source.name} is not {encoding} text ({error}). Check --encoding."
        ) from None
    is_array = text.lstrip().startswith("[") or text.count("\n") < 3  # either may be one long line
    if not is_whole and not is_array:
        text = text[: text.rindex("\n") + 1]
    lines = islice(filter(str.strip, text.split("\n")), _HEAD_LINES)
    return Head(source, text, list(lines), not is_whole)


def _by_content(head: Head, options: ReadOptions) -> Sniffed | None:
    """Formats with a mark of their own come first, then tables, then what has only its shape."""
    wanted = options.format
    if file := _own_layout(head, options, is_last_resort=False):
        return file
    server_log, is_sure, is_possible = syslog.sniff(head, formats.SERVERS)
    is_server_asked = any(wanted == server.name for server in formats.SERVERS)
    if is_server_asked or (wanted == "auto" and is_sure):
        return server_log
    try:
        return _as_table(head, options)
    except NotALog:
        if wanted == "auto" and is_possible:
            return server_log
        raise


def _own_layout(head: Head, options: ReadOptions, is_last_resort: bool) -> Sniffed | None:
    for format in formats.FILES:
        is_wanted = is_last_resort or options.format in ("auto", *format.flags)
        if format.is_last_resort != is_last_resort or not is_wanted:
            continue
        if file := format.sniff(head, options):
            return file if format.read else _examined(file, head, options)
    return None


def _examined(file: Sniffed, head: Head, options: ReadOptions) -> Sniffed:
    sample = islice(text_rows(file, io.StringIO(head.text), options), SAMPLE_ROWS)
    rows = [row.cells for row in sample if row.cells]
    slots = enumerate(file.layout.slots)
    return examined(file, {slot: [row[at] or "" for row in rows] for at, slot in slots})


def _as_table(head: Head, options: ReadOptions) -> Sniffed | None:
    name, wanted = head.source.name, options.format
    if wanted == "jsonl" or (wanted not in ("csv", "tsv") and looks_like_json(head)):
        return sniff_json(head, options)
    if len(head.lines[0]) > MAX_HEADER:
        raise NotALog(
            f"{name}: the first line is over the limit of {MAX_HEADER >> 20} MiB for a "
            "header. Check that this is a log, with one row a line."
        )
    if wanted not in ("snap", "konect"):
        if file := headers.by_header(head, options):
            return file
        headers.refuse_matrix(head)
    if file := _own_layout(head, options, is_last_resort=True):
        return file
    if "\0" in head.text[:1000]:
        raise NotALog(f"{name} is neither text nor Parquet. Export the log as CSV.")
    table = headers.likeliest(head)
    if file := table.sniffed(options) if table.fits else None:
        return file
    raise headers.unknown(head, options)
