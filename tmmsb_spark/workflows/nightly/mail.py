"""The store's mail: a folder for each recent day, and one for each earlier month.

Every message lies in one folder, which is replaced whole. Once a month's marker lists a day, that
day's own folder no longer counts, so a run may be killed at any moment while days are joined.
"""

import logging
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import date, datetime, tzinfo
from itertools import count
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from tmmsb_spark.engine.broadcast import parallelism
from tmmsb_spark.engine.parts import HeldParts, Parts, Rows
from tmmsb_spark.engine.tables import arrow_schema, read_table, write_empty
from tmmsb_spark.engine.vocabulary import NamedBatch, gathered
from tmmsb_spark.errors import InputError, NoMessages, StorageError, as_input_error
from tmmsb_spark.inference.block import as_uniform, rows_by_value, scramble
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.log import Log, named_batch
from tmmsb_spark.readers.options import zone_named
from tmmsb_spark.readers.reading import open_log
from tmmsb_spark.storage.files import Location, in_threads
from tmmsb_spark.storage.formats import (
    MALFORMED,
    count_rows,
    parquet_files,
    read_parquet,
    with_schema,
)
from tmmsb_spark.workflows.nightly.request import ONE_DAY, Filters
from tmmsb_spark.workflows.nightly.store import MAIL, NO_MAIL, Store, summed

logger = logging.getLogger(__name__)


# Messages on their way into the store: tables of ``SCHEMA``, with the ``day`` of each row. A day is
# the ordinal of its date in the store's zone.

SCHEMA = (
    T.StructType()
    .add("message_id", T.StringType())
    .add("timestamp", T.TimestampType())
    .add("sender", T.StringType())
    .add("recipients", T.ArrayType(T.StringType()))
    .add("is_reply", T.BooleanType())  # days that earlier releases stored lack it
)

Sizes = dict[date, dict[str, int]]  # the messages and the recipients of each day

_FIRST_DAY = date(1970, 1, 1).toordinal()
_TASK_MESSAGES = 50_000, 500_000  # the fewest that repay a task, and the most that one holds
_TASKS_AT_ONCE = 4  # whose files the driver holds


def midnight(day: date, zone: tzinfo) -> datetime:
    return datetime(day.year, day.month, day.day, tzinfo=zone)


def days_of(microseconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Not through Arrow or pandas, which know fewer zones."""
    in_utc = np.unique(microseconds // 86_400e6).astype(np.int32) + _FIRST_DAY
    days = np.unique([in_utc - 1, in_utc, in_utc + 1])
    starts = [midnight(date.fromordinal(day), zone).timestamp() * 1e6 for day in days]
    return days[np.searchsorted(starts, microseconds, side="right") - 1]


def times_of(rows: pa.Table) -> np.ndarray:
    return rows["timestamp"].cast(pa.int64()).to_numpy()


def dated(rows: pa.Table, zone: tzinfo) -> pa.Table:
    """From cleaned messages, in either form that a ``Log`` gives. Further columns stay."""
    if "time" in rows.column_names:
        microseconds = np.round(rows["time"].to_numpy() * 1e6).astype(np.int64)
        rows = rows.append_column("timestamp", pa.array(microseconds)).drop_columns("time")
    schema = arrow_schema(SCHEMA)
    further = [field for field in rows.schema if field.name not in schema.names]
    rows = with_schema(rows, pa.schema([*schema, *further]))
    return rows.append_column("day", pa.array(days_of(times_of(rows), zone), pa.int32()))


def dated_parts(messages: Rows, zone: tzinfo) -> Parts[pa.Table]:
    return Parts.of(messages, lambda batches: (dated(rows, zone) for rows in gathered(batches)))


def on_driver(log: Log | None) -> NamedBatch:
    """The stored mail of a few days."""
    if log is None:
        nothing = arrow_schema(SCHEMA).empty_table()
        return NamedBatch.of(nothing.append_column("time", pa.array([], pa.float64())))
    return named_batch(Events.joined(log.parts.collect()).with_names_in_order())


def sizes_of(rows: pa.Table) -> Sizes:
    recipients = pc.list_value_length(rows["recipients"]).to_numpy()
    return {
        date.fromordinal(day): {"messages": len(own), "recipients": int(recipients[own].sum())}
        for day, own in rows_by_value(rows["day"].to_numpy())
    }


def tasks_for(spark: SparkSession, messages: int) -> int:
    fewest, most = _TASK_MESSAGES
    return max(min(parallelism(spark), ceil(messages / fewest)), ceil(messages / most))


class File(NamedTuple):
    folder: str
    content: bytes
    sizes: Sizes


def as_files(
    rows: Parts[pa.Table], counts: Mapping[date, int], folders: Mapping[date, str]
) -> Iterator[list[File]]:
    """The messages of the days in ``counts`` as Parquet files, a few at a time.

    Each task takes one span of time, so a folder gets few files, and mostly one. They are small
    enough to pass through the driver, which reaches every kind of store.
    """
    days = sorted(counts)
    numbers = np.array([day.toordinal() for day in days])
    sizes = np.array([counts[day] for day in days])
    starts, total = sizes.cumsum() - sizes, int(sizes.sum())
    names, folder_numbers = np.unique([folders[day] for day in days], return_inverse=True)
    tasks = tasks_for(rows.spark, total)

    def by_span(tables: Iterator[pa.Table]) -> Iterator[tuple[int, tuple[int, pa.Table]]]:
        for table in tables:
            wanted = np.flatnonzero(np.isin(table["day"], numbers))
            at = numbers.searchsorted(table["day"].to_numpy()[wanted])
            # One day may be too much for a task.
            within_day = as_uniform(scramble(times_of(table)[wanted])) * sizes[at]
            places = starts[at] + within_day.astype(np.int64)
            for task, own in rows_by_value(places * tasks // total):
                yield task, (task, table.take(wanted[own]))

    def encode(pieces: Iterator[tuple[int, pa.Table]]) -> Iterator[tuple[int, File]]:
        if not (held := list(pieces)):
            return
        table = pa.concat_tables(piece for _, piece in held).combine_chunks()
        table = table.take(np.argsort(times_of(table), kind="stable"))
        for folder, own in rows_by_value(folder_numbers[numbers.searchsorted(table["day"])]):
            messages = table.slice(own[0], len(own))
            yield held[0][0], File(str(names[folder]), _as_parquet(messages), sizes_of(messages))

    with rows.shuffle(by_span, tasks).numbered(encode).persisted() as files:
        for first in range(0, tasks, _TASKS_AT_ONCE):
            yield files.only(first, first + _TASKS_AT_ONCE - 1).collect()


def _as_parquet(messages: pa.Table) -> bytes:
    """With times as Spark writes them, so that the days of any release read as one table."""
    content = pa.BufferOutputStream()
    settings = {"store_schema": False, "write_page_checksum": True}
    rows = messages.select(SCHEMA.names)
    pq.write_table(rows, content, use_deprecated_int96_timestamps=True, **settings)
    return content.getvalue().to_pybytes()


# Up to so many messages, the driver is quicker than Spark's jobs.
_READ_ON_DRIVER, _SCORED_ON_DRIVER = 500_000, 50_000
_REPAIR = "Restore it, or delete it to have its mail taken in from the logs again."


class StoredMail:
    """That of a locked store. Folders go by their names within mail/."""

    def __init__(
        self, spark: SparkSession, store: Store, zone: str, key_id: str | None, filters: Filters
    ) -> None:
        self.spark, self.store, self.zone, self.key_id = spark, store, zone_named(zone), key_id
        self.filters = filters
        self.first_by_day = date.min  # the first day of a month
        self._folders: dict[str, Sizes] = {}
        for series in store.mail, store.months:
            for day, marker in series.markers().items():
                self._folders[series[day].base] = self._read_marker(series[day], day, marker)
        for day in store.mail.days():
            if day in self._folders.get(store.months[day].base, ()):
                self._discard(store.mail[day].base)

    def sizes(self, first: date = date.min, last: date = date.max) -> Sizes:
        """Of the retained days, in order."""
        first = max(first, self.store.retained_from)
        found = (item for sizes in self._folders.values() for item in sizes.items())
        return dict(sorted((day, size) for day, size in found if first <= day <= last))

    def days(self, first: date = date.min, last: date = date.max) -> list[date]:
        """Those that hold mail."""
        return [day for day, size in self.sizes(first, last).items() if size["messages"]]

    def size(self, first: date = date.min, last: date = date.max) -> dict[str, int]:
        """It grows with every change to these days, so it tells whether they have changed."""
        return summed(*self.sizes(first, last).values())

    def size_on(self, day: date) -> dict[str, int]:
        return self._folders.get(self.folder_of(day), {}).get(day, NO_MAIL)

    def folder_of(self, day: date) -> str:
        month = self.store.months[day].base
        is_joined = day < self.first_by_day or month in self._folders
        return month if is_joined else self.store.mail[day].base

    def folders_of(self, days: Iterable[date]) -> list[str]:
        """Those that hold mail."""
        return sorted(name for name in set(map(self.folder_of, days)) if self.messages_in([name]))

    def messages_in(self, folders: Iterable[str]) -> int:
        sizes = (size for name in folders for size in self._folders.get(name, {}).values())
        return summed(*sizes)["messages"]

    @contextmanager
    def opened(self, first: date, last: date, for_fit: bool = False) -> Iterator[Log | None]:
        """These days as a log, without what the filters leave out. None if that leaves nothing."""
        (options, aliases), days, log = self.filters, self.days(first, last), None
        if not for_fit:  # who is active shows only in all the mail
            options = replace(options, min_activity=None, min_sent=None)
        with ExitStack() as resources:
            if folders := self.folders_of(days):
                since, until = midnight(days[0], self.zone), midnight(days[-1] + ONE_DAY, self.zone)
                opening = open_log(
                    self.spark,
                    list(map(str, self._checked(folders))),
                    replace(options, since=since, until=until),
                    for_fit=for_fit,
                    aliases=aliases,
                    on_driver=self.size(first, last)["messages"] <= _SCORED_ON_DRIVER,
                )
                with suppress(NoMessages):
                    log = resources.enter_context(opening)
            yield log

    def unfiltered(self, folders: list[str]) -> Parts[pa.Table]:
        """Exactly as it is stored, with the day of each message."""
        if self.messages_in(folders) > _READ_ON_DRIVER:
            return dated_parts(self._rows(folders), self.zone)
        return HeldParts.holding(self.spark, in_threads(self._table, self._checked(folders)))

    def people(self) -> dict[str, date]:
        """Everyone on the stored mail, with their last day."""
        everyone = F.explode(F.concat(F.array("sender"), "recipients")).alias("person")
        rows = self._rows(self.folders_of(self.days())).select(everyone, "timestamp")
        found = rows.groupBy("person").agg(F.unix_seconds(F.max("timestamp"))).collect()
        return {person: datetime.fromtimestamp(last, self.zone).date() for person, last in found}

    def tidy(self) -> None:
        """Join the earlier days into months, and delete what is no longer retained."""
        self.store.migrate()
        first = self.store.retained_from
        untidy = {
            name
            for name, sizes in self._folders.items()
            if any(day < first or self.folder_of(day) != name for day in sizes)
        }
        targets = {self.folder_of(d) for name in untidy for d in self._folders[name] if d >= first}
        sources, counts = set(), {}
        for name in untidy | (targets & self._folders.keys()):
            for day, size in self._folders[name].items():
                if day >= first and size["messages"]:
                    sources.add(name)
                    counts[day] = size["messages"]
        if counts:
            logger.info(f"Writing the mail of {len(counts):,} earlier days by the month")
            self.write(self.unfiltered(sorted(sources)), counts)
        in_threads(self._discard, untidy - set(map(self.folder_of, counts)))
        self.store.delete_removed_days()

    def write(self, rows: Parts[pa.Table], counts: Mapping[date, int]) -> None:
        """Replace the folders of these days. ``counts`` has all the days that each is to hold."""
        written: dict[str, Sizes] = defaultdict(dict)
        numbers, job = count(), uuid.uuid4()

        def save(file: File) -> None:
            folder = scratch / file.folder
            folder.make_folder()
            (folder / f"part-{next(numbers):05}-{job}.parquet").write_bytes(file.content)

        with self._scratch() as scratch:
            for files in as_files(rows, counts, {day: self.folder_of(day) for day in counts}):
                in_threads(save, files)
                for folder, _, sizes in files:
                    for day, size in sizes.items():
                        written[folder][day] = summed(written[folder].get(day, NO_MAIL), size)
            found = {day: own[day]["messages"] for own in written.values() for day in own}
            if found != counts:
                raise StorageError(
                    f"{sum(counts.values()):,} messages were counted but others were written, so "
                    "nothing was stored. The input may have changed while the job ran."
                )
            in_threads(lambda name: self._publish(scratch / name, written[name]), written)

    def add_if_missing(self, day: date) -> None:
        """A day without mail gets a folder without rows, so that other jobs can wait for it."""
        if (name := self.folder_of(day)) not in self._folders:
            with self._scratch() as scratch:
                write_empty(SCHEMA, scratch / name)
                self._publish(scratch / name, {day: NO_MAIL})

    @contextmanager
    def _scratch(self) -> Iterator[Location]:
        folder = self.store.location / f"{self.store.incoming.base}-{uuid.uuid4().hex}"
        try:
            yield folder
        finally:
            folder.delete()

    def _publish(self, part: Location, sizes: Sizes) -> None:
        """A new folder needs no atomic replacement, which costs many calls to a slow store."""
        target, marker = self.store.mail.folder / part.base, self._marker(part, sizes)
        if part.base in self._folders:
            with self.store.output(target, MAIL).staged() as folder:
                _move_mail(part, folder, marker)
        elif target.renames_folders and not target.exists():
            (part / MAIL.marker).write_json(marker)
            part.sync()
            self.store.check_lock()
            target.parent.make_folder()
            part.move_to(target)
            target.parent.sync(deep=False)
        else:
            self.store.discard(target, MAIL)  # what a killed run left
            target.make_folder()
            _move_mail(part, target, marker)
            target.sync()
        self._folders[part.base] = sizes

    def _discard(self, name: str) -> None:
        self.store.discard(self.store.mail.folder / name, MAIL)
        self._folders.pop(name, None)

    def _rows(self, folders: list[str]) -> DataFrame:
        return read_table(self.spark, *self._checked(folders), schema=SCHEMA)

    def _table(self, folder: Location) -> pa.Table:
        with as_input_error(f"{folder} is damaged", _REPAIR, *MALFORMED):
            return dated(read_parquet(parquet_files(folder)), self.zone)

    def _checked(self, names: list[str]) -> list[Location]:
        """No mail is fitted, or replaced, as if a lost file had never been there."""

        def checked(name: str) -> Location:
            folder, expected = self.store.mail.folder / name, self.messages_in([name])
            with as_input_error(f"{folder} is damaged", _REPAIR, *MALFORMED):
                found = count_rows(folder)
            if found != expected:
                raise InputError(f"{folder} holds {found:,} of {expected:,} messages. {_REPAIR}")
            return folder

        return in_threads(checked, names)

    def _marker(self, folder: Location, sizes: Sizes) -> dict[str, Any]:
        size = summed(*sizes.values())
        marker: dict[str, Any] = {
            "messages_kept": size["messages"],
            "recipients": size["recipients"],
        }
        if any(folder.base == self.store.months[day].base for day in sizes):
            marker["days"] = {str(day): sizes[day] for day in sorted(sizes)}
        return marker if self.key_id is None else marker | {"pseudonym_key_id": self.key_id}

    def _read_marker(self, folder: Location, day: date, marker: dict[str, Any] | None) -> Sizes:
        if marker is None:  # truncated; it comes after the files, so they are whole
            sizes = sizes_of(self._table(folder))
            marker = self._marker(folder, sizes)
            (folder / MAIL.marker).write_json(marker)
        if "days" in marker:
            return {date.fromisoformat(name): size for name, size in marker["days"].items()}
        return {day: {"messages": marker["messages_kept"], "recipients": marker["recipients"]}}


def _move_mail(part: Location, folder: Location, marker: dict[str, Any]) -> None:
    """The marker comes last."""
    for file in parquet_files(part):
        file.move_to(folder / file.base)
    (folder / MAIL.marker).write_json(marker)
