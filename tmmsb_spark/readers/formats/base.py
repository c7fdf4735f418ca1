"""How a format is described: how it is recognised, how a file of it is laid out, what rows mean.

A row is a set of cells, each with a slot:

- ``id``, and ``other_id`` for one stay in the server's queue, which also serves if there is no id;
- ``time``, and ``clock`` for a time of day in a column of its own;
- ``sender``, and ``other_sender`` for the envelope's, which only stands in;
- ``to``, and any slot that starts with ``to_``: recipients;
- ``lists``: recipients that were expanded, and so give way to their members;
- ``original``: addresses that were rewritten, and give way unless the row also delivers to them;
- ``route_from`` and ``route_to``: addresses that the server rewrote, and what to;
- ``columns.SIGNS``, such as ``folder`` and ``kind``: whether a person wrote and sent it;
- ``parent``: in a forum, the id that this row answers, and ``forum``, its label;
- ``replies.SLOTS``, such as ``in_reply_to`` and ``subject``: whether it is a reply;
- ``count``: how many messages the row stands for;
- ``verdict``: why the message is dropped; ``rewritten``: the kinds of id that a reader rewrote.

Any other slot is there for the format's own conditions.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple, TextIO

import pyarrow as pa

from tmmsb_spark.readers.clean import replies
from tmmsb_spark.readers.files.delimited import Dialect
from tmmsb_spark.readers.files.json_objects import Path
from tmmsb_spark.readers.files.sources import Source
from tmmsb_spark.readers.formats import columns as column_names
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.records import NOTHING, LogRow, Seen

_MEANINGS = {"id": "message id", "clock": "time of day"} | dict.fromkeys(replies.SLOTS, "replies")


@dataclass(frozen=True)
class Layout:
    """Files with equal layouts are read together."""

    container: str  # delimited, json-lines, json-array, parquet, spark-table, syslog or text
    format: str  # a name for ``formats.named``
    slots: tuple[str, ...]
    paths: tuple[Path, ...] = ()  # each slot's column; empty where a JSON sample has none
    positions: tuple[int, ...] = ()  # the same columns in a delimited row
    dialect: Dialect | None = None
    time_type: pa.DataType | None = None  # of a timestamp in Parquet
    is_utc: bool = False  # times without a zone are in UTC, whatever --timezone says
    numbers: str = "unix"  # see times.number_style
    envelope: str | None = None  # the key of the JSON array that holds the rows
    has_addresses: bool = False  # so a JSON object with only a name is nobody
    forum: str | None = None  # the list whose archive this is; empty where posts have no recipients
    folders: tuple[str, ...] = ()  # the columns that Parquet's key=value folders hold

    def delimited(
        self, positions: Mapping[str, int], names: Sequence[str], separator: str, is_ragged: bool
    ) -> "Layout":
        """``names`` is the header, or an empty name for each column."""
        needed = [at for slot, at in positions.items() if slot in ("sender", "to")]
        dialect = Dialect(separator, len(names), max(needed, default=0) + 1, any(names), is_ragged)
        paths = tuple((names[at],) for at in positions.values())
        slots, places = tuple(positions), tuple(positions.values())
        return replace(self, slots=slots, paths=paths, positions=places, dialect=dialect)

    @property
    def column_names(self) -> dict[str, list[str]]:
        """What was taken from which columns, in words."""
        names = defaultdict(list)
        for slot, path in self.columns.items():
            meaning = "recipients" if slot.partition("_")[0] == "to" else _MEANINGS.get(slot, slot)
            name = ".".join(path) or f"column {self.positions[self.slots.index(slot)] + 1}"
            names[meaning.replace("_", " ")].append(name)
        return dict(names)

    @property
    def stored_columns(self) -> dict[str, Path]:
        return {slot: path for slot, path in self.columns.items() if path[0] not in self.folders}

    @property
    def columns(self) -> dict[str, Path]:
        return {slot: path for slot, path in zip(self.slots, self.paths, strict=False) if path}


@dataclass
class Sniffed:
    """One file, with what its head showed."""

    source: Source
    layout: Layout
    seen: Seen = NOTHING
    encoding: str = "utf-8"
    is_splittable: bool = False
    growth: float = 1  # about how much larger it is when unpacked
    name: str = ""  # of its format, where that is more exact than the layout's
    # The titles and the header; in JSON, the keys that were passed over.
    known: frozenset[str] = frozenset()
    first_time: str = ""  # of a server's log, perhaps without a year
    start: date = date.min  # the day of that time
    rank: int = 0  # where the log stands among the rotated ones
    head_digest: bytes = b""  # of its first bytes, unpacked
    is_head_whole: bool = False
    is_head_unreadable: bool = False  # most of its first rows do not fit its header
    notes: list[str] = field(default_factory=list)

    @property
    def unpacked_size(self) -> int:
        """A guess, by which the work is divided."""
        return int(self.source.size * self.growth)

    @property
    def format_name(self) -> str:
        return self.name or self.layout.format


class Where(NamedTuple):
    """Holds if the cell is there and, trimmed and in lower case, contains a match."""

    slot: str
    pattern: str
    word: str = ""  # that every match holds. A column without it needs no further look


_NULL_PATH = Where("return_path", "^(<>|<?mailer-daemon(@[^<>]*+)?>?)$")


class Take(NamedTuple):
    """A cell made from another: all of it, or the first group of each match of ``extract``."""

    slot: str
    only: Where | None = None
    unless: Where | None = None
    extract: str | None = None


class Conversion(NamedTuple):
    """For what ``Take`` cannot say: a function from the cells it reads to those it writes."""

    function: Callable[..., Sequence[str | None]]
    reads: tuple[str, ...]
    writes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Format:
    name: str
    flags: tuple[str, ...] = ()  # the values of --format that ask for it
    conversion: Conversion | None = None
    derived: Mapping[str, Take] = field(default_factory=dict)  # by the slot that each one fills
    drops: Sequence[tuple[str, Where]] = ()  # the first reason that holds drops the message
    expansion: Where | None = None  # rows whose recipients are lists that were expanded
    # Rows with a list's members. Unless ``original`` names the list, it is what is never delivered.
    members: Where | None = None
    delivery: Where | None = None
    shows_routes: bool = False
    follows: Where | None = None  # rows that may come days late, and never start a message
    # The slot of the envelope's sender. A message is a bounce if its rows show only this there.
    null_path: Where = _NULL_PATH
    joins_on_time: bool = False  # rows without an id are one message if sender and time agree
    american_time: str = ""  # a time that matches this has the month first, unless others deny it
    may_be_hidden: bool = False  # is read even under a name that starts with a dot


@dataclass(frozen=True, kw_only=True)
class TableFormat(Format):
    """An export with named columns: delimited text, a sheet, JSON, Parquet or a Spark table.

    Names are given as ``column_names.key_of`` spells them, with spaces between the choices.
    """

    columns: Mapping[str, str]  # the names for each slot, best first
    marks: tuple[str, ...] = ()  # a table of this format has one name from each of these
    never: str = ""  # and none of these
    utc_times: str = ""  # the names of times that the vendor defines as UTC
    joins_on_time: bool = True

    def is_marked(self, keys: Set[str]) -> bool:
        has_marks = all(keys & set(mark.split()) for mark in self.marks)
        return bool(self.marks) and has_marks and not keys & set(self.never.split())

    def is_utc(self, time: Path, keys: Collection[str]) -> bool:
        """Whether the times in this column are in UTC even where they name no zone."""
        key = column_names.key_of(time)
        return key in self.utc_times.split() or bool(re.search("utc|gmt$", key))

    def guess(self, names: column_names.ColumnNames) -> dict[str, Path | None]:
        """The column of each slot, by its name alone."""
        slots = names.each_first({**self.columns, **column_names.SIGNS})
        slots["time"] = slots["time"] or names.some_time()
        return slots


class Head(NamedTuple):
    """The start of a text file."""

    source: Source
    text: str
    lines: list[str]  # its first lines that are not blank
    is_truncated: bool = False  # the file goes on


@dataclass(frozen=True, kw_only=True)
class FileFormat(Format):
    """A format with a layout of its own."""

    sniff: Callable[[Head, ReadOptions], Sniffed | None]  # None for a file that is not its own
    read: Callable[[Sniffed, TextIO], Iterator[LogRow]] | None = None  # None for delimited text
    boundary: re.Pattern[bytes] | None = None  # where a large file may be split into pieces
    is_last_resort: bool = False  # tried only if the file is no table with a header


class ServerLine(NamedTuple):
    """A line of a server's log, without its wrapper."""

    time: str | None  # in ISO 8601, perhaps without a year
    path: str | None  # of the file that grep took the line from
    host: str
    tag: str  # the program; empty if the line names none
    text: str  # after the tag
    after_time: str  # host, tag and text as written, for a log that has only text


class QueueEvent(NamedTuple):
    """What one line says of a message in a queue. ``read/queues.py`` joins these."""

    host: str
    queue_id: str
    # "start" and "removed" bound a stay, where queue ids are reused. "rejected" may concern one
    # recipient, and counts only if the message is never queued; "refused" concerns all of it.
    event: str | None = None
    message_id: str | None = None
    sender: str | None = None  # empty for a bounce
    other_sender: str | None = None
    to: str | None = None
    accepted_for: str | None = None  # the recipients, if no line tells of a delivery
    original: str | None = None
    lists: str | None = None
    handed_to: str | None = None  # the queue id that the next server gave it
    delay: str | None = None  # seconds since the message arrived
    subject: str | None = None


@dataclass(frozen=True)
class MailServer:
    """A program that logs each message over several lines. One file may hold several of them."""

    name: str  # also its value of --format
    # An event; or the reason for dropping the line; or None for a line about no message.
    read_line: Callable[[ServerLine], QueueEvent | str | None]
