"""The part of a sender's mailbox that bears on each of their drafts.

A draft has two *windows*: the end of its sender's mailbox in the history that the model stored,
and the end of it in the live history, the mail since then. Age is counted in messages of the
mailbox, never by the clock, so a draft needs no time of its own.

Most windows are too small to repay a call to NumPy, so those of many drafts lie in flat arrays.
Drafts of one sender that see much the same mail form a *run*. A run lists the distinct participant
sets of that mail, its *sets*, once. A *match* is a draft and one set of its run.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block, differs, positions
from tmmsb_spark.recipients import arrays
from tmmsb_spark.recipients.history import Drafts, History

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
        self.match_starts = arrays.starts_of(self.widths)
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
        self._ends = ends + (arrays.starts_of(lengths)[:-1] - firsts)[runs]  # in ``messages``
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
