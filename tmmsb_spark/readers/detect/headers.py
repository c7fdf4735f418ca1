"""Find the separator, the header and the columns of delimited text. No Spark."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers import formats
from tmmsb_spark.readers.clean import replies
from tmmsb_spark.readers.detect import tables
from tmmsb_spark.readers.files import delimited, streams
from tmmsb_spark.readers.files.archives import HeldMember
from tmmsb_spark.readers.files.delimited import LOAD_FILE, WHITE_SPACE, Dialect
from tmmsb_spark.readers.formats import columns
from tmmsb_spark.readers.formats.base import Head, Sniffed
from tmmsb_spark.readers.formats.columns import Column, Kind, kind_of
from tmmsb_spark.readers.formats.table import slot_of
from tmmsb_spark.readers.options import FEW_BAD_LINES, ReadOptions
from tmmsb_spark.readers.records import LogRow, NotALog, Seen

_TITLE_ROWS, _BANNER_ROWS = 50, 4
_ROW_NUMBER = re.compile(r"(?i).*(id|no|nr|num|number|row|index|seq)\W*|\W*|n")
_SEPARATORS = f"{LOAD_FILE},\t;|"


@dataclass
class Table:
    """One way to read a head. Where there is no header, the names are empty."""

    head: Head
    separator: str
    names: list[str]
    titles: int  # lines that are no rows, with the header

    @property
    def known(self) -> frozenset[str]:
        return frozenset(self.head.lines[: self.titles])

    @property
    def is_sheet(self) -> bool:
        return isinstance(self.head.source, HeldMember) and self.head.source.is_sheet

    @cached_property
    def records(self) -> list[LogRow]:
        width, lines = len(self.names), streams.lines(io.StringIO(self.head.text))
        dialect = Dialect(self.separator, width, 1, any(self.names), self.is_sheet)
        rows = delimited.Feed(lines, dialect).records(range(width), self.known)
        return list(islice(rows, tables.SAMPLE_ROWS))

    @property
    def fits(self) -> bool:
        return sum(bool(row.status) for row in self.records) <= len(self.records) / 2

    @cached_property
    def columns(self) -> list[Column]:
        rows = [row.cells for row in self.records if not row.status]
        names = self.names if any(self.names) else [str(n + 1) for n in range(len(self.names))]
        return [Column((name,), [row[at] or "" for row in rows]) for at, name in enumerate(names)]

    def with_row_names(self) -> "Table":
        """R starts each row with a name, and leaves that column out of the header."""
        below = self.head.lines[self.titles : self.titles + 20]
        widths = [len(delimited.split(line, self.separator)) for line in below]
        if self.is_sheet or widths.count(len(self.names) + 1) <= len(widths) / 2:
            return self
        wider = replace(self, names=["", *self.names])
        first, last = wider.columns[0], wider.columns[-1]
        are_distinct = len(set(first.cells)) == len(first.cells)
        are_names = are_distinct and first.kind in (Kind.NUMBER, Kind.TEXT)
        # Rows that merely end in a separator may start with numbers too, under a heading for them.
        is_numbered = first.cells[:2] == ["1", "2"] and not _ROW_NUMBER.fullmatch(self.names[0])
        return wider if are_names and (any(last.cells) or is_numbered) else self

    def sniffed(self, options: ReadOptions) -> Sniffed | None:
        file = tables.recognise(self.head.source, "delimited", self.columns, options)
        if file is None:
            return None
        paths = [column.path for column in self.columns]
        positions = {slot: paths.index(path) for slot, path in file.layout.columns.items()}
        file.layout = file.layout.delimited(positions, self.names, self.separator, self.is_sheet)
        file.known = self.known
        file.is_head_unreadable = not self.fits and len(self.records) > 2 * FEW_BAD_LINES
        if file.layout.format == "table":
            file.name = "xlsx" if self.is_sheet else "tsv" if self.separator == "\t" else "csv"
        if any(
            line.count('"') % 2 for line in self.head.text.split("\n") if line not in self.known
        ):
            file.seen |= Seen.OPEN_QUOTES
        return file


def by_header(head: Head, options: ReadOptions) -> Sniffed | None:
    """A table whose header, or the options, name its people."""
    if columns.chooses_by_number(options):
        separator = next((s for s in f"{LOAD_FILE}\t,;|" if s in head.lines[0]), WHITE_SPACE)
        numbers = [int(name) for name in columns.chosen(options).values()]
        width = max(len(delimited.split(head.lines[0], separator)), *numbers)
        table = Table(head, separator, [""] * width, 0)
        return table.sniffed(options)
    best: Table | None = None
    found = None
    for table in _headers(head, options):
        if best and best.fits and not _is_banner(best, table):
            break
        if file := table.sniffed(options):
            is_sentence = table.separator == WHITE_SPACE and not table.fits
            if not is_sentence and (table.fits or not best):
                best, found = table, file
    if best and found:
        _refuse_namesakes(best, found)
    return found


def _refuse_namesakes(table: Table, file: Sniffed) -> None:
    for slot, (name,) in file.layout.columns.items():
        if name and table.names.count(name) > 1 and slot not in (*replies.SLOTS, *columns.SIGNS):
            raise InputError(f"{file.source.name} has two columns named {name!r}. Rename one.")


def likeliest(head: Head) -> Table:
    """By its values alone: rows of one width, under a header if a line looks like one."""
    numbered = [(at, line) for at, line in enumerate(head.lines) if not line.startswith("#")]
    first, line = next(
        ((at, line) for at, line in numbered if "@" in line), (numbered or [(0, "")])[0]
    )

    def widths(separator: str) -> list[int]:
        return [
            len(delimited.split(own, separator)) for own in head.lines[first : first + 10] or [line]
        ]

    def fit(separator: str) -> tuple[int, int]:
        own = widths(separator)
        return own.count(own[0]) * (own[0] > 1), own[0]

    separator = max(_SEPARATORS, key=fit)
    width = widths(separator)[0]
    for at in range(first + 1):
        names = _names(head.lines[at], separator)
        is_full = width - 1 <= len(names) <= width and sum(map(bool, names)) > width / 2
        if is_full and _is_header(names):
            return Table(head, separator, names, at + 1).with_row_names()
    return Table(head, separator, [""] * width, 0)


def refuse_matrix(head: Head) -> None:
    """The same people along both sides of a table of counts, or a bare square of numbers."""
    lines = [line[:100_000] for line in head.lines if not line.startswith(("#", "%"))]
    for separator in _SEPARATORS + WHITE_SPACE if len(lines) > 2 else "":
        top, *rows = (
            [cell.strip() for cell in delimited.split(line, separator)] or [""]
            for line in lines[:20]
        )
        side, is_top_numeric = [row[0] for row in rows], kind_of(top[0]) == Kind.NUMBER
        has_labels = not is_top_numeric and side in (top[: len(side)], top[1 : len(side) + 1])
        is_square = len(lines) == len(top) and all(
            re.fullmatch(r"0(\.0*(e\+00)?)?", "".join(row[at : at + 1]))
            for at, row in enumerate([top, *rows])
        )
        kinds = {kind_of(cell) for row in rows for cell in row[1:20]}
        if (
            (has_labels or is_square)
            and kinds
            and kinds <= {Kind.NUMBER, Kind.FRACTION, Kind.EMPTY}
        ):
            raise tables.UnknownColumns(
                f"{head.source.name} is a matrix of people by people, which does not say which "
                "side sent. Write it with one row for each pair, as sender,recipient,count."
            )


def unknown(head: Head, options: ReadOptions) -> NotALog:
    table = next(_headers(head, options), None) or likeliest(head)
    return tables.unknown_columns(head.source, table.columns, options)


def _headers(head: Head, options: ReadOptions) -> Iterator[Table]:
    """Each line that could be a header, and speaks of people."""
    separators = "\t" if options.format == "tsv" else _SEPARATORS + WHITE_SPACE
    chosen = {columns.key_of((name,)) for name in columns.chosen(options).values()}
    for at, line in enumerate(head.lines[:_TITLE_ROWS]):
        for separator in filter(line.__contains__, separators):
            names = _names(line, separator)
            keys = {columns.key_of((name,)) for name in names}
            is_known = (chosen and chosen <= keys) or any(f.is_marked(keys) for f in formats.TABLES)
            is_prose = separator == WHITE_SPACE and any(
                re.search(r"[^\w.-]", n) for n in names if '"' not in line
            )
            if len(names) < 2 or is_prose:
                continue
            if is_known or (any(slot_of((name,)) for name in names) and _is_header(names)):
                yield Table(head, separator, names, at + 1).with_row_names()


def _names(line: str, separator: str) -> list[str]:
    line = re.sub(r"^[#%](Fields:)? *", "", line[: 1 << 20])
    return [name.strip() for name in delimited.split(line, separator)]


def _is_header(names: list[str]) -> bool:
    kinds = [kind_of(name) for name in names]
    has_values = {Kind.ADDRESS, Kind.TIME, Kind.CLOCK, Kind.UNIX_TIME} & set(kinds)
    return not has_values and kinds.count(Kind.TEXT) > kinds.count(Kind.NUMBER)


def _is_banner(earlier: Table, later: Table) -> bool:
    """A report may give its period or its filters as "From ... To ..." above the real header."""
    between = earlier.head.lines[earlier.titles : later.titles]
    is_same = [name.lower() for name in earlier.names] == [name.lower() for name in later.names]
    if is_same or not between:
        return False
    if sum(column.holds_addresses for column in later.columns) > 1:
        return all(line.count("@") < 2 for line in between)  # a filter may name someone
    return len(between) <= _BANNER_ROWS and not any("@" in line for line in between)
