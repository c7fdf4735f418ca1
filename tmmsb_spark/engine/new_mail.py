"""Set apart the mail that came after a time, and check that the rest is as a model saw it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from tmmsb_spark.engine.encoding import Batch
from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.engine.sharing import shared
from tmmsb_spark.inference.block import Block, scrambled_ids

T = TypeVar("T")

_SUMMARY, _MESSAGES = range(2)


@dataclass(frozen=True)
class NewMail:
    """The messages stay in one task. Their ids are those of the whole log."""

    messages: Parts[Batch]
    sent: np.ndarray  # by person
    pairs: sparse.csr_array

    @cached_property
    def received(self) -> np.ndarray:
        return self.pairs.sum(axis=0)

    def run(self, work: Callable[[Batch], T]) -> T:
        with shared(self.messages.spark, work) as job:
            return self.messages.map(lambda own: map(job.value, own)).collect()[0]


def new_mail(
    log: PackedLog, after: float, sent: np.ndarray, received: np.ndarray
) -> NewMail | None:
    """None unless the rest of the log gives each person these counts.

    A message without a time belongs to the rest.
    """
    people, to_batches = log.people, log.to_batches
    expected = log.census.messages - int(sent.sum())

    def split(values: Iterator) -> Iterator[tuple[int, tuple[np.ndarray, Batch | None]]]:
        found = 0
        for batch in to_batches(values):
            later = batch.take(np.flatnonzero(batch.times > after))
            found += len(later.block)
            checksum = _checksum(batch.block) - _checksum(later.block)
            # More than expected fails the check anyway, and could fill the task.
            yield 0, (checksum, later if found <= expected else None)

    def join(pieces: Iterator[tuple[np.ndarray, Batch | None]]) -> Iterator[tuple[int, object]]:
        checksums, batches = zip(*pieces, strict=True)
        kept = [batch for batch in batches if batch is not None]
        if not kept:
            return
        block, times = Block.join([b.block for b in kept]), np.hstack([b.times for b in kept])
        yield _SUMMARY, (sum(checksums), block.sent(people), block.pair_counts(people))
        yield _MESSAGES, Batch(block, times)

    joined = log.resources.enter_context(log.stored.shuffle(split, 1).numbered(join).persisted())
    wanted = np.stack([sent, received]).astype(np.uint64) @ scrambled_ids(np.arange(people))
    for checksum, new_sent, pairs in joined.only(_SUMMARY).collect():
        if np.array_equal(checksum, wanted):
            return NewMail(joined.only(_MESSAGES), new_sent, pairs)
    return None


def _checksum(block: Block) -> np.ndarray:
    """Of the senders, and of the recipients, modulo 2⁶⁴."""
    return np.array([scrambled_ids(ids).sum() for ids in (block.senders, block.recipients)])
