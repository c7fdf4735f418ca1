"""The E-step, with the receivers' draws summed out: a block's roles φ, added up by person."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from tmmsb_spark.inference.block import LARGEST_CONVERSATION, Block, broadcast_weights
from tmmsb_spark.inference.kernel import Roles, roles_of
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.state import State, Sums
from tmmsb_spark.inference.variants.base import RoleSums, Variant

_ROLE_ENTRIES = 8_000_000  # messages × roles at a time; malloc reuses this much without page faults


def e_step(variant: Variant, state: State, role_totals: np.ndarray, block: Block) -> Sums:
    """``role_totals`` is the variant's sum over everyone, which all blocks share."""
    statistics = Statistics(variant, state, role_totals, block)
    for chunk, roles in statistics.roles():
        statistics.add(chunk, roles, state.damping)
    return statistics.sums()


@dataclass(frozen=True)
class Totals:
    """The sums over all messages. They travel between tasks as one vector."""

    log_normalisers: float
    offered: np.ndarray  # by role: the chances to receive that its messages gave each person
    messages: np.ndarray  # by role, undamped
    deliveries: np.ndarray  # by role, undamped

    @classmethod
    def of(cls, vector: np.ndarray) -> "Totals":
        return cls(float(vector[0]), *vector[1:].reshape(3, -1))

    def vector(self) -> np.ndarray:
        return np.r_[self.log_normalisers, self.offered, self.messages, self.deliveries]

    @property
    def mean_sizes(self) -> np.ndarray:
        """Recipients a message by role, with one average message added for a role without any."""
        return (self.deliveries + self.deliveries.sum() / self.messages.sum()) / (self.messages + 1)


class Statistics:
    """The roles φ of one block's messages, and their sums over the people whom it touches."""

    def __init__(
        self, variant: Variant, state: State, role_totals: np.ndarray, block: Block
    ) -> None:
        self.variant, self.B, self.role_totals = variant, state.B, role_totals
        people = state.people
        self.block, self.sender_ids, self.recipient_ids = block.compacted(len(people))
        self.senders = people[self.sender_ids]
        is_everyone = len(self.recipient_ids) == len(people)
        recipients = people if is_everyone else people[self.recipient_ids]
        self.tables = variant.role_tables(self.senders, recipients, state.B, role_totals)

        k, self.dtype = state.k, people.membership.dtype
        self.sent_and_load = np.zeros((len(self.senders), 2 * k))
        self.got = np.zeros((len(recipients), k), self.dtype)
        self.messages_and_deliveries = np.zeros((2, k))
        self.log_normalisers = 0.0

    def roles(self) -> Iterator[tuple[Block, Roles]]:
        """A chunk at a time. Each costs a table the size of ``got``, so it has as many rows."""
        rows = max(_ROLE_ENTRIES // len(self.B), len(self.got))
        for _, chunk in self.block.chunks(rows):
            yield chunk, roles_of(self.tables, chunk)

    def add(self, chunk: Block, roles: Roles, damping: Damping) -> None:
        sizes, streaks = chunk.sizes, roles.streaks
        # They turn a row's odds into its copies × φ.
        scales = (chunk.weights / roles.mass).astype(self.dtype, copy=False)
        sent = by_streak = streaks.sums(roles.odds, scales)
        log_normalisers = roles.log_normalisers
        if damping.of_broadcasts and streaks.sizes.max(initial=0) > LARGEST_CONVERSATION:
            by_size = broadcast_weights(streaks.sizes).astype(self.dtype)
            by_row = streaks.by_row(by_size)
            sent = by_streak * by_size[:, None]
            scales *= by_row
            log_normalisers = log_normalisers * by_row
        by_delivery = scales.repeat(sizes)
        if damping.power < 1:
            delivery_weights = damping.delivery_weights(chunk, self.dtype)  # v
            message_weights = np.add.reduceat(delivery_weights, chunk.starts[:-1]) / sizes  # u
            by_delivery *= delivery_weights
            sent = streaks.sums(roles.odds, scales * message_weights.astype(self.dtype))
            log_normalisers = log_normalisers * message_weights

        shape = len(chunk), len(self.got)
        deliveries = sparse.csr_array((by_delivery, chunk.recipients, chunk.starts), shape=shape)
        self.got += deliveries.T @ roles.odds
        self.sent_and_load += streaks.by_sender(sent, len(self.senders))
        counts = np.stack([np.ones_like(streaks.sizes), streaks.sizes]).astype(self.dtype)
        self.messages_and_deliveries += counts @ by_streak
        self.log_normalisers += float(log_normalisers @ chunk.weights.astype(float))

    def sums(self) -> Sums:
        """Two tables: [sent | offered] for the senders, and got for the recipients."""
        sent, load = np.hsplit(self.sent_and_load, 2)
        offered = self.variant.offered(sent, load, self.senders, self.B, self.role_totals)
        sending = np.hstack([sent, offered]).astype(self.dtype)
        totals = Totals(self.log_normalisers, offered.sum(axis=0), *self.messages_and_deliveries)
        return Sums([self.sender_ids, self.recipient_ids], [sending, self.got], totals.vector())


def role_sums(sums: Sums, dtype: DTypeLike = np.float64) -> RoleSums:
    """From some people's rows of ``Statistics.sums``. Nobody can receive their own messages."""
    sent, offered = np.hsplit(sums.tables[0], 2)
    got = sums.tables[1]
    chances = np.maximum(Totals.of(sums.totals).offered - offered, 0)
    return RoleSums(*(np.ascontiguousarray(table, dtype) for table in (sent, got, chances)))
