"""The store gains whatever the input has and it lacks, each message under its own day.

Stored mail stays when the logs are rotated away. So the input may hold all the mail or only the
newest, and a message may arrive on any later night.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from tmmsb_spark.engine.broadcast import lasting_broadcast
from tmmsb_spark.engine.parts import Parts, Rows
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import rows_by_value, scramble
from tmmsb_spark.readers.clean.aliases import Aliases
from tmmsb_spark.readers.clean.arrays import each_distinct, hashed
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.log import Log
from tmmsb_spark.version import __version__
from tmmsb_spark.workflows.nightly.mail import (
    StoredMail,
    dated_parts,
    days_of,
    sizes_of,
    tasks_for,
    times_of,
)
from tmmsb_spark.workflows.nightly.request import ONE_DAY

logger = logging.getLogger(__name__)


# Within this many microseconds, rows with one id and sender are one message in any reading.
_LONGEST_PAUSE = 20 * 3600e6

Piece = tuple[bool, pa.Table]  # with whether it is stored mail


def with_joined_ids(log: Log) -> Rows:
    """Each message without an id gets the ``joined_id`` of all its sender's rows at its time.

    Release 0.2 joined rows on a date alone, and stored them as one message of that name. No
    migration can part them, since only the logs show the rows, and those may come on any night.
    """
    if not log.counters.totals["nameless"]:
        return log.direct
    rows = (log.unmasked or log).messages.where(F.col("message_id").rlike(r"^[0-9a-f]+-\d+$"))
    joined = F.lower(F.hex(F.xxhash64("sender", F.unix_micros("timestamp").cast("string"))))
    ids = [F.col("message_id"), joined]
    if log.key is not None:
        key = lasting_broadcast(rows.sparkSession, log.key)
        ids = list(map(F.udf(lambda name: key.value.message(name), "string"), ids))
    names = rows.select(*ids).toDF("message_id", "joined_id")
    return log.messages.join(names, "message_id", "left")


def _with_arrivals(
    arrived: Parts[pa.Table], stored: Parts[pa.Table], aliases: Aliases, tasks: int
) -> Parts[tuple[pa.Table, set[date]]]:
    """Each message once, and the days that have changed. The ``aliases`` are new to stored mail."""
    shared = lasting_broadcast(arrived.spark, aliases)

    def by_sender(pieces: Iterator[Piece]) -> Iterator[tuple[int, Piece]]:
        for is_stored, rows in pieces:
            senders = _people(rows["sender"], shared.value).to_numpy(zero_copy_only=False)
            for task, own in rows_by_value(pd.util.hash_array(senders) % np.uint64(tasks)):
                yield task, (is_stored, rows.take(own))

    def unite(pieces: Iterator[Piece]) -> Iterator[tuple[pa.Table, set[date]]]:
        if held := list(pieces):
            rows = pa.concat_tables((own for _, own in held), promote_options="default")
            is_stored = np.repeat([own for own, _ in held], [len(own) for _, own in held])
            yield _united(rows.filter(is_stored), rows.filter(~is_stored), shared.value)

    def tagged(is_stored: bool, tables: Iterator[pa.Table]) -> Iterator[tuple[int, Piece]]:
        return by_sender((is_stored, rows) for rows in tables)

    pieces = stored.map(partial(tagged, True)).union(arrived.map(partial(tagged, False)))
    return pieces.shuffle(iter, tasks).map(unite)


def _united(stored: pa.Table, arrived: pa.Table, aliases: Aliases) -> tuple[pa.Table, set[date]]:
    """A message stays in its day, with its earliest time there and all its copies' recipients."""
    copies, originals = _copies(stored, arrived, aliases)
    new = arrived.take(np.setdiff1d(np.arange(len(arrived)), copies))
    arrived, days = arrived.take(copies), stored["day"].to_numpy()

    times = times_of(stored).copy()
    on_its_day = arrived["day"].to_numpy() == days[originals]
    np.minimum.at(times, originals[on_its_day], times_of(arrived)[on_its_day])

    told = np.full(len(stored), -1, np.int8)
    np.maximum.at(told, originals, arrived["is_reply"].cast(pa.int8()).fill_null(-1).to_numpy())
    is_reply = pc.coalesce(stored["is_reply"], pa.array(told > 0, mask=told < 0))

    had, shown = _deliveries(stored, np.arange(len(stored))), _deliveries(arrived, originals)
    known = pa.table({"row": had["row"], "person": _people(had["person"], aliases)})
    gained = shown.join(known, ["row", "person"], join_type="left anti")
    gained = gained.group_by(["row", "person"]).aggregate([]).sort_by("person")
    deliveries = pa.concat_tables([had, gained]).sort_by("row")
    starts = np.searchsorted(deliveries["row"], np.arange(len(stored) + 1))

    is_changed = times != times_of(stored)
    is_changed |= stored["is_reply"].is_null().to_numpy() & (told >= 0)
    is_changed[gained["row"].to_numpy()] = True
    columns = {
        "message_id": stored["message_id"],
        "timestamp": times,
        "sender": stored["sender"],
        "recipients": pa.ListArray.from_arrays(starts, deliveries["person"].combine_chunks()),
        "is_reply": is_reply,
        "day": days,
    }
    new = new.select(list(columns))
    changed = np.union1d(days[is_changed], new["day"].to_numpy())
    rows = pa.concat_tables([pa.table(columns).cast(new.schema), new])
    return rows, set(map(date.fromordinal, changed))


def _copies(stored: pa.Table, arrived: pa.Table, aliases: Aliases) -> tuple[np.ndarray, np.ndarray]:
    """The arrived rows that are copies, and the stored row that is nearest in time to each."""

    def keys(rows: pa.Table, name: str) -> pa.Table:
        columns = {"name": rows[name], "sender": _people(rows["sender"], aliases)}
        further = {"row": np.arange(len(rows)), "time": times_of(rows), "day": rows["day"]}
        return pa.table(columns | further)

    names = [name for name in ("message_id", "joined_id") if name in arrived.column_names]
    named = pa.concat_tables(keys(arrived, name) for name in names)
    known = keys(stored, "message_id")
    joined = named.join(known, ["name", "sender"], join_type="inner", right_suffix="_stored")
    pairs = joined.drop_columns(["name", "sender"]).to_pandas()
    pairs["pause"] = (pairs.time - pairs.time_stored).abs()
    pairs = pairs[(pairs.day == pairs.day_stored) | (pairs.pause <= _LONGEST_PAUSE)]
    nearest = pairs.sort_values(["pause", "time_stored"]).drop_duplicates("row")
    return nearest.row.to_numpy(), nearest.row_stored.to_numpy()


def _deliveries(messages: pa.Table, numbers: np.ndarray) -> pa.Table:
    """Each recipient, with the number of their message."""
    sizes = pc.list_value_length(messages["recipients"]).to_numpy()
    people = pc.list_flatten(messages["recipients"])
    return pa.table({"row": np.repeat(numbers, sizes), "person": people})


def _people(names: pa.ChunkedArray, aliases: Aliases) -> pa.Array:
    return each_distinct(names.combine_chunks(), aliases.person, pa.string())


_ROWS, _SUMMARY = range(2)  # what a task of the merge leaves


def take_in(mail: StoredMail, log: Log, changed_flags: Sequence[str] = ()) -> None:
    """Stored mail is opened only where the input for its day, or a day beside it, has changed.

    With ``changed_flags``, the logs of a stored day may have been read as other messages.
    """
    seen, (counts, checksums) = mail.store.inputs_seen(), _summaries(log, mail.zone)

    def digest(day: date) -> str:
        """With the version, since another release may read the same logs otherwise."""
        parts = __version__, counts[day], checksums[day] % 2**64, *mail.size_on(day).values()
        text = " ".join(map(str, parts))
        return log.key.message(text) if log.key else text  # the checksum is of addresses in clear

    news = {day: counts[day] for day in counts if seen.get(str(day)) != digest(day)}
    if not news:
        return
    log = _only(log, news, mail.zone)
    if nearby := mail.folders_of(day + step * ONE_DAY for day in news for step in (-1, 0, 1)):
        _merge(mail, log, sum(news.values()), nearby, changed_flags)
    else:
        mail.write(dated_parts(log.direct, mail.zone), news)
    mail.store.set_inputs_seen(seen | {str(day): digest(day) for day in news})


def _merge(
    mail: StoredMail, log: Log, messages: int, folders: list[str], changed_flags: Sequence[str]
) -> None:
    stored = mail.messages_in(folders)
    logger.info(f"Comparing {messages:,} messages of the input with {stored:,} stored ones")
    merged = _with_arrivals(
        dated_parts(with_joined_ids(log), mail.zone),
        mail.unfiltered(folders),
        mail.filters.aliases,
        tasks_for(mail.spark, messages + stored),
    )

    def results(outcomes: Iterator[tuple[pa.Table, set[date]]]) -> Iterator[tuple[int, object]]:
        for rows, changed in outcomes:
            yield _ROWS, rows
            yield _SUMMARY, (sizes_of(rows), changed)

    with merged.numbered(results).persisted() as kept:
        counts, changed = Counter[date](), set[date]()
        for sizes, days in kept.only(_SUMMARY).collect():
            counts.update({day: size["messages"] for day, size in sizes.items()})
            changed |= days
        if changed_flags and (misread := changed & set(mail.days())):
            raise InputError(
                f"with another {' and '.join(changed_flags)}, the input gives mail for "
                f"{min(misread)} that differs from what is stored. Give the earlier value and only "
                f"the logs that need it, or delete the misread days from {mail.store.mail.folder}."
            )
        if targets := set(map(mail.folder_of, changed)):
            wanted = {day: counts[day] for day in counts if mail.folder_of(day) in targets}
            mail.write(kept.only(_ROWS), wanted)


def _only(log: Log, days: dict[date, int], zone: tzinfo) -> Log:
    numbers = [day.toordinal() for day in days]

    def of_days(batches: Iterator[Events]) -> Iterator[Events]:
        for messages in map(Events.kept, batches):
            yield messages.where(np.isin(days_of(messages["time"], zone), numbers))

    return replace(log, make_parts=lambda: log.parts.map(of_days))


def _summaries(log: Log, zone: tzinfo) -> tuple[Counter[date], Counter[date]]:
    """By day, the number of messages and a checksum that ignores their order.

    People stay numbered here, as spelling them out would cost more than reading the log.
    """

    def summarise(batches: Iterator[Events]) -> Iterator[tuple[Counter[date], Counter[date]]]:
        counts, checksums = Counter[date](), Counter[date]()
        for messages in map(Events.kept, batches):
            hashes = _hashes(messages)
            for day, rows in rows_by_value(days_of(messages["time"], zone)):
                counts[date.fromordinal(day)] += len(rows)
                checksums[date.fromordinal(day)] += int(hashes[rows].sum())
        yield counts, checksums

    counts, checksums = Counter[date](), Counter[date]()
    for more, other in log.parts.map(summarise).collect():
        counts.update(more)
        checksums.update(other)
    return counts, checksums


def _hashes(messages: Events) -> np.ndarray:
    hashes = messages.block().hashes_by(hashed(messages.names).view(np.int64))
    moments = scramble(messages["time"].view(np.uint64)) + messages["reply"].astype(np.uint64)
    return scramble(hashes + moments + hashed(messages.column("id")))
