"""Mail in the order of time, indexed by the people on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients.ragged import is_first, pair_keys

MOST_RECIPIENTS = 500  # a larger message is not remembered
NO_TIME = np.inf  # a row without a time comes after all others
_ALL = 2**31


@dataclass(frozen=True)
class History:
    """Messages, oldest first. In a model's history a weight counts copies, the older ones less.

    A message's *circle* is its sender and recipients as one set, and a person's *mailbox* is the
    messages whose circles hold them. A *position* is a place in all mailboxes, laid end to end.
    """

    messages: Block

    @classmethod
    def empty(cls) -> "History":
        return cls(Block.from_lists([]))

    @cached_property
    def circles(self) -> Block:
        """The messages, each with its sender among the recipients."""
        messages = self.messages
        members = np.insert(messages.recipients, messages.starts[:-1], messages.senders)
        return Block.from_sizes(messages.senders, messages.sizes + 1, members, messages.weights)

    @cached_property
    def circle_keys(self) -> np.ndarray:
        """64 bits for each message, equal for equal circles."""
        return self.messages.circle_hashes()

    @cached_property
    def people(self) -> int:
        """One more than the highest id."""
        return int(self.circles.recipients.max(initial=0)) + 1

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
        return np.sort(pair_keys(self.circles.recipients, self.circles.rows))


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
    return rows[is_first(times[rows]) | is_first(keys[rows])]
