"""A small table as people save it, such as aliases, labels or a staff directory. No Spark."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.files import archives, delimited, json_objects, parquet, sources, streams
from tmmsb_spark.readers.files.sources import Source

_SEPARATORS = "|", "\t", ";", ","  # in a tie the first wins: commas also stand inside names
_HEAD_LINES = 400
_JSON_START = 1024  # bytes
_WHOLE = 64 << 20  # bytes that the encoding is found from
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)', re.IGNORECASE)  # Excel's first line
_COMMENT = re.compile(r"#(?! *[,;\t|])")  # a column may be headed "#"
_BLANK = ' \t\n,;|"\x1a'

File = str | os.PathLike[str]
Object = dict[str, Any]
HeaderTest = Callable[[Sequence[str]], object]


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(
    path: File, is_header: HeaderTest | None = None, encoding: str | None = None
) -> Iterator[Row]:
    """The rows of the first of ``read_tables`` that has any."""
    for rows in read_tables(path, is_header, encoding):
        if first := next(rows, None):
            return chain([first], rows)
    return iter([])


def read_tables(
    path: File, is_header: HeaderTest | None = None, encoding: str | None = None
) -> Iterator[Iterator[Row]]:
    """The tables in a file: delimited text, visible sheets, arrays of JSON objects or Parquet.

    The encoding, compression and separator are found from the content. Cells are trimmed. Blank
    rows and comments are left out; titles and the header are rows like any other.

    Parameters
    ----------
    path
        A file on any file system that ``sources`` can list.
    is_header
        Tells whether cells are the header that the caller expects. A separator that gives such
        a row wins, and JSON objects with such keys are rows and no envelopes.
    encoding
        Found from the content, unless it is given.
    """
    name = os.fspath(path)
    files = sources.list_sources(name)
    if len(files) != 1:
        raise InputError(f"{name} is not one file. Name a CSV file.")
    return _tables(files[0], is_header, encoding)


def frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """The header, then the rows. An index that has a name is a column."""
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    headings = [str(heading) for heading in frame.columns]
    values = frame.astype(object).where(frame.notna(), None).to_numpy()
    return _object_rows([dict(zip(headings, row, strict=True)) for row in values])


def _tables(
    source: Source, is_header: HeaderTest | None, encoding: str | None
) -> Iterator[Iterator[Row]]:
    start = streams.read_start(source, _WHOLE)
    if archives.is_archive(start):
        members = archives.members(source, start)
        for member in sorted(members, key=lambda member: (len(member.uri), member.uri)):
            if not member.hidden:
                yield from _tables(member, is_header, encoding)
    elif isinstance(source, archives.HeldMember) and source.is_sheet:
        yield _sheet_rows(source)
    elif start.startswith(b"PAR1"):
        with parquet.opened(source) as content:
            objects = content.read(use_threads=False).to_pylist()
        yield _object_rows(objects)
    else:
        encoding = encoding or streams.encoding_of(start)
        if json_objects.OPENS(start[:_JSON_START].decode(encoding, "ignore").lstrip("\ufeff")):
            yield from map(_object_rows, _arrays(_objects(source, encoding), is_header))
        else:
            yield _text_rows(source.name, _lines(source, encoding), is_header)


def _lines(source: Source, encoding: str) -> Iterator[streams.Line]:
    with streams.open_bytes(source) as stream:
        yield from streams.lines(streams.decoded(stream, encoding))


def _sheet_rows(sheet: Source) -> Iterator[Row]:
    for number, line in _lines(sheet, "utf-8"):
        cells = [cell.strip() for cell in delimited.split(line or "", ",")]
        if any(cells):
            yield Row(number, cells)


def _objects(source: Source, encoding: str) -> list[Object]:
    with streams.open_bytes(source) as stream:
        items = list(json_objects.array_objects(streams.decoded(stream, encoding), source.name))
    for number, item in items:
        if not isinstance(item, dict):
            raise InputError(f"{source.name}, item {number}: not a JSON object. Fix or remove it.")
    return [item for _, item in items if isinstance(item, dict)]


def _arrays(objects: list[Object], is_header: HeaderTest | None) -> Iterator[list[Object]]:
    """These objects, or the arrays within them if they are only envelopes, as an API's pages."""
    inner: dict[json_objects.Path, list[Object]] = defaultdict(list)
    for found in objects:
        for path, value in json_objects.fields(found).items():
            if isinstance(value, list) and value and all(isinstance(v, dict) for v in value):
                inner[path] += value
    own = [key for found in objects[:_HEAD_LINES] for key in found if (key,) not in inner]
    is_row = bool(is_header and is_header(own))
    if not is_row or len(objects) == 1:
        yield from inner.values()
    yield objects


def _object_rows(objects: list[Object]) -> Iterator[Row]:
    """Nested values get headings such as organizations.0.department."""
    rows = [dict(_cells(found, ())) for found in objects]
    header = list(dict.fromkeys(chain.from_iterable(rows)))
    yield Row(0, header)
    for number, row in enumerate(rows, start=1):
        if any(row.values()):
            yield Row(number, [row.get(heading, "") for heading in header])


def _cells(value: Any, path: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list | tuple | np.ndarray):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _cells(inner, (*path, str(key)))
    else:
        yield ".".join(path), archives.text_of(value).strip()


def _text_rows(
    name: str, lines: Iterator[streams.Line], is_header: HeaderTest | None
) -> Iterator[Row]:
    def checked(line: str | None) -> str:
        if line is None or "\0" in line:
            raise InputError(f"{name} is not a text table. Save it as CSV.")
        return line.rstrip("\n")

    head = list(islice(lines, _HEAD_LINES))
    feed = delimited.Feed(chain(head, lines), _dialect([checked(t) for _, t in head], is_header))
    for number, text in feed:
        line = checked(text)
        if not _is_row(line):
            continue
        cells = feed.cells(line)
        if cells is None:
            raise InputError(f"{name}, line {number}: a quote never closes. Fix that line.")
        if streams.UNDECODED in line:
            raise InputError(
                f"{name}, line {number}: this text could not be decoded. Save the file as UTF-8, "
                "or name its encoding with --encoding."
            )
        yield Row(number, [cell.strip() for cell in cells])


def _is_row(line: str) -> bool:
    is_remark = _COMMENT.match(line) or _DECLARED_SEPARATOR.match(line)
    return bool(line.strip(_BLANK)) and not is_remark


def _dialect(head: list[str], is_header: HeaderTest | None) -> delimited.Dialect:
    def rows(separator: str) -> list[list[str]]:
        return [delimited.split(line, separator) for line in head if _is_row(line)]

    def fit(separator: str) -> tuple[bool, int]:
        parted = [cells for cells in rows(separator) if len(cells) > 1]
        return bool(is_header and any(map(is_header, parted))), len(parted)

    declared = _DECLARED_SEPARATOR.match(head[0]) if head else None
    separator = (
        declared[1] if declared and declared[1] in _SEPARATORS else max(_SEPARATORS, key=fit)
    )
    if not fit(separator)[1]:
        separator = delimited.WHITE_SPACE
    width = max(map(len, rows(separator)), default=1)
    return delimited.Dialect(separator, width, least=1)
