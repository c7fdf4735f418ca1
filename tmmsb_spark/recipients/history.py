"""Mail in the order of time, and the part of a sender's mailbox that bears on each draft."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from tmmsb_spark.engine.vocabulary import named_block, person_ids, with_marks
from tmmsb_spark.inference.block import (
    Block,
    differs,
    message_keys,
    positions,
    running_sums,
    scramble,
)
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.arrays import pair_keys

MOST_RECIPIENTS = 500  # a larger message is not remembered
NO_TIME = np.inf  # a row without a time comes after all others
_ALL = 2**31


@dataclass(frozen=True)
class History:
    """Messages, oldest first. In a model's history a weight counts copies, the older ones less.

    A message's *participants* are its sender and recipients, and a person's *mailbox* is the
    messages that they took part in. A *position* is a place in all mailboxes, laid end to end.
    """

    messages: Block

    @classmethod
    def empty(cls) -> "History":
        return cls(Block.from_lists([]))

    @cached_property
    def participants(self) -> Block:
        """The messages, each with its sender among the recipients."""
        messages = self.messages
        members = np.insert(messages.recipients, messages.starts[:-1], messages.senders)
        return Block.from_sizes(messages.senders, messages.sizes + 1, members, messages.weights)

    @cached_property
    def participant_keys(self) -> np.ndarray:
        """64 bits for each message, equal for equal participants."""
        return self.messages.participant_hashes()

    @cached_property
    def people(self) -> int:
        """One more than the highest id."""
        return int(self.participants.recipients.max(initial=0)) + 1

    @cached_property
    def rows(self) -> np.ndarray:
        """By position: the message."""
        return self._mailboxes.astype(np.int32)

    @cached_property
    def sent(self) -> np.ndarray:
        """The positions of the messages that a mailbox's owner wrote."""
        return np.flatnonzero(self.messages.senders.take(self.rows) == self._mailboxes >> 32)

    def bounds(self, people: np.ndarray, known: np.ndarray | int = _ALL) -> np.ndarray:
        """The starts and the ends of mailboxes, if only the first ``known`` messages count."""
        return self._mailboxes.searchsorted([pair_keys(people, 0), pair_keys(people, known)])

    @cached_property
    def _mailboxes(self) -> np.ndarray:
        """By position: the ``pair_keys`` of its owner and its message."""
        return np.sort(pair_keys(self.participants.recipients, self.participants.rows))


@dataclass(frozen=True)
class Drafts:
    """Messages to answer, with the live mail. Draft n may draw on its first ``known[n]`` rows."""

    block: Block
    live: History
    known: np.ndarray

    @classmethod
    def frozen(cls, block: Block) -> "Drafts":
        return cls(block, History.empty(), np.zeros(len(block), np.int64))

    @classmethod
    def of(cls, block: Block, times: np.ndarray, keys: np.ndarray, is_live: np.ndarray) -> "Drafts":
        """Each message knows the live ones that are strictly earlier, or all if it has no time."""
        live = in_order(np.flatnonzero(is_live & (block.sizes <= MOST_RECIPIENTS)), times, keys)
        known = np.where(times == NO_TIME, len(live), times[live].searchsorted(times))
        return cls(block, History(block.take(live)), known)

    def __len__(self) -> int:
        return len(self.block)

    def take(self, rows: np.ndarray) -> "Drafts":
        return Drafts(self.block.take(rows), self.live, self.known[rows])

    def by_sender(self) -> np.ndarray:
        """The order that windows need: by sender, then by time."""
        return np.lexsort((self.known, self.block.senders))

    def chunks(self, size: int) -> Iterator[tuple[slice, "Drafts"]]:
        for rows, block in self.block.chunks(size):
            yield rows, Drafts(block, self.live, self.known[rows])


def in_order(rows: np.ndarray, times: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """These rows by time and then by key, with one of any that agree in both.

    A message that is given twice, as when recent mail overlaps the input, so counts once.
    """
    rows = rows[np.lexsort((keys[rows], times[rows]))]
    return rows[differs(times[rows]) | differs(keys[rows])]


NOBODY = ""  # the sender of a row that has none


@dataclass(frozen=True)
class Mail:
    """Ids below ``known`` are the model's people, and the rest point into ``newcomers``.

    Newcomers are sorted by name, so that ties between them fall the same way in any batch.
    """

    block: Block
    times: np.ndarray  # seconds since 1970
    keys: np.ndarray  # see ``message_keys``
    known: int
    newcomers: pa.Array

    @classmethod
    def of(cls, rows: pa.Table, people: pa.Array) -> "Mail":
        """From the cleaned columns ``sender``, ``recipients`` and ``time``."""
        senders = rows["sender"].cast(pa.string()).fill_null(NOBODY)
        block, names = named_block(senders, rows["recipients"])
        ids = person_ids(names, people).copy()
        new = np.flatnonzero(ids == len(people))
        new = new[pc.sort_indices(names.take(new)).to_numpy()]
        ids[new] += np.arange(len(new), dtype=np.int32)

        block, newcomers = with_marks(block.renumbered(ids), rows), names.take(new)
        codes = person_codes(len(people), newcomers.to_pylist())
        keys = message_keys(codes[block.senders], codes[block.recipients], block.starts)
        times = rows["time"].cast(pa.float64()).fill_null(NO_TIME).to_numpy()
        return cls(block, np.where(np.isnan(times), NO_TIME, times), keys, len(people), newcomers)

    @classmethod
    def join(cls, parts: Sequence["Mail"]) -> "Mail":
        newcomers = pc.unique(pa.chunked_array([part.newcomers for part in parts])).sort()
        blocks = [part._among(newcomers) for part in parts]
        times = np.concatenate([part.times for part in parts])
        keys = np.concatenate([part.keys for part in parts])
        return cls(Block.join(blocks), times, keys, parts[0].known, newcomers)

    def __len__(self) -> int:
        return len(self.block)

    def take(self, rows: np.ndarray) -> "Mail":
        block = self.block.take(rows)
        return replace(self, block=block, times=self.times[rows], keys=self.keys[rows])

    def compacted(self) -> "Mail":
        """Without the newcomers who are on none of these messages."""
        ids = np.concatenate([self.block.senders, self.block.recipients])
        newcomers = self.newcomers.take(np.unique(ids[ids >= self.known]) - self.known)
        return replace(self, block=self._among(newcomers), newcomers=newcomers)

    @property
    def has_sender(self) -> np.ndarray:
        starts_with_nobody = len(self.newcomers) and self.newcomers[0].as_py() == NOBODY
        return self.block.senders != (self.known if starts_with_nobody else -1)

    @property
    def is_message(self) -> np.ndarray:
        return self.has_sender & (self.block.sizes > 0)

    @property
    def unknown_people(self) -> np.ndarray:
        """For each row, the people on it whom the model does not know."""
        block = self.block
        counts = np.bincount(block.rows[block.recipients >= self.known], minlength=len(block))
        return (counts + ((block.senders >= self.known) & self.has_sender)).astype(np.int32)

    def _among(self, newcomers: pa.Array) -> Block:
        moved = self.known + person_ids(self.newcomers, newcomers)
        return self.block.renumbered(np.append(np.arange(self.known, dtype=np.int32), moved))


def person_codes(known: int, newcomers: Sequence[str]) -> np.ndarray:
    """64 bits for each id, which depend on the person alone."""
    digests = (hashlib.blake2b(n.encode(errors="replace"), digest_size=8) for n in newcomers)
    of_names = np.frombuffer(b"".join(digest.digest() for digest in digests), "<u8")
    return np.concatenate([scramble(np.arange(1, known + 1)), of_names])


# The part of a sender's mailbox that bears on each of their drafts. A draft has two *windows*: the
# end of its sender's mailbox in the history that the model stored, and the end of it in the live
# history, the mail since then. Age is counted in messages of the mailbox, never by the clock, so a
# draft needs no time of its own. Most windows are too small to repay a call to NumPy, so those of
# many drafts lie in flat arrays. Drafts of one sender that see much the same mail form a *run*. A
# run lists the distinct participant sets of that mail, its *sets*, once. A *match* is a draft and
# one set of its run.

LIVE_WINDOW = 256  # messages
STORED_WINDOW = 512  # distinct messages
STORED_SENT = 256  # the sender's own stay in the window, however much they have received since

# The ways in which a message fades. The last counts only what the sender wrote.
SLOW, FAST, SENT_SLOW = range(3)

_MOST_COPIES = 100  # of one stored message that count
_ROUNDER = np.float32(2**11)
_RUN_MESSAGES = 128  # that arrive between the first draft of a run and its last
_BATCH_DRAFTS = 1024
_BATCH_ADDRESSES = 10_000_000  # in the windows of a batch, counted for each draft
_RUN_BITS, _SET_BITS = 10, 21  # hold the number of any run, and of any set, of a batch


class Windows(ABC):
    """The windows of a batch of drafts, which are ``rows`` of all the drafts.

    What may be large is computed on first use, once ``addresses`` has allowed it.
    """

    def __init__(self, history: History, drafts: Drafts, rows: slice) -> None:
        self.history, self.rows, self.drafts = history, rows, drafts.block.sliced(rows)
        self.runs, self.messages, self.message_runs = self._seen(drafts.known[rows])
        owners = self.drafts.senders[differs(self.runs)]
        self._is_sent = history.messages.senders[self.messages] == owners[self.message_runs]

        keys = history.participant_keys[self.messages] >> np.uint64(_RUN_BITS)
        keys |= self.message_runs.astype(np.uint64) << np.uint64(64 - _RUN_BITS)
        distinct, self._set_of = np.unique(keys, return_inverse=True)  # the sets of each run
        self._examples = np.empty(len(distinct), np.intp)  # one of ``messages`` for each of them
        self._examples[self._set_of] = np.arange(len(keys))
        every_run = np.arange(self.runs[-1] + 2)
        self.set_starts = self.message_runs[self._examples].searchsorted(every_run)
        self.widths = np.diff(self.set_starts)[self.runs]  # by draft: its number of matches
        self.match_starts = running_sums(self.widths, np.int64)
        # By draft: what turns the number of a set into that of its match.
        self._offsets = (self.match_starts[:-1] - self.set_starts[self.runs]).astype(np.int32)

    @classmethod
    def batches(cls, history: History, drafts: Drafts) -> Iterator[Self]:
        """For drafts in the order of ``Drafts.by_sender``. A batch without mail is left out."""
        first, size = 0, _BATCH_DRAFTS
        while first < len(drafts):
            windows = cls(history, drafts, slice(first, min(first + size, len(drafts))))
            if size > 1 and windows.addresses > _BATCH_ADDRESSES:
                size //= 2
                continue
            if len(windows.messages):
                yield windows
            first, size = windows.rows.stop, min(2 * size, _BATCH_DRAFTS)

    @abstractmethod
    def faded(self) -> np.ndarray:
        """Fades × matches: the weights of the set's messages that the draft sees, added up."""

    @abstractmethod
    def _seen(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each draft's run; the rows of ``history`` that the runs see; and which run sees each."""

    @property
    def addresses(self) -> float:
        """An upper bound on the size of any array here."""
        sizes = self.history.participants.sizes_of(self.messages)
        return float(sizes @ np.bincount(self.runs).astype(float)[self.message_runs])

    @cached_property
    def sets(self) -> Block:
        """The members of each run's distinct sets, run after run."""
        return self.history.participants.take(self.messages[self._examples])

    @cached_property
    def match_sets(self) -> np.ndarray:
        return np.arange(self.match_starts[-1]) - self._offsets.repeat(self.widths)

    def presence(self, drafts: np.ndarray, people: np.ndarray) -> sparse.csr_array:
        """Pairs × matches, for pairs of a draft and a person: 1 where the set holds them."""
        keys, sets_of = self._memberships
        found = arrays.find(keys, _run_keys(self.runs[drafts], people))
        held = sets_of.take(np.where(found < 0, len(keys), found))
        matches = held.recipients + self._offsets[drafts].repeat(held.sizes)
        entries = np.ones(len(matches), np.float32), matches, held.starts
        return sparse.csr_array(entries, shape=(len(drafts), self.match_starts[-1]))

    @cached_property
    def _memberships(self) -> tuple[np.ndarray, Block]:
        """Sorted keys of (run, person), and a row of sets for each. One empty row follows."""
        sets = self.sets
        runs = self.message_runs[self._examples].repeat(sets.sizes)
        packed = np.sort(_run_keys(runs, sets.recipients) << _SET_BITS | sets.rows)
        keys = packed >> _SET_BITS
        firsts = np.flatnonzero(differs(keys))
        sizes = np.diff(firsts, append=[len(keys)] * 2)
        return keys[firsts], Block.from_sizes(0 * sizes, sizes, packed & 2**_SET_BITS - 1)


class StoredWindows(Windows):
    """All the drafts of a sender see the same mail, and so are one run."""

    def _seen(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        history, is_first = self.history, differs(self.drafts.senders)
        starts, ends = history.bounds(self.drafts.senders[is_first])
        firsts = np.maximum(starts, ends - STORED_WINDOW)
        latest_runs, latest = arrays.spans(firsts, ends - firsts)

        sent_starts, sent_firsts, sent_ends = history.sent.searchsorted([starts, firsts, ends])
        oldest = np.clip(sent_ends - STORED_SENT, sent_starts, sent_firsts)
        older_runs, older = arrays.spans(oldest, sent_firsts - oldest)

        self._positions = np.concatenate([history.sent[older], latest])
        self._ends, self._sent_ends = ends, sent_ends
        message_runs = np.concatenate([older_runs, latest_runs])
        return is_first.cumsum() - 1, history.rows[self._positions], message_runs

    def faded(self) -> np.ndarray:
        stored, runs, is_sent = self.history.messages, self.message_runs, self._is_sent
        sent_before = self.history.sent.searchsorted(self._positions[is_sent])
        sent_ages = np.full(len(runs), np.inf)
        sent_ages[is_sent] = self._sent_ends[runs[is_sent]] - sent_before
        copies = np.minimum(stored.weights[self.messages], _MOST_COPIES).astype(np.float32)
        fades = _fades(self._ends[runs] - self._positions, sent_ages, copies)
        by_set = np.array([np.bincount(self._set_of, fade) for fade in fades], np.float32)
        return by_set.take(self.match_sets, axis=1)


class LiveWindows(Windows):
    """Each draft sees the LIVE_WINDOW messages before it, and each of them counts once."""

    def _seen(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        senders = self.drafts.senders
        starts, ends = self.history.bounds(senders, known)
        is_first = differs(senders) | differs((ends - starts) // _RUN_MESSAGES)
        runs = is_first.cumsum() - 1
        self._lengths = np.minimum(ends - starts, LIVE_WINDOW)

        firsts = (ends - self._lengths)[is_first]
        lengths = ends[np.roll(is_first, -1)] - firsts  # up to the end of the run's last draft
        message_runs, seen = arrays.spans(firsts, lengths)
        self._ends = ends + (running_sums(lengths, np.int64)[:-1] - firsts)[runs]  # in ``messages``
        return runs, self.history.rows[seen], message_runs

    def faded(self) -> np.ndarray:
        ages = np.arange(1, LIVE_WINDOW + 1)
        by_age = _fades(ages, ages, 1)
        of_any = self._by_match(by_age[:SENT_SLOW], self._set_of, self._ends, self._lengths)

        sent = np.flatnonzero(self._is_sent)
        firsts, ends = sent.searchsorted([self._ends - self._lengths, self._ends])
        of_sent = self._by_match(by_age[SENT_SLOW:], self._set_of[sent], ends, ends - firsts)
        return np.array([*of_any, *of_sent], np.float32)

    def _by_match(
        self, by_age: np.ndarray, set_of: np.ndarray, ends: np.ndarray, lengths: np.ndarray
    ) -> list[np.ndarray]:
        """Draft n sees ``lengths[n]`` messages before ``ends[n]``. ``by_age`` is fades × ages."""
        seen = positions(ends - lengths, lengths)
        newer = ends.repeat(lengths) - seen - 1
        matches = set_of.take(seen) + self._offsets.repeat(lengths)
        return [np.bincount(matches, fade.take(newer), self.match_starts[-1]) for fade in by_age]


def round_exactly(values: np.ndarray) -> None:
    """Round in place to multiples of 2⁻¹², whose sums are exact in any order.

    An answer then does not depend on which other drafts share its run.
    """
    values += _ROUNDER
    values -= _ROUNDER


def _fades(ages: np.ndarray, sent_ages: np.ndarray, copies: np.ndarray | float) -> np.ndarray:
    """Fades × messages. Ages count from 1, the latest, and an infinite one gives no weight."""
    ages, sent_ages = ages.astype(np.float32), sent_ages.astype(np.float32)
    fades = np.empty((3, len(ages)), np.float32)
    fades[SLOW] = copies / np.sqrt(ages)
    fades[FAST] = 1 / ages
    fades[SENT_SLOW] = copies / np.sqrt(sent_ages)
    round_exactly(fades)
    return fades


def _run_keys(runs: np.ndarray, people: np.ndarray) -> np.ndarray:
    return runs.astype(np.int64) << 31 | people
