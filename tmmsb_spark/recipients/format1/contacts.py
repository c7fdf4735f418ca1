"""What each person remembers: their strongest contacts, and the circles they wrote to or were in.

A circle is the other people on a message, as one of its people sees it.

``history/`` has a row for each person with a contact, by ``person_index``: ``contacts`` (strongest
first), ``counts`` (ten a contact), ``circle_sizes``, ``circle_weights`` (three a circle),
``circle_contacts`` (how many of each circle are contacts) and ``members`` (their positions in
``contacts``). ``activity/`` has four faded counts a person. An index is a row of ``people/``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow.compute as pc
from scipy import sparse

from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients import ragged
from tmmsb_spark.recipients.arrays import numbers_of
from tmmsb_spark.storage.formats import read_parquet
from tmmsb_spark.storage.model_folder import StoredModel, require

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

    @classmethod
    def read(cls, model: StoredModel) -> "Contacts":
        table, people = read_parquet(model.files("history")), len(model.people)
        columns = {name: numbers_of(table[name]) for name in table.column_names}
        owners, contacts = columns["person_index"], columns["contacts"]
        require(np.all(np.diff(owners, prepend=-1, append=people) > 0), "history/ is out of order")
        require(np.all((contacts >= 0) & (contacts < people)), "history/ names an unknown person")
        sizes = np.zeros(people + 1, np.int32)
        sizes[owners] = pc.list_value_length(table["contacts"])
        lists = Block.from_sizes(np.arange(people + 1), sizes, contacts)
        counts = np.pad(columns["counts"].reshape(len(contacts), COUNTS), [(0, 1), (0, 0)])

        owners = owners.repeat(pc.list_value_length(table["circle_sizes"]))
        slots = lists.starts[owners].repeat(columns["circle_contacts"]) + columns["members"]
        circles = Block.from_sizes(owners, columns["circle_contacts"], slots)
        weights = columns["circle_weights"].reshape(len(circles), 3)

        activity = numbers_of(read_parquet(model.files("activity"))["counts"]).reshape(-1, 4)
        require(len(activity) == people, "activity/ has lost or gained rows")
        activity = np.vstack([activity, activity.mean(axis=0)])  # and a row for anyone unknown
        return cls(lists, counts, circles, columns["circle_sizes"], weights, activity)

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
