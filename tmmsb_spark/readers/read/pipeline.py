"""The steps from files to messages, on the executors or on the driver. Spark only shuffles.

The heads of the files say what to expect. If later rows show more, the log is read again.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, groupby
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa

from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.inference.block import rows_by_value
from tmmsb_spark.readers import formats
from tmmsb_spark.readers.clean.arrays import any_repeat
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.clean.filters import Filters, activity, summed, without_aliases
from tmmsb_spark.readers.clean.merging import merged, routed_people
from tmmsb_spark.readers.counters import Counters, Counts
from tmmsb_spark.readers.detect.inventory import FileGroup, Inventory, joins_on_time
from tmmsb_spark.readers.formats.base import Layout
from tmmsb_spark.readers.options import ReadOptions, zone_named
from tmmsb_spark.readers.read import queues
from tmmsb_spark.readers.read.cells import events_of
from tmmsb_spark.readers.read.pieces import Piece, batches, read_tables
from tmmsb_spark.readers.read.scans import DriverScanner, Scanner
from tmmsb_spark.readers.records import DATE_ORDER, Seen, day_first, has_dates_alone

_COUNTS, _KEYS, _KEPT = range(3)  # what a task leaves
_LARGEST_UNSHUFFLED = 256 << 20  # Spark 3.5 hands Python a partition whole, up to 2 GiB

Keep = Callable[[Events], Any] | None


@dataclass(frozen=True)
class Reader:
    """All that a task needs to parse pieces into events."""

    groups: list[tuple[Layout, Seen]]
    options: ReadOptions
    allowed: list[str]  # reasons that drop nothing
    most: int | None  # rows of each group, for a preview

    @classmethod
    def of(cls, found: Inventory, filters: Filters, retries: bool, most: int | None) -> "Reader":
        groups = [(group.layout, group.seen) for group in found.groups]
        allowed = ["draft"] * filters.drafts + ["retry"] * retries
        return cls(groups, filters.options, allowed, most)

    def events(self, pieces: Iterable[Piece]) -> Iterator[Events]:
        return (self._events(group, table) for group, table in self._tables(pieces))

    def queue_lines(self, pieces: Iterable[Piece]) -> Iterator[queues.Item]:
        zone = zone_named(self.options.timezone)
        return (item for _, table in self._tables(pieces) for item in queues.items_of(table, zone))

    def queue_events(self, group: int, items: Iterable[queues.Item]) -> Iterator[Events]:
        rows = queues.located(queues.stays_of(items))
        return (self._events(group, table) for table in batches(rows, queues.SLOTS))

    def _tables(self, pieces: Iterable[Piece]) -> Iterator[tuple[int, pa.Table]]:
        for group, own in groupby(pieces, lambda piece: piece.group):
            for table in read_tables(own, self.groups[group][0].slots, self.options, self.most):
                yield group, table

    def _events(self, group: int, table: pa.Table) -> Events:
        return events_of(table, group, *self.groups[group], self.options, self.allowed)


def read_parts(
    scanner: Scanner | DriverScanner,
    filters: Filters,
    retries: bool,
    keep: Keep,
    resources: ExitStack,
    most: int | None = None,
) -> tuple[Counters, Parts[Events], Parts]:
    """The counters, the messages with the dropped ones, and what ``keep`` made of them.

    What was kept stays cached in ``resources``. A preview reads the ``most`` rows of each group.
    """
    found, buckets, on_executors = scanner.found, scanner.buckets, isinstance(scanner, Scanner)
    # Leaving out the shuffle until an id is seen twice saves a large fit 28% of its time.
    is_shuffled = not on_executors or any(map(_needs_shuffle, found.groups))
    while True:
        events = _events(scanner, Reader.of(found, filters, retries, most))
        if is_shuffled:
            events = events.shuffle(partial(_by_key, buckets), buckets).map(_joined)
        messages = events.map(partial(map, merged))
        if any(formats.named(group.layout.format).shows_routes for group in found.groups):
            messages = _routed(resources.enter_context(messages.persisted()))
        messages = _filtered(messages, filters)
        if filters.options.counts_activity:
            messages = _only_active(resources.enter_context(messages.persisted()), filters)

        results = messages.numbered(partial(_results, keep=keep, with_keys=not is_shuffled))
        results = resources.enter_context(results.persisted())
        counters = Counters(inventory=found, options=filters.options)
        for counts in results.only(_COUNTS).collect():
            counters.add(counts)

        is_settled = _settle(counters, were_files_split=on_executors)
        may_repeat = not is_shuffled and counters.totals["keyed"]
        if may_repeat and _has_repeats(results.only(_KEYS), ceil(buckets / 4)):
            is_shuffled = True
        elif is_settled:
            return counters, messages, results.only(_KEPT)
        resources.close()


def read_on_driver(
    found: Inventory,
    filters: Filters,
    retries: bool = True,
    most: int | None = None,
    cells: Mapping[int, pa.Table] | None = None,
) -> tuple[Counters, list[Events]]:
    """It needs no Spark."""
    with ExitStack() as resources:
        scanner = DriverScanner(found, cells or {})
        counters, messages, _ = read_parts(scanner, filters, retries, None, resources, most)
    return counters, messages.collect()


def _events(scanner: Scanner | DriverScanner, reader: Reader) -> Parts[Events]:
    of_servers, others = _pieces_of(scanner.found)
    parts = [scanner.read(others, reader.events)] if others else []
    if of_servers:
        items = _by_queue_id(scanner.read(of_servers, reader.queue_lines), scanner.buckets)
        for _ in range(queues.FILTERS_IN_A_ROW):
            items = _by_queue_id(items.map(queues.with_handovers), scanner.buckets)
        parts.append(items.map(partial(reader.queue_events, of_servers[0].group)))
    return reduce(lambda some, more: some.union(more), parts)


def _by_queue_id(items: Parts[queues.Item], buckets: int) -> Parts[queues.Item]:
    parcels = items.shuffle(partial(queues.parcels_of, buckets), buckets)
    return parcels.map(chain.from_iterable)


def _needs_shuffle(group: FileGroup) -> bool:
    """Whether ids are likely to repeat, or a file is too large for one task."""
    layout = group.layout
    is_joined = "id" not in layout.columns and "time" in layout.columns
    return (
        layout.format != "table"
        or Seen.REPEATED_IDS in group.seen
        or (is_joined and joins_on_time(layout, group.seen))
        or any(
            not file.is_splittable and file.unpacked_size > _LARGEST_UNSHUFFLED
            for file in group.files
            if group.table is None
        )
    )


def _by_key(buckets: int, batches: Iterator[Events]) -> Iterator[tuple[int, Events]]:
    """Rows without a key are spread evenly."""
    for events in filter(len, batches):
        keys = np.where(events["key"] == 0, events["line"].astype(np.uint64), events["key"])
        for bucket, rows in rows_by_value((keys % np.uint64(buckets)).astype(np.int32)):
            yield bucket, events.take(rows).compact() if buckets > 1 else events
            events = replace(events, routes=frozenset())  # one bucket is enough to carry them


def _routed(messages: Parts[Events]) -> Parts[Events]:
    people = routed_people(lambda work: messages.map(partial(map, work)).collect())
    shared = messages.shared(people)
    return messages.map(
        lambda own: (without_aliases(some, shared.value, "routing") for some in own)
    )


def _filtered(messages: Parts[Events], filters: Filters) -> Parts[Events]:
    shared = messages.shared(filters)
    return messages.map(lambda own: map(shared.value.applied, own))


def _only_active(messages: Parts[Events], filters: Filters) -> Parts[Events]:
    activities = messages.map(lambda own: iter(summed(map(activity, own))))
    totals = activities.shuffle(enumerate, 1).map(lambda own: iter(summed(own))).collect()
    if not totals:
        return messages
    shared = messages.shared((filters, filters.active_people(totals[0])))

    def only_active(batches: Iterator[Events]) -> Iterator[Events]:
        filters, active = shared.value
        return (filters.only_active(some, active) for some in batches)

    return messages.map(only_active)


def _results(batches: Iterable[Events], keep: Keep, with_keys: bool) -> Iterator[tuple[int, Any]]:
    counts = Counts()
    for messages in batches:
        counts.count(messages)
        if with_keys:
            keys = np.sort(messages["key"])
            yield _KEYS, keys[(keys != 0) & np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
        if keep:
            yield _KEPT, keep(messages)
    yield _COUNTS, counts


def _has_repeats(keys: Parts[np.ndarray], tasks: int) -> bool:
    """Whether two batches share a key. Only the keys are shuffled to find out."""
    bounds = np.arange(1, tasks, dtype=np.uint64) * np.uint64((2**64 - 1) // tasks)

    def by_range(arrays: Iterator[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        for own in arrays:
            yield from enumerate(np.split(own, own.searchsorted(bounds)))

    def compare(arrays: Iterator[np.ndarray]) -> Iterator[bool]:
        yield any_repeat(np.concatenate([np.zeros(0, np.uint64), *arrays]))

    return any(keys.shuffle(by_range, tasks).map(compare).collect())


def _pieces_of(found: Inventory) -> tuple[list[Piece], list[Piece]]:
    """Each file as one piece: the logs of mail servers, and the others."""
    files = ((at, group, file) for at, group in enumerate(found.groups) for file in group.files)
    of_servers, others = list[Piece](), list[Piece]()
    for number, (at, group, file) in enumerate(files):
        if Seen.OPEN_QUOTES in group.seen:  # a split may have fallen within a quoted field
            file = replace(file, is_splittable=False)
        piece = Piece(at, number, file)
        (of_servers if group.layout.format == formats.SERVER_LOG.name else others).append(piece)
    return of_servers, others


def _joined(batches: Iterator[Events]) -> Iterator[Events]:
    """As one batch, or none."""
    for first in batches:  # no name holds the list, so it is freed before the next step
        yield Events.joined([first, *batches])


def _settle(counters: Counters, were_files_split: bool) -> bool:
    """Note in the inventory what the rows showed. True if they were read accordingly."""
    is_settled = True
    for number, group in enumerate(counters.inventory.groups):
        before, layout = group.seen, group.layout
        found = Seen(sum(finding for at, finding in counters.seen if at == number))
        if day_first(before) is not None:  # what the heads settled stands
            found &= ~DATE_ORDER
        group.seen |= found
        news = group.seen & ~before
        is_settled &= not (
            Seen.SURNAME_FIRST in news
            or (Seen.OPEN_QUOTES in news and were_files_split)
            or joins_on_time(layout, before) != joins_on_time(layout, group.seen)
            or has_dates_alone(before) != has_dates_alone(group.seen)
            or (day_first(before) != day_first(group.seen) and not counters.options.date_order)
        )
    return is_settled
