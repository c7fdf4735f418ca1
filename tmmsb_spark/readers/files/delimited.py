"""Delimited text: CSV, TSV and columns parted by white space. No Spark.

Arrow reads every chunk whose lines are ordinary rows. It cannot resume after a stray quote, nor
tell a row's line once a field holds a line break, so Python's ``csv`` reads the other chunks, in
about three times as long.
"""

import importlib.util
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tmmsb_spark.readers.files.streams import Line, lines
from tmmsb_spark.readers.records import MAX_LINE, TOO_LONG, LogRow, bad

WHITE_SPACE = " "
LOAD_FILE = "\x14"  # a legal review's, whose fields stand between two þ and hold ® for a line break
CHUNK, _LINE = 8 << 20, 1 << 16  # characters
TOO_FEW = bad("too few fields")
TOO_MANY = bad("more fields than the header; a list that holds the separator needs quotes")
OPEN_QUOTE = bad("a quote that never closes")

# The limit on a field belongs to the module, so ours is a copy that the caller's code never sees.
_SPEC: Any = importlib.util.find_spec("_csv")
_csv = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(_csv)
_csv.field_size_limit(2 * MAX_LINE)


@dataclass(frozen=True)
class Dialect:
    separator: str
    width: int
    least: int  # rows may omit trailing fields, down to this many
    has_header: bool = True
    is_ragged: bool = False  # from a spreadsheet, where a row of any length is whole

    @property
    def comments(self) -> tuple[str, ...]:
        return ("#Fields:",) if self.has_header else ("#", "%")


def split(line: str, separator: str, escape: str | None = None) -> list[str]:
    """The fields of one line, however it is quoted."""
    if separator == WHITE_SPACE:
        line, escape = line.strip().replace("\t", " "), "\\" if '"' in line else None
    cells: list[str] = next(_csv.reader([line], _csv_dialect(separator, escape)), [])
    if separator == LOAD_FILE:
        return [cell.removeprefix("þ").removesuffix("þ").replace("®", "\n") for cell in cells]
    return cells


@cache
def _csv_dialect(separator: str, escape: str | None = None, is_strict: bool = False) -> Any:
    quote = None if separator == LOAD_FILE else '"'  # its þ is a letter too, as in Bergþór
    settings = {"quotechar": quote, "escapechar": escape, "strict": is_strict}
    return _csv.reader([], delimiter=separator, skipinitialspace=True, **settings).dialect


def tables(
    text: TextIO, dialect: Dialect, positions: Mapping[str, int], preamble: Collection[str]
) -> Iterator[pa.Table | LogRow]:
    """What ``Feed.records`` gives, but with a table for each chunk of ordinary rows."""
    number = 0
    while (chunk := text.readline(MAX_LINE)).endswith("\n"):
        line = chunk.lstrip("\ufeff")[:-1]
        if line not in preamble and not line.startswith(dialect.comments):
            break
        number += 1
    while chunk := "".join([chunk, text.read(CHUNK), end := text.readline(MAX_LINE + 1)]):
        is_whole = chunk.endswith("\n")
        has_short_lines = is_whole and len(end) < _LINE
        table = _regular(chunk, dialect, positions, preamble) if has_short_lines else None
        if table is not None:
            yield table.append_column("line", pa.array(np.arange(len(table)) + number + 1))
            number += len(table)
        else:
            if not is_whole:  # a line over the limit, or the file's last
                next(lines(text), None)
            last = number + chunk.count("\n", 0, -1) + 1
            feed = Feed(lines(io.StringIO(chunk), number), dialect, beyond=lines(text, last))
            yield from feed.records(list(positions.values()), preamble)
            number = last + feed.overrun
        chunk = ""


class Feed:
    """Lines that a quoted field may run on into, and that come back if it was a stray quote.

    Those ``beyond`` are read only to finish such a field, and ``overrun`` counts them.
    """

    def __init__(
        self, lines: Iterator[Line], dialect: Dialect, beyond: Iterable[Line] = ()
    ) -> None:
        self.lines, self.dialect, self.beyond, self.overrun = lines, dialect, iter(beyond), 0
        self.returned: deque[Line] = deque()
        self.patience = 4 * MAX_LINE  # for reading text again, or broken quoting is quadratic

    def __iter__(self) -> "Feed":
        return self

    def __next__(self) -> Line:
        return self.returned.popleft() if self.returned else next(self.lines)

    def records(self, positions: Sequence[int], preamble: Collection[str]) -> Iterator[LogRow]:
        """The cells at ``positions``. ``preamble`` has the text of the titles and the header."""
        dialect = self.dialect
        width, blank, comments = dialect.width, f" \t{dialect.separator}", dialect.comments
        for number, line in self:
            if line is None:
                yield LogRow(number, status=TOO_LONG)
                continue
            is_whole, line = line.endswith("\n"), line.rstrip("\n")
            if line in preamble or line.startswith(comments) or not line.strip(blank):
                continue
            cells = self.cells(line)
            if cells is None:
                yield LogRow(number, status=OPEN_QUOTE)
                continue
            if dialect.is_ragged:
                cells = (cells + [""] * width)[:width]
            elif len(cells) != width:
                if line.startswith("#"):
                    continue
                # A short row that was truncated, or that names no address, is more likely damage.
                may_be_short = not dialect.has_header or (is_whole and "@" in line)
                least = dialect.least if may_be_short else width
                if len(cells) < least or "".join(cells[width:]).strip():
                    yield LogRow(number, status=TOO_FEW if len(cells) < width else TOO_MANY)
                    continue
                cells += [""] * (width - len(cells))
            if any(cells):
                yield LogRow(number, [cells[position] for position in positions])

    def cells(self, line: str) -> list[str] | None:
        """The fields of the row that starts with ``line``. None if a quote never closes."""
        separator, width = self.dialect.separator, self.dialect.width
        if '"' not in line or separator in (WHITE_SPACE, LOAD_FILE):
            return split(line, separator)
        taken: list[Line] = []
        with suppress(_csv.Error):
            strict = _csv_dialect(separator, is_strict=True)
            cells = next(_csv.reader(self._continued(line, taken), strict))
            if not taken or (len(cells) >= self.dialect.least and not any(cells[width:])):
                return cells
        self.returned.extendleft(reversed(taken))
        self.patience -= sum(len(text or "") + 50 for _, text in taken)
        # Spark's writer escapes quotes with a backslash, and scripts often do not escape at all.
        attempts = [split(line + "\n", separator, escape="\\"), split(line + "\n", separator)]
        closed = [cells for cells in attempts if not cells[-1].endswith("\n")]
        return min(closed, key=lambda cells: len(cells) != width, default=None)

    def _continued(self, line: str, taken: list[Line]) -> Iterator[str]:
        yield line + "\n"
        room = min(MAX_LINE, self.patience)
        while room > 0 and (following := next(self, None) or self._one_beyond()):
            taken.append(following)
            if following[1] is None:
                return
            room -= len(following[1])
            yield following[1]

    def _one_beyond(self) -> Line | None:
        line = next(self.beyond, None)
        self.overrun += line is not None
        return line


def _regular(
    chunk: str, dialect: Dialect, positions: Mapping[str, int], preamble: Collection[str]
) -> pa.Table | None:
    """The cells of these lines, or None if ``csv`` might read any of them otherwise."""
    separator, marks = dialect.separator, ["\ufeff", "#", *dialect.comments]
    unusual = [f"\n{line}\n" for line in preamble] + [
        f"\n{mark}" for mark in marks if mark[0] in chunk
    ]
    if separator == WHITE_SPACE:
        separator, other = ("\t", " ") if "\t" in chunk else (" ", "\t")
        unusual += [other, '"', separator * 2, f"\n{separator}", f"{separator}\n"]
    chunk = "\n" + chunk
    if separator == LOAD_FILE or any(text in chunk for text in unusual):
        return None
    content = pa.array([chunk.encode(errors="replace")], pa.binary())
    # Every quote stands around a field, or doubled within one.
    escaped = re.escape(dialect.separator)
    well_quoted = rf'^(?:(?:"(?:[^"\n]|"")*"|[^"{escaped}\n]*)[{escaped}\n])*$'
    if '"' in chunk and not pc.match_substring_regex(content, well_quoted)[0].as_py():
        return None
    names = [str(at) for at in range(dialect.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content[0].as_buffer()[1:]),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2 * CHUNK, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[at] for at in set(positions.values())],
            ),
        )
    except pa.ArrowInvalid:  # a row of another width
        return None
    is_blank = np.ones(len(table), bool)
    for cells in table.columns:
        if is_blank.any():
            is_blank &= pc.equal(pc.ascii_trim_whitespace(cells), "").to_numpy()
    if is_blank.any():
        return None
    return pa.table({slot: table[names[at]] for slot, at in positions.items()})
