"""The per-message kernel: the posterior of each message's role, the paper's φ of the sender."""

from dataclasses import dataclass

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.dirichlet import row_maxima, row_sums

_CHUNK_CELLS = 160_000  # scores stay in the processor's cache while they are normalised
_LOWEST_SCORE = -60.0  # anything lower would become a denormal, which is very slow


@dataclass(frozen=True)
class RoleTables:
    """People × roles. A message's log score is its sender's row plus its recipients' rows.

    Where there is a ``per_recipient`` table, the sender's row of it is added for each recipient.
    Each row's largest entry is taken out into ``*_offset``, so no score can overflow.
    """

    sender: np.ndarray
    recipient: np.ndarray
    sender_offset: np.ndarray
    recipient_offset: np.ndarray
    per_recipient: np.ndarray | None = None
    per_recipient_offset: np.ndarray | None = None

    @classmethod
    def of(
        cls, sender: np.ndarray, recipient: np.ndarray, per_recipient: np.ndarray | None = None
    ) -> "RoleTables":
        sender, sender_offset = _without_maxima(sender)
        recipient, recipient_offset = _without_maxima(recipient)
        by_size = () if per_recipient is None else _without_maxima(per_recipient)
        return cls(sender, recipient, sender_offset, recipient_offset, *by_size)

    def of_senders(self, block: Block) -> np.ndarray:
        """For each row, the part of its log score that its sender and size decide."""
        return _by_sender(block, self.sender, self.per_recipient)

    def offsets(self, block: Block) -> np.ndarray:
        """For each row, what ``weighted_roles`` leaves out of its log normaliser."""
        recipients = block.recipient_matrix(len(self.recipient), self.recipient.dtype)
        of_senders = _by_sender(block, self.sender_offset, self.per_recipient_offset)
        return of_senders + recipients @ self.recipient_offset


def _by_sender(block: Block, table: np.ndarray, per_recipient: np.ndarray | None) -> np.ndarray:
    """Each row's entry of ``table``, plus its size times its entry of ``per_recipient``."""
    if per_recipient is None:
        return table.take(block.senders, axis=0)
    senders, sizes, lengths = block.streaks()
    by_size = per_recipient.take(senders, axis=0).T * sizes.astype(table.dtype)
    return (table.take(senders, axis=0) + by_size.T).repeat(lengths, axis=0)


def _without_maxima(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    maxima = row_maxima(table)
    return table - maxima, maxima[:, 0]


def weighted_roles(tables: RoleTables, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Each row's role times its weight (rows × roles), and its log normaliser without offsets."""
    (people, k), dtype = tables.recipient.shape, tables.recipient.dtype
    roles, log_normalisers = np.empty((len(block), k), dtype), np.zeros(len(block))
    least_mass = np.exp(_LOWEST_SCORE) / np.finfo(dtype).eps
    for rows, chunk in block.chunks(_CHUNK_CELLS // k):
        scores = chunk.recipient_matrix(people, dtype) @ tables.recipient
        scores += tables.of_senders(chunk)
        role = np.maximum(scores, _LOWEST_SCORE, out=roles[rows])
        mass = row_sums(np.exp(role, out=role))[:, 0]
        # Finding each row's maximum is slow, so only the rows that need it are shifted.
        faint = np.flatnonzero(mass < least_mass)
        if len(faint):
            shift = scores[faint].max(axis=1)
            role[faint] = np.exp(np.maximum(scores[faint] - shift[:, None], _LOWEST_SCORE))
            mass[faint] = role[faint].sum(axis=1)
            log_normalisers[rows][faint] = shift
        log_normalisers[rows] += np.log(mass)
        role *= (chunk.weights / mass).astype(dtype, copy=False)[:, None]
    return roles, log_normalisers
