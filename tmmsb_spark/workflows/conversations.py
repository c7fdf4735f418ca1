"""A model's tables of who wrote to whom in whole messages, each shared among its recipients."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import sparse

from tmmsb_spark.engine.packed_log import PackedLog
from tmmsb_spark.engine.parts import Parts
from tmmsb_spark.inference.automated import journals
from tmmsb_spark.inference.block import NEW, UNMARKED, Block, PairBatch
from tmmsb_spark.storage.model_folder import StoredModel

# Each table with its column of counts, and the mark of the messages in it; None for all.
TABLES = {
    "conversations": ("messages", None),
    "openings": ("threads", NEW),
    "unmarked": ("messages", UNMARKED),
}


def tables_for(messages: int, new: int, replies: int) -> list[str]:
    """Those of a log that marks so many of its messages as new, and as replies."""
    if not new:
        return ["conversations"]
    return ["conversations", "openings"] + ["unmarked"] * (new + replies < messages)


def left_out_of(table: str, model: StoredModel) -> np.ndarray:
    """The ids of the automated addresses, which take no share.

    Openings are counted just as the log has them, but for a journal's copies of most mail.
    """
    is_journal = journals(model.sent, model.received)
    return np.flatnonzero(model.automated & (is_journal | (table != "openings")))


def shares_of(
    table: str, blocks: Iterable[Block], people: int, left_out: Sequence[int] | np.ndarray = ()
) -> PairBatch:
    """What these messages add to a table."""
    mark, total = TABLES[table][1], sparse.csr_array((people, people))
    for block in blocks:
        if mark is not None:
            block = block.marked(mark)
        if len(left_out):
            is_sender_kept = ~np.isin(block.senders, left_out).repeat(block.sizes)
            block = block.with_deliveries(is_sender_kept & ~np.isin(block.recipients, left_out))
        total += block.pair_sums(people, block.weights / np.maximum(block.sizes, 1))
    pairs = total.tocoo()
    return pairs.row, pairs.col, pairs.data


def as_table(table: str, shares: PairBatch) -> pa.Table:
    senders, recipients, counts = shares
    columns = senders.astype(np.int32), recipients.astype(np.int32), counts.astype(np.float64)
    return pa.table(list(columns), ["sender_index", "recipient_index", TABLES[table][0]])


def write_conversations(log: PackedLog, model: StoredModel) -> dict[str, int]:
    """Into the model's folder. Returns what model.json says of the log's marks."""
    vocabulary, to_batches = log.vocabulary, log.to_batches
    as_sent: Parts[Block] = log.stored.map(lambda own: (b.block for b in to_batches(own)))
    for table in tables_for(vocabulary.messages, vocabulary.new, vocabulary.replies):
        counts, mark = TABLES[table]
        blocks = log.blocks if mark is None else as_sent  # distinct messages have lost their marks
        rows = partial(_rows, table, log.people, left_out_of(table, model))
        columns = f"sender_index int, recipient_index int, {counts} double"
        blocks.unpacked(rows, columns).write(model.folder / table)
    return {"new": vocabulary.new, "replies": vocabulary.replies}


def _rows(
    table: str, people: int, left_out: np.ndarray, blocks: Iterator[Block]
) -> Iterator[pa.RecordBatch]:
    yield from as_table(table, shares_of(table, blocks, people, left_out)).to_batches(1 << 20)
