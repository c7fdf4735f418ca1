"""A piece of a file as rows, and rows gathered into tables of cells. No Spark."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.engine.vocabulary import in_tables
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.clean import replies
from tmmsb_spark.readers.clean.addresses import written_people
from tmmsb_spark.readers.clean.arrays import content_of
from tmmsb_spark.readers.files import parquet, streams
from tmmsb_spark.readers.files.streams import UNDECODED
from tmmsb_spark.readers.formats import rows as format_rows
from tmmsb_spark.readers.formats.base import Sniffed
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import PLACE

_ROWS_A_TABLE = 1000  # as Python objects; more would keep the garbage collector busy
_ROWS_A_BATCH = 500_000  # each batch looks its people up once
_PEOPLE = re.compile("(other_)?sender|to|accepted_for|lists|original|related")  # slots
_ORIGIN = pa.schema({"status": pa.string(), "rows": pa.int32()} | dict.fromkeys(PLACE, pa.int64()))


class Piece(NamedTuple):
    group: int
    number: int  # of the file, among all of the input
    file: Sniffed
    start: int = 0
    end: int | None = None  # with None, the whole file or all of its ``content``
    cells: pa.Table | None = None  # where Spark has read them


# A file's number, the byte at which its piece starts, and a LogRow or a table with ``line``.
Located = tuple[int, int, Any]


def read_tables(
    pieces: Iterable[Piece], slots: Sequence[str], options: ReadOptions, most: int | None
) -> Iterator[pa.Table]:
    """The pieces of one group, as ``batches`` gives them. A preview takes ``most`` rows."""
    decoded: dict[int, Sniffed] = {}  # by number

    def rows() -> Iterator[Located]:
        for piece in pieces:
            if piece.file.layout.container not in ("parquet", "spark-table"):
                decoded[piece.number] = piece.file
            yield from read_piece(piece, options, is_preview=bool(most))

    for table in batches(rows(), slots, most):
        table = table[:most]
        for slot in slots if decoded else ():
            if slot not in replies.SLOTS:
                _check_decoding(table, slot, decoded, options)
        yield table
        if most and not (most := most - len(table)):
            return


def _check_decoding(
    table: pa.Table, slot: str, files: dict[int, Sniffed], options: ReadOptions
) -> None:
    """Ids that lost letters would merge, and garbled ones would split a person in two."""
    if all(content_of(chunk).isascii() for chunk in table[slot].chunks):
        return
    accented = table.select([slot, "file"]).filter(pc.invert(pc.string_is_ascii(table[slot])))
    for own in accented.group_by("file").aggregate([(slot, "distinct")]).to_pylist():
        file, cells = files[own["file"]], own[f"{slot}_distinct"]
        if any(UNDECODED in _ids_in(slot, cell) for cell in cells if UNDECODED in cell):
            raise InputError(
                f"{file.source.name} holds an id that could not be decoded as {file.encoding}. "
                "Name the file's encoding with --encoding, such as cp1252 or cp1251. If the ids "
                "were damaged before they were saved, export the log again."
            )
        if options.encoding or file.encoding.startswith("utf"):
            continue
        # One broken subject makes a log in UTF-8 pass for a code page.
        with suppress(UnicodeError):
            as_utf_8 = [cell.encode(file.encoding).decode() for cell in cells]
            if not all(_ids_in(slot, cell).isascii() for cell in as_utf_8):
                raise InputError(
                    f"{file.source.name} has ids in UTF-8, and other text that is not. "
                    "Pass --encoding utf-8, or name its true encoding."
                )


def _ids_in(slot: str, cell: str) -> str:
    """Not the name beside an address, nor a message id that its host keeps unique."""
    if slot in ("id", "parent"):
        return "" if "@" in cell else cell
    return " ".join(written_people(cell)) if _PEOPLE.match(slot) else ""


def read_piece(piece: Piece, options: ReadOptions, is_preview: bool = False) -> Iterator[Located]:
    _, number, file, start, end, cells = piece
    layout = file.layout
    if cells is not None:
        cells = parquet.with_folder_cells(cells, file.source, layout.columns)
        yield number, 0, cells.append_column("line", pa.repeat(0, len(cells)))
        return
    if layout.container == "parquet":
        for table in parquet.tables(file.source, layout.stored_columns, start, end):
            yield number, 0, parquet.with_folder_cells(table, file.source, layout.columns)
        return
    if end is not None and (boundary := format_rows.boundary(layout)):
        start, end = (streams.align(file.source, at, boundary) for at in (start, end))
    for found in format_rows.read_text(file, options, start, end, is_preview):
        yield number, start, found


def batches(
    located: Iterable[Located], slots: Sequence[str], rows: int | None = None
) -> Iterator[pa.Table]:
    """Tables with a column for each slot, ``status``, ``rows`` and the place."""
    small = (batch for table in _tables(located, slots) for batch in table.to_batches())
    return in_tables(small, len, rows or _ROWS_A_BATCH)


def _tables(located: Iterable[Located], slots: Sequence[str]) -> Iterator[pa.Table]:
    blank = [None] * len(slots)
    for is_table, items in groupby(located, lambda item: isinstance(item[2], pa.Table)):
        while is_table and (item := next(items, None)):
            number, start, table = item
            count = len(table)
            constants = (np.full(count, value) for value in (1, number, start))
            origin = [pa.nulls(count), *constants, table["line"]]
            yield _table(slots, [table[slot] for slot in slots], origin)
        while some := list(islice(items, _ROWS_A_TABLE)):
            numbers, starts, rows = zip(*some, strict=True)
            lines, cells, statuses, counts = zip(*rows, strict=True)
            columns = zip(*(row or blank for row in cells), strict=True)
            texts = [pa.array(column, pa.string()) for column in columns]
            yield _table(slots, texts, [statuses, counts, numbers, starts, lines])


def _table(slots: Sequence[str], cells: list[pa.Array], origin: list[Any]) -> pa.Table:
    typed = pa.table(origin, _ORIGIN.names).cast(_ORIGIN)
    return pa.table([*cells, *typed.columns], [*slots, *_ORIGIN.names])
