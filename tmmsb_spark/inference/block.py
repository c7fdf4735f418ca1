"""Messages as flat integer arrays, the form that every kernel works on."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

LARGEST_CONVERSATION = 10  # recipients; a message to more is a broadcast
_WEIGHT_STEPS = 1024
UNMARKED, NEW, REPLY = -1, 0, 1  # what a log says of a message


@dataclass(frozen=True)
class Block:
    """Message n goes from ``senders[n]`` to ``recipients[starts[n]:starts[n + 1]]``.

    People are dense ids. A row stands for ``weights[n]`` identical messages. ``repeats``, where a
    fit needs it, gives for each entry of ``recipients`` the messages of that pair in the whole log.
    ``openings``, where replies were collapsed, is the number of threads among a row's messages.
    ``marks`` has what the log says of each message, if it says anything, until equal ones merge.
    """

    senders: np.ndarray
    starts: np.ndarray
    recipients: np.ndarray
    weights: np.ndarray
    repeats: np.ndarray | None = None
    openings: np.ndarray | None = None
    marks: np.ndarray | None = None

    @classmethod
    def from_sizes(
        cls,
        senders: np.ndarray,
        sizes: np.ndarray,
        recipients: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> "Block":
        return cls(
            senders.astype(np.int32, copy=False),
            running_sums(sizes, np.int32),
            recipients.astype(np.int32, copy=False),
            np.ones(len(senders), np.uint8) if weights is None else weights,
        )

    @classmethod
    def from_lists(cls, messages: Iterable[tuple[int, Sequence[int]]]) -> "Block":
        rows = list(messages)
        return cls.from_sizes(
            np.array([sender for sender, _ in rows], np.int32),
            np.array([len(recipients) for _, recipients in rows], np.int32),
            np.array([person for _, recipients in rows for person in recipients], np.int32),
        )

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        joined = cls.from_sizes(
            np.concatenate([block.senders for block in blocks]),
            np.concatenate([block.sizes for block in blocks]),
            np.concatenate([block.recipients for block in blocks]),
            np.concatenate([block.weights for block in blocks]),
        )
        if any(block.openings is not None for block in blocks):
            joined = replace(joined, openings=np.concatenate([block.threads for block in blocks]))
        if any(block.marks is not None for block in blocks):
            joined = replace(joined, marks=np.concatenate([block.all_marks for block in blocks]))
        repeats = [block.repeats for block in blocks if block.repeats is not None]
        is_counted = len(repeats) == len(blocks)
        return replace(joined, repeats=np.concatenate(repeats)) if is_counted else joined

    def __len__(self) -> int:
        return len(self.senders)

    @property
    def sizes(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @property
    def threads(self) -> np.ndarray:
        """By row: the messages that were chosen independently, and not in reply."""
        return self.weights if self.openings is None else self.openings

    @property
    def all_marks(self) -> np.ndarray:
        return np.full(len(self), UNMARKED, np.int8) if self.marks is None else self.marks

    def marked(self, mark: int) -> "Block":
        """The messages with this mark."""
        return self.take(np.flatnonzero(self.all_marks == mark))

    @property
    def rows(self) -> np.ndarray:
        """The row that each entry of ``recipients`` belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.sizes)

    def sizes_of(self, rows: np.ndarray) -> np.ndarray:
        return self.starts[rows + 1] - self.starts[rows]

    def take(self, rows: np.ndarray) -> "Block":
        sizes = self.sizes_of(rows)
        recipients = self.recipients.take(positions(self.starts[rows], sizes))
        taken = Block.from_sizes(self.senders[rows], sizes, recipients, self.weights[rows])
        return replace(taken, openings=_at(self.openings, rows), marks=_at(self.marks, rows))

    def with_deliveries(self, is_kept: np.ndarray) -> "Block":
        """With only these entries of ``recipients``. A row may be left with none."""
        starts, recipients = running_sums(is_kept, np.int32)[self.starts], self.recipients[is_kept]
        return replace(self, starts=starts, recipients=recipients, repeats=None)

    def without_empty(self) -> tuple["Block", np.ndarray]:
        """The rows that have a recipient, and their numbers."""
        rows = np.flatnonzero(self.sizes)
        starts = self.starts[np.append(rows, len(self))]
        optional = self.repeats, _at(self.openings, rows), _at(self.marks, rows)
        kept = Block(self.senders[rows], starts, self.recipients, self.weights[rows], *optional)
        return kept, rows

    def touches(self, is_chosen: np.ndarray) -> np.ndarray:
        """By row: whether any of these people is on it."""
        receiving = self.recipient_matrix(len(is_chosen), bool) @ is_chosen
        return receiving | is_chosen[self.senders]

    def sliced(self, rows: slice) -> "Block":
        starts = self.starts[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        recipients, weights = self.recipients[entries], self.weights[rows]
        optional = _at(self.repeats, entries), _at(self.openings, rows), _at(self.marks, rows)
        return Block(self.senders[rows], starts - starts[0], recipients, weights, *optional)

    def chunks(self, size: int) -> Iterator[tuple[slice, "Block"]]:
        for first in range(0, len(self), size):
            rows = slice(first, first + size)
            yield rows, self.sliced(rows)

    def renumbered(self, ids: np.ndarray) -> "Block":
        """``ids`` has the new id of each old one."""
        return replace(self, senders=ids.take(self.senders), recipients=ids.take(self.recipients))

    def clipped(self, unknown: int) -> "Block":
        """With the one id ``unknown`` for every newcomer."""
        senders = np.minimum(self.senders, unknown)
        return replace(self, senders=senders, recipients=np.minimum(self.recipients, unknown))

    def sent_by(self, senders: np.ndarray) -> "Block":
        """The same participants, with these of them as the senders."""
        is_new_sender = self.recipients == senders.repeat(self.sizes)
        recipients = np.where(is_new_sender, self.senders.repeat(self.sizes), self.recipients)
        return replace(self, senders=senders, recipients=recipients)

    def compacted(self, people: int) -> tuple["Block", np.ndarray, np.ndarray]:
        """With its senders numbered from 0, and its recipients too; then the ids of both."""
        sender_ids, senders = compact_ids(self.senders, people)
        recipient_ids, recipients = compact_ids(self.recipients, people)
        return replace(self, senders=senders, recipients=recipients), sender_ids, recipient_ids

    def with_repeats(self, pair_counts: sparse.csr_array) -> "Block":
        repeats = pair_counts[np.repeat(self.senders, self.sizes), self.recipients]
        return replace(self, repeats=narrowed(np.ravel(repeats))) if len(self) else self

    def recipient_matrix(self, people: int, dtype: DTypeLike = np.float64) -> sparse.csr_array:
        """Messages × people, 1 where the person receives: the paper's Y."""
        ones = np.ones(len(self.recipients), dtype)
        return sparse.csr_array((ones, self.recipients, self.starts), shape=(len(self), people))

    def sender_matrix(self, people: int, dtype: DTypeLike = np.float64) -> sparse.csr_array:
        starts = np.arange(len(self) + 1, dtype=np.int32)
        ones = np.ones(len(self), dtype)
        return sparse.csr_array((ones, self.senders, starts), shape=(len(self), people))

    def sent(self, people: int) -> np.ndarray:
        return np.bincount(self.senders, self.weights, people).astype(np.int64)

    def received(self, people: int) -> np.ndarray:
        return self.recipient_matrix(people, np.int64).T @ self.weights.astype(np.int64)

    def pair_counts(self, people: int, damps_broadcasts: bool = False) -> sparse.csr_array:
        """Sparse senders × recipients: how many messages went from one to the other."""
        weights = self.weights.astype(np.int64)
        if damps_broadcasts:
            weights = weights * broadcast_weights(self.sizes)
        return self.pair_sums(people, weights)

    def pair_sums(self, people: int, values: np.ndarray) -> sparse.csr_array:
        """Sparse senders × recipients: ``values`` added up over the rows that join the two."""
        senders = self.sender_matrix(people, values.dtype)
        senders.data = values
        sums = senders.T.tocsr() @ self.recipient_matrix(people, values.dtype)
        sums.sort_indices()
        return sums

    def hashes(self) -> np.ndarray:
        """64 bits a row that depend on its sender and its set of recipients alone."""
        return scramble(self._recipient_hashes() + scramble(~self.senders.astype(np.int64)))

    def hashes_by(self, codes: np.ndarray) -> np.ndarray:
        """The same with each person known by a code of 64 bits, so that ids play no part."""
        recipients = scrambled_ids(codes[self.recipients])
        return message_keys(~codes[self.senders], recipients, self.starts)

    def participant_hashes(self) -> np.ndarray:
        """64 bits a row that depend on its people alone, whichever of them is the sender."""
        return self._recipient_hashes() + scrambled_ids(self.senders)

    def _recipient_hashes(self) -> np.ndarray:
        table = _scrambled_below(int(self.recipients.max(initial=0)).bit_length())
        return self.recipient_matrix(len(table), np.uint64) @ table

    def sort_keys(self, hashes: np.ndarray) -> np.ndarray:
        """By sender, size and hash: equal messages meet, and the kernel finds long streaks."""
        kinds = self.senders.astype(np.uint64) << np.uint64(4)
        kinds |= np.minimum(self.sizes, 15).astype(np.uint64)
        return (kinds << np.uint64(34)) | (hashes >> np.uint64(30))

    def collapsed(self) -> "Block":
        """One weighted row for each distinct message, in an order that ignores the input's.

        Messages are equal if their sender, their size and 64 bits of hash are.
        """
        hashes = self.hashes()
        keys = self.sort_keys(hashes)
        order = np.argsort(keys)
        firsts = np.flatnonzero(differs(keys[order]) | differs(hashes[order]))
        distinct = replace(self, marks=None).take(order[firsts])
        people = int(distinct.recipients.max(initial=0)) + 1
        distinct.recipient_matrix(people, np.int8).sort_indices()
        weights = np.add.reduceat(self.weights[order].astype(np.int64), firsts)
        if self.openings is None:
            return replace(distinct, weights=weights)
        openings = np.add.reduceat(self.openings[order].astype(np.int64), firsts)
        return replace(distinct, weights=weights, openings=openings)


def _at(values: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    return None if values is None else values[rows]


def broadcast_weights(sizes: np.ndarray) -> np.ndarray:
    """What each delivery of a message weighs in a fit: min(1, √(10 / size))."""
    known = np.arange(int(sizes.max(initial=0)) + 1)
    weights = np.sqrt(LARGEST_CONVERSATION / np.maximum(known, LARGEST_CONVERSATION))
    return summable(weights).take(sizes)


def summable(weights: np.ndarray) -> np.ndarray:
    """Rounded up to binary fractions, whose sums are exact and so ignore the order."""
    return np.ceil(weights * _WEIGHT_STEPS) / _WEIGHT_STEPS


def joined(blocks: Iterable[Block]) -> Iterator[Block]:
    """A partition's blocks as one, unless it has none."""
    if held := list(blocks):
        yield Block.join(held)


def running_sums(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The sum of the values before each one, and then of them all."""
    sums = np.zeros(len(values) + 1, dtype)
    np.cumsum(values, dtype=dtype, out=sums[1:])
    return sums


def message_keys(senders: np.ndarray, recipients: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """From 64 bits a person, 64 bits a message, whatever the order of its recipients."""
    return scramble(np.diff(running_sums(recipients, np.uint64)[starts]) + scramble(senders))


def positions(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Every position in the spans of these sizes that begin at ``firsts``."""
    shifts = np.repeat(firsts - (sizes.cumsum(dtype=np.int64) - sizes), sizes)
    return shifts + np.arange(len(shifts))


def differs(values: np.ndarray) -> np.ndarray:
    """Where a run of equal values begins."""
    is_first = np.ones(len(values), bool)
    is_first[1:] = values[1:] != values[:-1]
    return is_first


def ordered_by(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The rows by ``first``, then by each other key. Full ties fall in any order.

    This takes a third of the time of ``np.lexsort``, which sorts all the rows by every key.
    """
    order = np.argsort(first)
    is_start = differs(first[order])
    for key in others:
        tied = np.flatnonzero(~(is_start & np.roll(is_start, -1)))
        rows, ties = order[tied], np.cumsum(is_start[tied])
        by_key = np.argsort(key[rows])
        by_tie = np.sort(ties[by_key] << 32 | np.arange(len(rows))).astype(np.int32)
        order[tied] = rows[by_key[by_tie]]
        is_start[tied] |= differs(key[order[tied]])
    return order


def compact_ids(ids: np.ndarray, people: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids in order, and each id's position among them.

    Where nearly everyone occurs all are kept, which saves a quarter of the E-step on such a log.
    """
    occurs = np.zeros(people, bool)
    for some in np.split(ids, [4 * people]):  # the first few ids often show nearly everyone
        occurs[some] = True
        if np.count_nonzero(occurs) > 0.8 * people:
            return np.arange(people, dtype=np.int32), ids
    positions = np.cumsum(occurs, dtype=np.int32) - 1
    return np.flatnonzero(occurs).astype(np.int32), positions.take(ids)


def narrowed(counts: np.ndarray) -> np.ndarray:
    """In the smallest integer type that holds them; widen before adding."""
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))))


def rows_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct integer in ascending order, with the positions at which it stands."""
    order = np.argsort(values, kind="stable")
    found, firsts = np.unique(values[order], return_index=True)
    return zip(found.tolist(), np.split(order, firsts[1:]), strict=False)


def scramble(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: nearby integers become unrelated ones."""
    mixed = values.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def scrambled_ids(ids: np.ndarray) -> np.ndarray:
    """64 bits for each id, and never 0."""
    return scramble(ids + np.int64(1))


@cache
def _scrambled_below(bits: int) -> np.ndarray:
    """Looking an id up takes a fifth of the time of scrambling it."""
    return scrambled_ids(np.arange(2**bits))


def as_uniform(bits: np.ndarray) -> np.ndarray:
    """Scrambled bits as numbers in [0, 1), from the 53 that a double holds."""
    return (bits >> np.uint64(11)) / 2.0**53


class Columns:
    """The base of a dataclass whose fields all hold the same rows."""

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(Block.join(f) if isinstance(f[0], Block) else np.concatenate(f) for f in fields)
        )

    def take(self, rows: np.ndarray) -> Self:
        fields = vars(self).values()
        return type(self)(*(f.take(rows) if isinstance(f, Block) else f[rows] for f in fields))


PairBatch = tuple[np.ndarray, np.ndarray, np.ndarray]  # senders, recipients, messages
PairTest = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from senders and recipients to a mask


def added_up(parts: Iterable[sparse.csr_array], people: int) -> sparse.csr_array:
    return sum(parts, sparse.csr_array((people, people), dtype=np.int64))


def pair_matrix(
    batches: Iterable[PairBatch], people: int, keep: PairTest | None = None
) -> sparse.csr_array:
    """Senders × recipients, for the pairs that ``keep`` picks. The parts of a pair add up."""
    parts = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int64))]
    for senders, recipients, messages in batches:
        kept = slice(None) if keep is None else keep(senders, recipients)
        parts.append((senders[kept], recipients[kept], messages[kept]))
    senders, recipients, messages = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((messages, (senders, recipients)), (people, people))


def with_more(batches: Iterable[PairBatch], more: sparse.csr_array) -> Iterator[PairBatch]:
    """The batches with ``more`` added to their counts, then the pairs that they lacked."""
    extra = more.tocoo()
    numbers = np.arange(1, more.nnz + 1)  # 0 is what a missing pair gives
    numbered = sparse.csr_array((numbers, more.indices, more.indptr), more.shape)
    is_sender, is_left = np.diff(more.indptr) > 0, np.ones(extra.nnz, bool)
    for senders, recipients, messages in batches:
        rows = np.flatnonzero(is_sender[senders])
        found = np.ravel(numbered[senders[rows], recipients[rows]]) if len(rows) else rows
        entries = found[found > 0] - 1
        messages = messages.copy()
        messages[rows[found > 0]] += extra.data[entries]
        is_left[entries] = False
        yield senders, recipients, messages
    yield extra.row[is_left], extra.col[is_left], extra.data[is_left]
