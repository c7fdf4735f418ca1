"""The store gains whatever the input has and it lacks, each message under its own day.

Stored mail stays when the logs are rotated away. So the input may hold all the mail or only the
newest, and a message may arrive on any later night.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, tzinfo

import numpy as np
import pyarrow as pa

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import rows_by_value, scramble
from tmmsb_spark.readers.clean.arrays import hashed
from tmmsb_spark.readers.clean.events import Events
from tmmsb_spark.readers.log import Log
from tmmsb_spark.version import __version__
from tmmsb_spark.workflows.nightly import late_mail
from tmmsb_spark.workflows.nightly.mail import StoredMail
from tmmsb_spark.workflows.nightly.request import ONE_DAY
from tmmsb_spark.workflows.nightly.rows import dated_parts, days_of, sizes_of, tasks_for

_ROWS, _SUMMARY = range(2)  # what a task of the merge leaves

logger = logging.getLogger(__name__)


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
    merged = late_mail.merged(
        dated_parts(late_mail.with_joined_ids(log), mail.zone),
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
