"""A log prepared once for any number of fits: ids, collapsed blocks and pair counts, persisted."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from scipy import sparse

from tmmsb_spark.engine.broadcast import Broadcast, broadcast, parallelism
from tmmsb_spark.engine.partitioning import (
    Partitioner,
    ToBatches,
    collapsed_blocks,
    has_replies,
    replies_collapsed,
)
from tmmsb_spark.engine.parts import PARTITION_BYTES, Parts, Rows
from tmmsb_spark.engine.reduction import people_ranges, sum_by_person
from tmmsb_spark.engine.vocabulary import Batch, NamedBatch, Vocabulary, gathered, with_ids
from tmmsb_spark.errors import InputError
from tmmsb_spark.inference import staff
from tmmsb_spark.inference.block import Block, added_up, joined, narrowed
from tmmsb_spark.inference.state import Activity, Sums

T = TypeVar("T")

logger = logging.getLogger(__name__)

_LEAST_PARTITION = 100_000  # messages; below this a task costs more than its work
_BLOCK_MESSAGES = 500_000  # larger blocks are slower to sort, and to hand to Python


@dataclass(frozen=True)
class BlockCounts:
    """What one look at every block tells."""

    activity: Activity
    split_senders: np.ndarray  # those whose messages lie in several blocks
    checksum: int  # of the messages, whatever their order


@dataclass
class PackedLog:
    """The messages are ``stored.map(to_batches)``: their ids point into ``vocabulary.people``.

    What is derived from them is computed on first use, and lasts until ``resources`` closes.
    """

    stored: Parts
    to_batches: ToBatches
    vocabulary: Vocabulary
    resources: ExitStack
    fixed_partitions: int | None = None
    remembered: dict[str, Any] = field(default_factory=dict)  # by every model of this log

    @cached_property
    def cores(self) -> int:
        return parallelism(self.spark)

    @property
    def spark(self) -> SparkSession:
        return self.stored.spark

    @property
    def people(self) -> int:
        return len(self.vocabulary.people)

    @property
    def partitions(self) -> int:
        useful = min(self.cores, ceil(self.vocabulary.messages / _LEAST_PARTITION))
        size = 8 * (self.vocabulary.messages + self.vocabulary.recipients)
        return self.fixed_partitions or max(useful, ceil(size / PARTITION_BYTES))

    @property
    def has_times(self) -> bool:
        return self.vocabulary.first_time < self.vocabulary.last_time

    def ranges(self, bytes_per_person: int) -> list[slice]:
        return people_ranges(self.people, self.partitions, bytes_per_person)

    def mapped(self, change: Callable[[Batch], Batch], people: pa.Array) -> "PackedLog":
        """What ``change`` leaves of each batch, among ``people``, without a new scan.

        The vocabulary keeps the totals of the whole log; ``activity`` counts the messages left.
        """
        to_batches, vocabulary = self.to_batches, replace(self.vocabulary, people=people)
        return replace(
            self, to_batches=lambda own: map(change, to_batches(own)), vocabulary=vocabulary
        )

    def among(self, rows: np.ndarray) -> "PackedLog":
        """The mail among these people, who are numbered in this order."""
        ids = self.resources.enter_context(broadcast(self.spark, staff.ids_of(rows, self.people)))

        def renumbered(batch: Batch) -> Batch:
            block, kept = staff.among(batch.block, ids.value)
            return Batch(block, batch.times[kept])

        return self._part(renumbered, rows)

    def touching(self, is_chosen: np.ndarray) -> "PackedLog":
        """The messages that any of these people is on, or all if that is none."""
        if not (self.activity.sent + self.activity.received)[is_chosen].any():
            return replace(self)
        chosen = self.resources.enter_context(broadcast(self.spark, is_chosen))

        def theirs(batch: Batch) -> Batch:
            return batch.take(np.flatnonzero(batch.block.touches(chosen.value)))

        return self._part(theirs, np.arange(self.people))

    def _part(self, change: Callable[[Batch], Batch], rows: np.ndarray) -> "PackedLog":
        log = self.mapped(change, self.vocabulary.people.take(rows))
        if "_load" in vars(self):  # it bounds the part's own, which would cost a scan
            log._load = self._load[rows]
        return log

    @cached_property
    def has_replies(self) -> bool:
        messages = self.vocabulary.messages
        may_have_replies = self.has_times and self.vocabulary.new < messages
        return may_have_replies and has_replies(self.stored, self.to_batches, self._span, messages)

    @cached_property
    def replies_collapsed(self) -> "PackedLog":
        """The log in which replies stand for their thread's opening: this one, if it has none."""
        if not self.has_replies:
            return self
        openings = replies_collapsed(
            self._source, self.to_batches, self._span, self.partitions, self._blocks_each
        )
        return self.of_blocks(self._partitioned(openings, _untimed), self.vocabulary)

    def of_blocks(self, blocks: Parts[Block], vocabulary: Vocabulary) -> "PackedLog":
        """Other messages, distinct and partitioned already, whose replies stay as they are."""
        stored = self.persisted(blocks)
        log = replace(self, stored=stored, to_batches=_untimed, vocabulary=vocabulary)
        log.has_replies, log.blocks = False, stored
        return log

    @cached_property
    def blocks(self) -> Parts[Block]:
        """Distinct messages with weights, partitioned by sender."""
        return self.persisted(self._partitioned(self._source, self.to_batches))

    @cached_property
    def blocks_with_repeats(self) -> Parts[Block]:
        """``blocks``, where each delivery has the count of its pair in the whole log."""
        pair_counts = self._whole_pair_counts
        return self.persisted(
            self.blocks.map(lambda own: (block.with_repeats(pair_counts(block)) for block in own))
        )

    @cached_property
    def pairs(self) -> Parts[sparse.csr_array]:
        """Sparse pair counts, people × people. Each sender's row is whole in one part."""
        return self._pair_parts(self._split_pairs, damps_broadcasts=False)

    @cached_property
    def damped_pairs(self) -> Parts[sparse.csr_array]:
        """``pairs``, with broadcasts weighing less."""
        return self._pair_parts(self._count_split(True), damps_broadcasts=True)

    def _pair_parts(
        self, of_split: Broadcast[sparse.csr_array], damps_broadcasts: bool
    ) -> Parts[sparse.csr_array]:
        people, split = self.people, self.counts.split_senders

        def count(blocks: Iterator[Block]) -> Iterator[sparse.csr_array]:
            for whole in joined(_without_senders(block, split) for block in blocks):
                counts = whole.pair_counts(people, damps_broadcasts)
                if damps_broadcasts:
                    counts = counts.astype(np.float32)
                else:
                    counts.data = narrowed(counts.data)
                if counts.nnz:
                    yield counts

        parts = self.blocks.map(count)
        if len(split):
            one_row = Parts.range(self.spark, 1, 1)
            parts = parts.union(one_row.map(lambda row: (of_split.value for _ in row)))
        return self.persisted(parts)

    @property
    def activity(self) -> Activity:
        return self.counts.activity

    @cached_property
    def counts(self) -> BlockCounts:
        people = self.people

        def count(block: Block) -> Sums:
            sent = block.sent(people)
            by_person = np.column_stack([sent, block.received(people), sent > 0])
            # In pieces of 16 bits, which add up exactly as floats.
            checksum = int(block.hashes() @ block.weights.astype(np.uint64))
            pieces = [(checksum >> shift) & 0xFFFF for shift in range(0, 64, 16)]
            replies = block.weights.sum() - block.threads.sum()
            totals = [len(block), len(block) + len(block.recipients), replies, *pieces]
            return Sums.of(by_person, totals)

        sums = sum_by_person(self.blocks, self.ranges(24), count, np.int64)
        sent, received, blocks = np.ascontiguousarray(sums.tables[0].T)
        distinct, non_zeros, replies, *pieces = map(int, sums.totals)
        checksum = sum(piece << 16 * i for i, piece in enumerate(pieces)) % 2**64
        activity = Activity(
            sent, received, distinct, non_zeros, replies if self.has_times else None
        )
        return BlockCounts(activity, np.flatnonzero(blocks > 1), checksum)

    @property
    def _span(self) -> float:
        return self.vocabulary.last_time - self.vocabulary.first_time

    @property
    def _source(self) -> Parts:
        return self.stored.in_one_task() if self.partitions == 1 else self.stored

    @property
    def _blocks_each(self) -> int:
        """In a partition."""
        return ceil(self.vocabulary.messages / _BLOCK_MESSAGES / self.partitions)

    @cached_property
    def _partitioner(self) -> Partitioner:
        """It serves after collapsing replies too, as the rows left are some of these messages."""
        blocks = self.partitions * self._blocks_each
        return Partitioner.into_one() if blocks == 1 else Partitioner.of(self._load, blocks)

    def _partitioned(self, source: Parts, to_batches: ToBatches) -> Parts[Block]:
        partitioner, each = self._partitioner, self._blocks_each

        def pieces(values: Iterator) -> Iterator[tuple[int, tuple[int, Block]]]:
            for batch in to_batches(values):
                for number, piece in partitioner.pieces(batch.block):
                    yield number // each, (number, piece)

        return source.shuffle(pieces, self.partitions).map(collapsed_blocks)

    @cached_property
    def _load(self) -> np.ndarray:
        """By person, the senders plus recipients of the messages that they sent."""
        people, to_batches = self.people, self.to_batches

        def count(values: Iterator) -> Iterator[Sums]:
            load = np.zeros(people)
            for batch in to_batches(values):
                load += np.bincount(batch.block.senders, batch.block.sizes + 1, people)
            yield Sums.of(load[:, None])

        sums = sum_by_person(self.stored.map(count), self.ranges(8), lambda s: s, float)
        return sums.tables[0][:, 0]

    @cached_property
    def _split_pairs(self) -> Broadcast[sparse.csr_array]:
        return self._count_split(damps_broadcasts=False)

    def _count_split(self, damps_broadcasts: bool) -> Broadcast[sparse.csr_array]:
        """The pair counts of the split senders, who are a few for each block at most."""
        people, split = self.people, self.counts.split_senders
        add = partial(added_up, people=people)

        def count(blocks: Iterator[Block]) -> sparse.csr_array:
            own = (block.take(np.flatnonzero(np.isin(block.senders, split))) for block in blocks)
            return add(block.pair_counts(people, damps_broadcasts) for block in own)

        counts = self.blocks.reduce(count, add) if len(split) else add(iter([]))
        return self.resources.enter_context(broadcast(self.spark, counts))

    @property
    def _whole_pair_counts(self) -> Callable[[Block], sparse.csr_array]:
        """For the executors: the whole log's pair counts for the senders of a block."""
        people, split, of_split = self.people, self.counts.split_senders, self._split_pairs
        return lambda block: _without_senders(block, split).pair_counts(people) + of_split.value

    def persisted(self, parts: Parts[T]) -> Parts[T]:
        """For as long as this log lasts."""
        return self.resources.enter_context(parts.persisted())


@contextmanager
def pack(messages: Rows, partitions: int | None = None, **settings: Any) -> Iterator[PackedLog]:
    """Scan cleaned messages once. The settings are those of ``pack_named``."""
    logger.info("Reading the messages")
    with (
        named_parts(messages).persisted() as named,
        pack_named(named, partitions, **settings) as log,
    ):
        yield log


@contextmanager
def pack_named(
    named: Parts[NamedBatch],
    partitions: int | None = None,
    known: pa.Array | None = None,
    remembered: dict[str, Any] | None = None,
) -> Iterator[PackedLog]:
    """People are numbered in the order of their names, after any who are ``known`` already."""
    with ExitStack() as resources:
        vocabulary = named.reduce(
            lambda batches: Vocabulary.merge(map(Vocabulary.of, batches)), _sorted_vocabulary
        )
        if not vocabulary.messages:
            raise InputError(
                "no message has both a sender and another person as recipient. "
                "Check the sender and recipients columns."
            )
        logger.info(
            f"Read {vocabulary.messages:,} messages among {len(vocabulary.people):,} people"
        )
        if vocabulary.unusable:
            logger.warning(
                f"skipped {vocabulary.unusable:,} rows without a sender or another recipient."
            )
        if known is not None:
            vocabulary = replace(
                vocabulary, people=pa.concat_arrays([known, vocabulary.people]).unique()
            )
        people = resources.enter_context(broadcast(named.spark, vocabulary.people))

        def to_batches(batches: Iterator[NamedBatch]) -> Iterator[Batch]:
            return with_ids(batches, people.value)

        yield PackedLog(named, to_batches, vocabulary, resources, partitions, remembered or {})


def named_parts(messages: Rows) -> Parts[NamedBatch]:
    """From cleaned messages. As Parts, they have the columns of ``in_seconds``."""
    rows = messages if isinstance(messages, Parts) else in_seconds(messages.drop("message_id"))
    return Parts.of(rows, lambda batches: map(NamedBatch.of, gathered(batches)))


def in_seconds(messages: DataFrame) -> DataFrame:
    """``sender``, ``recipients`` and ``time``, with ``message_id`` and ``is_reply`` if given."""
    time = F.col("timestamp") if "timestamp" in messages.columns else F.lit(None)
    seconds = time.cast("timestamp").cast("double").alias("time")
    optional = [name for name in ("message_id", "is_reply") if name in messages.columns]
    return messages.select(*optional, "sender", "recipients", seconds)


def _untimed(blocks: Iterator[Block]) -> Iterator[Batch]:
    return (Batch(block, np.full(len(block), np.nan)) for block in blocks)


def _sorted_vocabulary(parts: Iterator[Vocabulary]) -> Vocabulary:
    vocabulary = Vocabulary.merge(parts)
    return replace(vocabulary, people=vocabulary.people.sort())


def _without_senders(block: Block, senders: np.ndarray) -> Block:
    return block.take(np.flatnonzero(~np.isin(block.senders, senders))) if len(senders) else block
