"""Mail in the order of time, among a model's people and newcomers."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.engine.vocabulary import named_block, person_ids, with_marks
from tmmsb_spark.inference.block import Block, differs, message_keys, scramble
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
