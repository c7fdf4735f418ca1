"""What each person remembers: their strongest contacts, and the circles they wrote to or were in.

A circle is the other people on a message, as one of its people sees it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients import ragged

FADES = 4  # half-lives: never, slow, quick and latest
SLOW = 1
# The columns of a contact's counts. The first two come once for each half-life.
SENT, ALONE = 0, 2 * FADES
COUNTS = 2 * FADES + 2


@dataclass(frozen=True)
class Contacts:
    """A *slot* is a position in ``lists.recipients``. Anyone else has the slot -1."""

    lists: Block  # a row for each person, strongest contact first; the last is for anyone unknown
    counts: np.ndarray  # slots × COUNTS, with a last row of zeros
    circles: Block  # each from the person who remembers it, to the slots of its members
    circle_sizes: np.ndarray  # with the people who are not kept as contacts
    circle_weights: np.ndarray  # circles × the sender's own, slow and quick, and those joined
    activity: np.ndarray  # people × faded counts

    def slots(self, owners: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Of each person among the contacts of their owner."""
        keys, slots = self._index
        return slots[ragged.find(keys, ragged.pair_keys(owners, people))]

    def listed(self, drafts: Block) -> np.ndarray:
        """The slots of the drafts' recipients."""
        return self.slots(drafts.senders[drafts.rows], drafts.recipients)

    def total(self, drafts: Block, column: int) -> np.ndarray:
        """By draft: the sum of one of the counts over its recipients."""
        return np.bincount(drafts.rows, self.counts[self.listed(drafts), column], len(drafts))

    def overlaps(self, drafts: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(draft, circle of its sender, people in both), wherever there are any."""
        holding = self._circles_by_slot[self.listed(drafts)].tocoo()
        keys = ragged.pair_keys(drafts.rows[holding.row], holding.col)
        keys, shared = np.unique(keys, return_counts=True)
        return *ragged.split_keys(keys), shared

    @cached_property
    def habits(self) -> np.ndarray:
        """By sender: log messages to contacts at each half-life, their spread, and the novelty."""
        owners, people, sent = self.lists.rows, len(self.lists), self.counts[:-1, SENT:].T
        totals = [np.bincount(owners, counts, people) for counts in sent[:FADES]]
        shares = sent[SLOW] / np.maximum(totals[SLOW], 1e-9)[owners]
        entropy = np.bincount(owners, -shares * np.log(shares + 1e-12), people)
        once = np.bincount(owners, sent[SLOW] * (sent[0] == 1), people)
        novelty = np.log((once + 0.5) / (totals[SLOW] + 1))
        return np.column_stack([*np.log1p(totals), entropy, novelty]).astype(np.float32)

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        keys = ragged.pair_keys(self.lists.rows, self.lists.recipients)
        order = np.argsort(keys)
        return keys[order], np.append(order, -1).astype(np.int32)

    @cached_property
    def _circles_by_slot(self) -> sparse.csr_array:
        return self.circles.recipient_matrix(len(self.counts), bool).T.tocsr()
