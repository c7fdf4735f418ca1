"""Join a mail server's lines into one row for each stay of a message in a queue. No Spark."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tmmsb_spark.readers.clean.times import TimeStyle, instants
from tmmsb_spark.readers.formats.base import QueueEvent
from tmmsb_spark.readers.read.pieces import Located
from tmmsb_spark.readers.records import LogRow

SLOTS = (
    *("id", "time", "sender", "other_sender", "to", "original", "lists"),
    *("verdict", "follows", "subject", "route_from", "route_to"),
)
FILTERS_IN_A_ROW = 2
# A filter hands the message back, and only then does the log say "queued as".
_HANDOVER_SECONDS = -2, 60
_RETRY_SECONDS = 60  # a message that is this old at its first line was logged before
_ITEMS_A_PARCEL = 100_000


class Line(NamedTuple):
    seconds: float  # minus infinity if unreadable
    file_rank: int
    place: tuple[int, int, int]
    event: QueueEvent


class Handover(NamedTuple):
    """A note from the original, left under the queue id that a filter's copy was given."""

    queue_id: str
    sender: str | None
    seconds: float
    id: str


@dataclass
class Stay:
    queue_id: str
    place: tuple[int, int, int]
    rows: int
    status: str | None = None  # of a line that is no part of a message
    seconds: float = -np.inf
    sender: str | None = None  # in lower case
    cells: dict[str, str | None] = field(default_factory=dict)
    handed_to: list[tuple[str, float]] = field(default_factory=list)


Item = Line | Handover | Stay


def items_of(table: pa.Table, zone: tzinfo) -> Iterator[Item]:
    """From a batch of the rows that ``syslog.rows`` gives."""
    times = instants(table["time"].combine_chunks(), TimeStyle(zone))[0]
    seconds = np.nan_to_num(times / 1e6, nan=-np.inf).tolist()
    columns = (column.to_numpy().tolist() for column in table.columns[1:])
    for when, rank, *event, status, rows, file, start, line in zip(seconds, *columns, strict=True):
        place = file, start, line
        if status:
            yield Stay(str(line), place, rows, status)
        else:
            yield Line(when, int(rank), place, QueueEvent(*event))


def parcels_of(buckets: int, items: Iterable[Item]) -> Iterator[tuple[int, list[Item]]]:
    """For a shuffle by queue id."""
    parcels: dict[int, list[Item]] = defaultdict(list)
    for count, item in enumerate(items, start=1):
        queue_id = item.event.queue_id if isinstance(item, Line) else item.queue_id
        parcels[zlib.crc32(queue_id.encode()) % buckets].append(item)
        if count % _ITEMS_A_PARCEL == 0:
            yield from parcels.items()
            parcels = defaultdict(list)
    yield from parcels.items()


def with_handovers(items: Iterable[Item]) -> Iterator[Item]:
    """The stays, and a note for each message that one of them handed on."""
    for stay in stays_of(items):
        yield stay
        for copy, seconds in stay.handed_to:
            yield Handover(copy, stay.sender, seconds, str(stay.cells["id"]))


def stays_of(items: Iterable[Item]) -> Iterator[Stay]:
    """Lines become stays. A filter's copy takes the id of its original, however late it is."""
    queues: dict[tuple[str, str], list[Line]] = defaultdict(list)
    notes: dict[tuple[str, str | None], list[Handover]] = defaultdict(list)
    stays = []
    for item in items:
        if isinstance(item, Line):
            queues[item.event.host, item.event.queue_id].append(item)
        elif isinstance(item, Handover):
            notes[item.queue_id, item.sender].append(item)
        else:
            stays.append(item)
    for lines in queues.values():
        yield from _stays(sorted(lines, key=lambda line: line[:3]))
    earliest, latest = _HANDOVER_SECONDS
    for stay in stays:
        own = notes.get((stay.queue_id, stay.sender), ())
        near = [(n.seconds, n.id) for n in own if earliest <= n.seconds - stay.seconds <= latest]
        if near:
            stay.cells |= {"id": min(near)[1], "follows": "true"}
        yield stay


def located(stays: Iterable[Stay]) -> Iterator[Located]:
    for stay in sorted(stays, key=lambda stay: stay.place):
        number, start, line = stay.place
        cells = [stay.cells.get(slot) for slot in SLOTS]
        yield number, start, LogRow(line, cells, stay.status, stay.rows)


def _stays(lines: list[Line]) -> Iterator[Stay]:
    """Short queue ids are reused, so a stay ends at "removed" or at the next arrival."""
    by_number: dict[int, list[Line]] = defaultdict(list)
    number, before = 0, None
    for line in lines:
        number += line.event.event == "start" or before == "removed"
        by_number[number].append(line)
        before = line.event.event
    return (_joined(own, number) for number, own in by_number.items())


def _joined(lines: list[Line], number: int) -> Stay:
    said = zip(QueueEvent._fields, zip(*(line.event for line in lines), strict=True), strict=True)
    values = {name: [text for text in texts if text is not None] for name, texts in said}
    host, queue_id = lines[0].event[:2]
    seconds = min((line.seconds for line in lines if line.seconds > -np.inf), default=-np.inf)
    is_timed = seconds > -np.inf
    own_id = f"{host}/{queue_id}{f'/{seconds // 1:.0f}' if is_timed else ''}/{number}"
    sender, events = min(values["sender"], default=None), values["event"]
    delayed = (line.seconds - float(line.event.delay) for line in lines if line.event.delay)
    arrival = min(delayed, default=seconds)
    has_arrival = "start" in events or values["message_id"]
    is_retry = not has_arrival and -np.inf < arrival < seconds - _RETRY_SECONDS
    was_never_queued = "refused" in events or ("rejected" in events and sender is None)
    cells = {
        "id": min(
            (text for text in values["message_id"] if text not in ("", "<>")), default=own_id
        ),
        "time": f"{arrival if is_retry else seconds:.6f}" if is_timed else None,
        "sender": sender,
        "other_sender": min(values["other_sender"], default=None),
        "to": ";".join(values["to"]) or ";".join(values["accepted_for"]),
        "original": ";".join(values["original"]),
        "lists": ";".join(values["lists"]),
        "verdict": "rejected" if was_never_queued else "retry" if is_retry else None,
        "subject": min(values["subject"], default=None),
    }
    if values["original"]:
        routes = [(e.original, e.to) for *_, e in lines if e.original and e.to]
        # An address that is also delivered to only forwards a copy.
        routes += [(first, first) for first in set(values["original"]).intersection(values["to"])]
        cells["route_from"] = ";".join(first for first, _ in routes)
        cells["route_to"] = ";".join(second for _, second in routes)
    handed_to = [(line.event.handed_to, line.seconds) for line in lines if line.event.handed_to]
    place = min(line.place for line in lines)
    return Stay(
        queue_id, place, len(lines), None, seconds, sender and sender.lower(), cells, handed_to
    )
