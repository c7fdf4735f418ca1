"""The rows of a detected text file, by the reader of its format."""

import io
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TextIO

import pyarrow as pa

from tmmsb_spark.readers import formats
from tmmsb_spark.readers.clean.values import cell_text
from tmmsb_spark.readers.files import delimited, json_objects, streams
from tmmsb_spark.readers.files.json_objects import Item, Path
from tmmsb_spark.readers.formats import syslog
from tmmsb_spark.readers.formats.base import FileFormat, Layout, Sniffed, TableFormat
from tmmsb_spark.readers.formats.columns import ColumnNames, key_of
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import LogRow

LINE_END = re.compile(b"\n")
_PREVIEWED = 32 << 20  # characters of one file, as rows about mail may be far apart


def read_text(
    file: Sniffed, options: ReadOptions, start: int, end: int | None, is_preview: bool
) -> Iterator[LogRow | pa.Table]:
    """The rows in bytes ``start`` to ``end``, or in all of a file."""
    layout = file.layout
    with streams.open_bytes(file.source, start, end) as stream:
        text = streams.decoded(stream, file.encoding)
        if is_preview and not layout.container.startswith("json"):  # each object is a row
            text = io.StringIO(text.read(_PREVIEWED) + text.readline(streams.CHUNK))
        if layout.dialect and layout.paths:
            positions = dict(zip(layout.slots, layout.positions, strict=True))
            yield from delimited.tables(text, layout.dialect, positions, file.known)
        else:
            yield from text_rows(file, text, options)


def text_rows(file: Sniffed, text: TextIO, options: ReadOptions) -> Iterator[LogRow]:
    layout, format = file.layout, formats.named(file.layout.format)
    if isinstance(format, FileFormat) and format.read:
        return format.read(file, text)
    if layout.dialect:
        feed = delimited.Feed(streams.lines(text), layout.dialect)
        return feed.records(layout.positions, file.known)
    if layout.container == "syslog":
        return syslog.rows(streams.lines(text), file, formats.SERVERS)
    items = objects(layout.container, layout.envelope, text, file.source.name)
    return object_rows(items, file, options)


def boundary(layout: Layout) -> re.Pattern[bytes] | None:
    """Where a file may be split into pieces, if anywhere."""
    format = formats.named(layout.format)
    if isinstance(format, FileFormat) and format.read:
        return format.boundary
    return LINE_END if layout.container in ("delimited", "json-lines", "syslog") else None


def objects(container: str, envelope: str | None, text: TextIO, name: str) -> Iterator[Item]:
    if container == "json-array":
        return json_objects.array_objects(text, name, envelope)
    return json_objects.line_objects(text)


def object_rows(items: Iterable[Item], file: Sniffed, options: ReadOptions) -> Iterator[LogRow]:
    """Where an object lacks a column, its own keys decide, since a key may first appear late."""
    layout, format = file.layout, formats.named(file.layout.format)
    assert isinstance(format, TableFormat)

    @lru_cache(maxsize=256)
    def paths_of(paths: tuple[Path, ...]) -> list[tuple[int, Path]]:
        """For each slot that an object with these paths fills: its position, and the path."""
        names = ColumnNames(
            p for p in paths if p not in layout.paths and key_of(p) not in file.known
        )
        late = names.with_chosen(format.guess(names), options)
        own = zip(layout.slots, layout.paths, strict=True)
        chosen = (path if path in paths else late.get(slot) for slot, path in own)
        return [(at, path) for at, path in enumerate(chosen) if path]

    for number, value in items:
        if isinstance(value, str):
            yield LogRow(number, status=value)
            continue
        found = json_objects.fields(value)
        left_out: list[str] | None = [] if layout.has_addresses else None
        cells: list[str | None] = [None] * len(layout.slots)
        for at, path in paths_of(tuple(found)):
            cells[at] = cell_text(found[path], left_out)
        if left_out:
            cells[layout.slots.index("rewritten")] = ";".join(["name_only"] * len(left_out))
        yield LogRow(number, cells)
