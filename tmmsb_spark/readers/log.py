"""An opened log: its clean messages in the forms that jobs take, and its counters."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from tmmsb_spark.engine.broadcast import lasting_broadcast
from tmmsb_spark.engine.packed_log import PackedLog, pack, pack_named
from tmmsb_spark.engine.parts import Parts, Rows
from tmmsb_spark.engine.vocabulary import NamedBatch, gathered, person_ids, with_marks
from tmmsb_spark.people.pseudonyms import PseudonymKey, is_pseudonym
from tmmsb_spark.readers.clean import masked_domains, replies
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.clean.arrays import Pairs, each_distinct
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.counters import Counters
from tmmsb_spark.readers.records import DROPS, ID_PART, JOINED, NAMELESS

_USED = ["id", "time", "sender", "recipients", "replaced", "drop", "label", "reply"]
_AFTER_TIME = "sender string, recipients array<string>, is_reply boolean"


@dataclass(frozen=True)
class Log:
    make_parts: Callable[[], Parts[Events]]  # a fit never asks, so a small log is not sent twice
    counters: Counters
    named: Parts[NamedBatch] | None = None  # persisted, if the log was opened for a fit
    key: PseudonymKey | None = None  # with one, the messages hold pseudonyms
    aliases: Aliases = field(default_factory=Aliases)  # that were applied; hashed, under a key
    stored_domains: Callable[[], set[str]] | None = None  # those that the input came with

    @cached_property
    def parts(self) -> Parts[Events]:
        return self.make_parts()

    @cached_property
    def messages(self) -> DataFrame:
        columns = f"message_id string, timestamp timestamp, {_AFTER_TIME}"
        rows = self.parts.unpacked(message_rows, columns).rows()
        return self._masked(_with_made_ids(rows, self.counters.totals))

    @property
    def direct(self) -> Rows:
        """``messages`` with ``time`` in seconds, and without a trip through the JVM.

        They stay as they are if Spark must first name or mask them.
        """
        if self.key or self.counters.totals["nameless"] or self.counters.totals["joined"]:
            return self.messages
        columns = f"message_id string, time double, {_AFTER_TIME}"
        return self.parts.unpacked(partial(message_rows, in_seconds=True), columns)

    def packed(self, partitions: int | None, **settings: Any) -> AbstractContextManager[PackedLog]:
        if self.named is None:
            return pack(self.messages, partitions, **settings)
        return pack_named(self.named, partitions, **settings)

    @cached_property
    def labels(self) -> DataFrame | None:
        """For a forum: how many posts each person wrote under each label."""
        if not any("forum" in group.layout.columns for group in self.counters.inventory.groups):
            return None
        posts = self.parts.unpacked(_posts, "person string, label string").rows().dropna()
        return self._masked(posts.groupBy("person", "label").agg(F.count("*").alias("weight")))

    @property
    def unmasked(self) -> "Log | None":
        """With a key, the log before hashing. It must never be stored."""
        return replace(self, key=None) if self.key else None

    def without_marks(self) -> "Log":
        """As if it did not say which messages are replies."""
        named = self.named and self.named.map(partial(map, _unmarked_batch))
        return replace(
            self, make_parts=lambda: self.parts.map(partial(map, _unmarked)), named=named
        )

    @property
    def has_domains(self) -> bool:
        """Whether its people are pseudonyms whose masked domains are known."""
        return self.key is not None or self.stored_domains is not None

    def domains(self) -> set[str]:
        """Everyone's masked domain. Runs a job."""
        found = set(self.aliases.domains.values())
        if self.stored_domains is not None:
            found |= self.stored_domains()
        if self.key is not None:
            for names in self.parts.map(_names).collect():
                clear = (name for name in names.to_pylist() if not is_pseudonym(name))
                found.update(masked_domains.masked(name, self.key) for name in clear)
        return found

    @cached_property
    def handed_on(self) -> DataFrame:
        """``messages``, with what a later fit needs to know of how they were read."""
        rows = self.messages
        if self.has_domains:
            rows = _with_domains(rows, self.domains())
        if self.has_domains or self.aliases != Aliases():
            rows = rows.withMetadata("sender", self.aliases.record())
        return rows

    def counts(self) -> dict[str, Any]:
        """For storing. A file's name may tell a subject or an owner, so a key leaves those out."""
        if self.key is None:
            return self.counters.counts()
        return self.counters.numbers() | {"pseudonym_key_id": self.key.id}

    def summary(self) -> str:
        return self.key.redact(self.counters.summary()) if self.key else self.counters.summary()

    def remarks(self) -> list[str]:
        return self.key.redact(self.counters.remarks()) if self.key else self.counters.remarks()

    def _masked(self, rows: DataFrame) -> DataFrame:
        """Hashed in Python: a Spark function would show the key in the plan, the UI and the log."""
        if self.key is None:
            return rows
        key = lasting_broadcast(rows.sparkSession, self.key)

        def pseudonymise(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (batch_with_pseudonyms(batch, key.value) for batch in batches)

        return rows.mapInArrow(pseudonymise, rows.schema)


def trimmed(messages: Events) -> Events:
    """Only what a ``Log`` needs: the kept messages, and a forum's unanswered posts."""
    is_wanted = np.isin(messages["drop"], [0, DROPS["no_recipient"]])
    events = Events(messages.table.select(_USED), messages.names).where(is_wanted)
    return events.changed(replaced=Pairs.joined())


def named_batch(messages: Events) -> NamedBatch:
    kept = trimmed(messages).kept().compact()
    block = with_marks(kept.block(), pa.table({"is_reply": replies.is_reply(kept["reply"])}))
    return NamedBatch.narrow(block, kept["time"] / 1e6, kept.names)


def message_rows(batches: Iterable[Events], in_seconds: bool = False) -> Iterator[pa.RecordBatch]:
    time = "time" if in_seconds else "timestamp"
    names = ["message_id", time, "sender", "recipients", "is_reply"]
    for messages in batches:
        for own in messages.kept().slices():
            times = pa.array(own["time"] / (1e6 if in_seconds else 1), from_pandas=True)
            if not in_seconds:
                times = times.cast(pa.int64(), safe=False).cast(pa.timestamp("us", "UTC"))
            is_reply = replies.is_reply(own["reply"])
            yield pa.record_batch([own.column("id"), times, *own.people(), is_reply], names)


def _unmarked(messages: Events) -> Events:
    return messages.changed(reply=np.zeros(len(messages), np.int8))


def _unmarked_batch(named: NamedBatch) -> NamedBatch:
    return replace(named, batch=replace(named.batch, block=replace(named.batch.block, marks=None)))


def _names(batches: Iterator[Events]) -> Iterator[pa.Array]:
    names = [messages.kept().compact().names for messages in batches]
    yield pc.unique(pa.chunked_array(names, pa.string())).drop_null()


def _with_domains(rows: DataFrame, found: set[str]) -> DataFrame:
    """Each row has the masked domains of its own people, so any selection of rows is whole."""
    domains = pa.array(sorted(found), pa.string())
    broadcast = lasting_broadcast(rows.sparkSession, (masked_domains.people_of(domains), domains))

    def add(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        people, known = broadcast.value
        for table in gathered(batches):  # a look-up first hashes all the people
            participants = table[masked_domains.COLUMN].combine_chunks()
            ids = person_ids(participants.flatten(), people)
            own = known.take(pa.array(ids, mask=ids == len(people)))
            starts = pc.subtract(participants.offsets, participants.offsets[0])
            lists = pa.ListArray.from_arrays(starts, own)
            rest = table.drop_columns(masked_domains.COLUMN)
            yield from rest.append_column(masked_domains.COLUMN, lists).to_batches()

    rows = rows.withColumn(masked_domains.COLUMN, F.concat(F.array("sender"), "recipients"))
    return rows.mapInArrow(add, rows.schema)


def _posts(batches: Iterator[Events]) -> Iterator[pa.RecordBatch]:
    for own in map(trimmed, batches):
        yield pa.record_batch([own.people()[0], own.column("label")], ["person", "label"])


def _with_made_ids(rows: DataFrame, totals: Mapping[str, int]) -> DataFrame:
    """Name each message that has no id by its content, however the log is ordered or split.

    ``nightly`` knows its stored mail by these names, so the way that they are made can never
    change. Spark leaves the window out of any query that does not use the id.
    """

    def hexed(number: Column) -> Column:
        return F.lower(F.hex(number))

    name = F.col("message_id")
    parts = F.split(name, ID_PART)
    if totals["joined"]:
        joined = hexed(F.xxhash64(F.get(parts, 1), F.get(parts, 2)))
        rows = rows.withColumn(
            "message_id", F.when(name.startswith(JOINED), joined).otherwise(name)
        )
    if not totals["nameless"]:
        return rows
    is_filtered = name.startswith(NAMELESS)
    unfiltered = F.array_remove(F.slice(parts, 3, F.size(parts)), "")
    sender = F.when(is_filtered, F.get(parts, 1)).otherwise(F.col("sender"))
    recipients = F.when(is_filtered, unfiltered).otherwise(F.col("recipients"))
    given = F.when(~is_filtered, name)
    rows = rows.withColumn(
        "content", F.xxhash64(given, "timestamp", sender, F.sort_array(recipients))
    )
    copy = F.row_number().over(Window.partitionBy("content").orderBy("content"))
    made = F.concat_ws("-", hexed(F.col("content")), copy)
    return rows.withColumn("message_id", F.coalesce(given, made)).drop("content")


def batch_with_pseudonyms(batch: pa.RecordBatch, key: PseudonymKey) -> pa.RecordBatch:
    """Replace whichever of ``message_id``, ``sender``, ``recipients`` and ``person`` it has."""
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    for name, values in columns.items():
        if name == "message_id":
            columns[name] = each_distinct(values, key.message, values.type)
        elif name in ("sender", "person"):
            columns[name] = key.people(values)
        elif name == "recipients":
            starts = pc.subtract(values.offsets, values.offsets[0])
            people = key.people(values.flatten())
            columns[name] = type(values).from_arrays(starts, people, values.type)
    return pa.RecordBatch.from_arrays(list(columns.values()), schema=batch.schema)
