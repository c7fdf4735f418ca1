"""Split mail among tasks, so that each draft meets its sender's latest messages.

People stand on a line, those of one group side by side, and each person's mail stands in the order
of time. Cuts of that line make *shards* of equal load. A message goes to the shard of everyone on
it. A cut may fall within one person's mail, so a bulk mailer spans many shards; each then also gets
the window of messages that comes before it. The cuts affect the balance, and never an answer.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.inference.block import scramble
from tmmsb_spark.recipients.answers import Questions
from tmmsb_spark.recipients.arrays import everyone_on
from tmmsb_spark.recipients.history import (
    LIVE_WINDOW,
    MOST_RECIPIENTS,
    NO_TIME,
    Drafts,
    Mail,
    in_order,
    person_codes,
)

_ANSWER_LOAD = 20  # answering a row costs about as much as remembering so many
_SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class Sample:
    """A uniform sample of rows (those with the lowest priorities), and totals over all rows."""

    mail: Mail
    is_asked: np.ndarray  # as against recent mail
    priorities: np.ndarray
    addresses: int
    # Of the rows that are asked about, and of the recent mail. Infinite if there are no times.
    first_time: float
    last_time: float
    last_recent_time: float

    @classmethod
    def of(cls, rows: pa.Table, people: pa.Array, is_recent: bool) -> "Sample":
        priorities = np.random.default_rng(len(rows)).random(len(rows))
        kept = np.argsort(priorities)[:_SAMPLE_ROWS]
        times = rows["time"].to_numpy().astype(float)
        first, last = np.fmin.reduce(times, initial=np.inf), np.fmax.reduce(times, initial=-np.inf)
        return cls(
            Mail.of(rows.take(kept), people),
            np.full(len(kept), not is_recent),
            priorities[kept],
            len(rows) + sum(len(chunk.flatten()) for chunk in rows["recipients"].chunks),
            *((np.inf, -np.inf, last) if is_recent else (first, last, -np.inf)),
        )

    @classmethod
    def merge(cls, samples: Iterable["Sample | None"]) -> "Sample | None":
        total = None
        for sample in filter(None, samples):
            total = sample if total is None else total._with(sample)
        return total

    def _with(self, other: "Sample") -> "Sample":
        priorities = np.concatenate([self.priorities, other.priorities])
        kept = np.argsort(priorities)[:_SAMPLE_ROWS]
        return Sample(
            Mail.join([self.mail, other.mail]).take(kept).compacted(),
            np.concatenate([self.is_asked, other.is_asked])[kept],
            priorities[kept],
            self.addresses + other.addresses,
            min(self.first_time, other.first_time),
            max(self.last_time, other.last_time),
            max(self.last_recent_time, other.last_recent_time),
        )


@dataclass(frozen=True)
class Piece:
    """What one batch of rows sends to one shard."""

    mail: Mail
    is_asked: np.ndarray  # marks the rows that this shard answers
    carried: pa.Table  # for those rows
    is_live: np.ndarray  # marks those that later rows draw on
    is_recent: bool


class Shards:
    """Cut i ends shard i. It is a place on the line of people, a time, and a tie-breaker."""

    def __init__(self, sample: Sample, groups: np.ndarray, count: int) -> None:
        """``groups`` holds each person's main group: most messages then reach few shards."""
        self.ranks = np.argsort(np.argsort(groups, kind="stable")).astype(np.uint64)
        mail, block = sample.mail, sample.mail.block
        rows, people = everyone_on(block)
        loads = np.ones(len(people))
        loads[: len(block)] += _ANSWER_LOAD * sample.is_asked
        places, times, ties = self._places(mail)[people], mail.times[rows], _ties(mail)[rows]
        order = np.lexsort((ties, times, places))
        running = np.cumsum(loads[order])
        cuts = order[np.searchsorted(running, np.arange(1, count) * running[-1] / count)]
        self.places, self.times, self.ties = places[cuts], times[cuts], ties[cuts]

    def split(
        self, mail: Mail, carried: pa.Table, is_recent: bool, learns_from_input: bool
    ) -> Iterator[tuple[int, Piece]]:
        """Each shard that needs some of these rows, with its piece."""
        block, places = mail.block, self._places(mail)
        # By person: the shards from ``first`` to ``last`` hold their mail.
        first = np.searchsorted(self.places, places).astype(np.int32)
        last = np.searchsorted(self.places, places, "right")
        rows, people = everyone_on(block)
        is_live = mail.is_message & (is_recent | ((mail.times != NO_TIME) & learns_from_input))
        is_remembered = (is_live & (block.sizes <= MOST_RECIPIENTS))[rows]
        is_split = (last > first)[people]

        whole = is_remembered & ~is_split
        shard_of, row_of = [first[people[whole]]], [rows[whole]]
        answered_in, ties = first[block.senders], _ties(mail)
        split_people, split_rows = people[is_split & is_remembered], rows[is_split & is_remembered]
        for person in np.flatnonzero(last > first).tolist():
            cuts = slice(first[person], last[person])
            mailbox = in_order(split_rows[split_people == person], mail.times, mail.keys)
            for offset, needed in enumerate(_spans(mail.times[mailbox], self.times[cuts])):
                shard_of.append(np.full(len(needed), cuts.start + offset, np.int32))
                row_of.append(mailbox[needed])
            sent = np.flatnonzero(block.senders == person)
            for time, tie in zip(self.times[cuts], self.ties[cuts], strict=True):
                is_tied = mail.times[sent] == time
                answered_in[sent] += np.where(is_tied, ties[sent] >= tie, mail.times[sent] > time)
        if not is_recent:
            shard_of.append(answered_in)
            row_of.append(np.arange(len(block), dtype=np.int32))

        pairs = np.concatenate(shard_of), np.concatenate(row_of)
        shape = len(self.places) + 1, len(block)
        needs = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=shape)
        for shard in np.flatnonzero(np.diff(needs.indptr)).tolist():
            own = needs.indices[needs.indptr[shard] : needs.indptr[shard + 1]]
            is_asked = (answered_in[own] == shard) & (not is_recent)
            piece, of_asked = mail.take(own).compacted(), carried.take(own[is_asked])
            yield shard, Piece(piece, is_asked, of_asked, is_live[own], is_recent)

    def _places(self, mail: Mail) -> np.ndarray:
        """By id. Newcomers come after the model's people, in the order of a hash of their names."""
        hashes = person_codes(0, mail.newcomers.to_pylist()) >> np.uint64(1)
        return np.concatenate([self.ranks, hashes + np.uint64(len(self.ranks))])


def questions_in(pieces: Sequence[Piece]) -> Iterator[Questions]:
    """One shard's rows. Those without a time draw on the recent mail alone."""
    carried = [piece.carried for piece in pieces if piece.is_asked.any()]
    if not carried:
        return
    mail, table = Mail.join([piece.mail for piece in pieces]), pa.concat_tables(carried)
    asked = np.flatnonzero(np.concatenate([piece.is_asked for piece in pieces]))
    is_recent = np.repeat([p.is_recent for p in pieces], [len(p.mail) for p in pieces])
    is_live, is_timed = np.concatenate([piece.is_live for piece in pieces]), mail.times != NO_TIME
    for is_chosen, is_history in (is_timed, is_live), (~is_timed, is_live & is_recent):
        chosen = np.flatnonzero(is_chosen[asked])
        if len(chosen):
            rows = asked[chosen]
            order = np.lexsort((mail.times[rows], mail.block.senders[rows]))
            chosen, rows = chosen[order], rows[order]
            drafts = Drafts.of(mail.block, mail.times, mail.keys, is_history)
            yield Questions(mail.take(rows), drafts.take(rows), table.take(chosen), mail)


def _spans(times: np.ndarray, cuts: np.ndarray) -> Iterator[np.ndarray]:
    """For each shard of a split mailbox, the positions in it that the shard's drafts may see."""
    ends = [-np.inf, *cuts.tolist(), np.inf]
    for start, end in pairwise(ends):
        before_start, inside = times.searchsorted(start), times.searchsorted(start, "right")
        before_end, through_end = times.searchsorted(end), times.searchsorted(end, "right")
        # Of the messages of one instant, however many, only the last can be in a window.
        latest = [
            np.arange(max(0, n - LIVE_WINDOW), n) for n in (before_start, inside, through_end)
        ]
        yield np.concatenate([np.arange(inside, before_end), *latest])


def _ties(mail: Mail) -> np.ndarray:
    """Spreads the rows of one instant, even copies of one message."""
    return scramble(mail.keys + np.arange(len(mail), dtype=np.uint64))
