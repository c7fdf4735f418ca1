"""Random parts of a log that depend on neither its order nor its partitions."""

from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference.block import Block, as_uniform, scramble
from tmmsb_spark.inference.em import Backend


@dataclass(frozen=True)
class Draw:
    """Takes each message, independently of its copies, if its lot falls below ``share``.

    In a turned log it takes whole threads, or the part that is left would hold copies of them.
    """

    share: float
    seed: int
    senders: np.ndarray | None = None  # if given, only their messages take part

    def lots(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each message that takes part: its row, and a uniform number."""
        copies = block.threads.astype(np.int64)
        if self.senders is not None:
            copies = copies * np.isin(block.senders, self.senders)
        rows = np.repeat(np.arange(len(block)), copies)
        number = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
        salt = scramble(np.array([(self.seed + 1) % 2**63]))
        bits = scramble(scramble(block.hashes() + salt)[rows] + number.astype(np.uint64))
        return rows, as_uniform(bits)

    def taken(self, block: Block) -> Block:
        taken = self._counts(block)
        return _with_threads(block, taken, _messages_of(block, taken))

    def left(self, block: Block) -> Block:
        taken = self._counts(block)
        weights = block.weights.astype(np.int64) - _messages_of(block, taken)
        return _with_threads(block, block.threads.astype(np.int64) - taken, weights)

    def _counts(self, block: Block) -> np.ndarray:
        rows, lots = self.lots(block)
        return np.bincount(rows[lots < self.share], minlength=len(block))


def split_at_random(messages: Backend, test_share: float, seed: int) -> tuple[Backend, Backend]:
    draw = Draw(test_share, seed)
    return messages.part(draw.left), messages.part(draw.taken)


def split_active_senders(
    messages: Backend, count: int, senders: int, seed: int
) -> tuple[Backend, Backend]:
    """The paper's split: the test set is ``count`` messages of the most active ``senders``."""
    sent = messages.activity.sent
    most_active = np.argsort(-sent, kind="stable")[:senders]
    if sent[most_active].sum() <= count:
        raise InputError(
            f"the {senders:,} most active senders wrote only {sent[most_active].sum():,} messages, "
            f"too few to hold out {count:,}. Lower --test-messages, or raise --test-senders."
        )
    draw = Draw(0, seed, most_active)
    lowest = messages.gather(lambda block, draw: np.sort(draw.lots(block)[1])[: count + 1], draw)
    draw = replace(draw, share=np.sort(np.concatenate(lowest))[count])
    return messages.part(draw.left), messages.part(draw.taken)


def wholly_among(messages: Backend, is_kept: np.ndarray) -> Backend:
    """The messages whose people are all kept, with those people numbered from 0."""
    if is_kept.all():
        return messages
    kept = np.packbits(is_kept)  # small enough to travel in a closure

    def select(block: Block) -> Block:
        known = np.unpackbits(kept).astype(bool)
        strangers = np.bincount(block.rows[~known[block.recipients]], minlength=len(block))
        block = block.take(np.flatnonzero(known[block.senders] & (strangers == 0)))
        return block.renumbered(np.cumsum(known, dtype=np.int32) - 1)

    return messages.part(select, is_kept)


def _messages_of(block: Block, threads: np.ndarray) -> np.ndarray:
    """A row does not know the length of each of its threads, so they are taken to be equal."""
    return block.weights.astype(np.int64) * threads // block.threads


def _with_threads(block: Block, threads: np.ndarray, weights: np.ndarray) -> Block:
    openings = None if block.openings is None else threads
    return replace(block, weights=weights, openings=openings).take(np.flatnonzero(threads))
