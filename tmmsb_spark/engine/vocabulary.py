"""From addresses to dense integer ids, in one scan of the messages."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.inference.block import NEW, REPLY, UNMARKED, Block, Columns, narrowed

PEOPLE = pa.schema({"sender": pa.string(), "recipients": pa.list_(pa.string())})
BATCH_ADDRESSES = 2_000_000
_BATCHES_A_LOOKUP = 8


@dataclass(frozen=True)
class Batch(Columns):
    """Messages with the seconds since 1970 at which each was sent (NaN where unknown)."""

    block: Block
    times: np.ndarray


@dataclass(frozen=True)
class NamedBatch:
    """A batch whose ids point into its own ``names``, because everyone is not yet known."""

    batch: Batch
    names: pa.Array
    unusable: int = 0
    bad: int = 0

    @classmethod
    def of(cls, rows: pa.Table) -> "NamedBatch":
        """From ``sender``, ``recipients``, ``time`` and ``is_reply``. Null recipients are bad."""
        has_recipient = pc.greater(pc.list_value_length(rows["recipients"]), 0).fill_null(False)
        is_usable = pc.and_(pc.is_valid(rows["sender"]), has_recipient)
        usable = rows if pc.all(is_usable).as_py() else rows.filter(is_usable)
        block, names = named_block(usable["sender"], usable["recipients"])
        named = cls.narrow(with_marks(block, usable), usable["time"].to_numpy(), names)
        return replace(named, unusable=len(rows) - len(usable), bad=rows["recipients"].null_count)

    @classmethod
    def narrow(cls, block: Block, times: np.ndarray, names: pa.Array) -> "NamedBatch":
        """A batch's own ids mostly fit in two bytes, and a fit reads it several times."""
        senders, recipients = narrowed(block.senders), narrowed(block.recipients)
        block = replace(block, senders=senders, recipients=recipients)
        return cls(Batch(block, times), names)

    def renumbered(self, ids: np.ndarray) -> Batch:
        """``ids`` has the new id of each of ``names``."""
        return Batch(self.batch.block.renumbered(ids), self.batch.times)


@dataclass(frozen=True)
class Vocabulary:
    """Who is in a log, in an order that no partitioning affects, and how much was sent."""

    people: pa.Array
    messages: int = 0
    recipients: int = 0
    unusable: int = 0  # rows without a sender or a recipient
    sizes: Counter[int] = field(default_factory=Counter)  # messages by their number of recipients
    first_time: float = np.nan
    last_time: float = np.nan
    bad: int = 0  # those of the unusable rows that are damaged
    new: int = 0  # messages that the log marks so
    replies: int = 0

    @property
    def marked(self) -> int:
        return self.new + self.replies

    @classmethod
    def of(cls, named: NamedBatch) -> "Vocabulary":
        block, times = named.batch.block, named.batch.times
        sizes, counts = np.unique(block.sizes, return_counts=True)
        return cls(
            named.names,
            len(block),
            len(block.recipients),
            named.unusable,
            Counter(dict(zip(sizes.tolist(), counts.tolist(), strict=True))),
            float(np.fmin.reduce(times, initial=np.nan)),
            float(np.fmax.reduce(times, initial=np.nan)),
            named.bad,
            int(np.sum(block.all_marks == NEW)),
            int(np.sum(block.all_marks == REPLY)),
        )

    @classmethod
    def merge(cls, parts: Iterable["Vocabulary"]) -> "Vocabulary":
        total, names = cls(pa.array([], pa.string())), []
        for part in parts:
            names.append(part.people)
            if sum(map(len, names)) > 4 * len(names[0]) + BATCH_ADDRESSES:
                names = [pc.unique(pa.chunked_array(names))]
            total = cls(
                total.people,
                total.messages + part.messages,
                total.recipients + part.recipients,
                total.unusable + part.unusable,
                total.sizes + part.sizes,
                float(np.fmin(total.first_time, part.first_time)),
                float(np.fmax(total.last_time, part.last_time)),
                total.bad + part.bad,
                total.new + part.new,
                total.replies + part.replies,
            )
        return replace(total, people=pc.unique(pa.chunked_array(names, pa.string())))


def person_ids(names: pa.Array | pa.ChunkedArray, people: pa.Array) -> np.ndarray:
    """Each name's position in ``people``, or ``len(people)`` for one that is null or not there."""
    positions = pc.index_in(names.cast(people.type), value_set=people)
    return positions.fill_null(len(people)).to_numpy().astype(np.int32, copy=False)


def with_ids(batches: Iterable[NamedBatch], people: pa.Array) -> Iterator[Batch]:
    """With ids that point into ``people``; anyone else gets the id ``len(people)``.

    A look-up first hashes all of ``people``, so several batches share one.
    """
    batches = iter(batches)
    while some := list(islice(batches, _BATCHES_A_LOOKUP)):
        ids = person_ids(pa.chunked_array([batch.names for batch in some]), people)
        ends = np.cumsum([len(batch.names) for batch in some])
        yield from map(NamedBatch.renumbered, some, np.split(ids, ends[:-1]))


def named_block(senders: pa.ChunkedArray, recipients: pa.ChunkedArray) -> tuple[Block, pa.Array]:
    """Every row as a Block, and the names that its ids point into."""
    chunks = [*senders.chunks, *(chunk.flatten() for chunk in recipients.chunks)]
    addresses = pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string())
    coded = addresses.dictionary_encode().combine_chunks()
    sizes = pc.list_value_length(recipients).fill_null(0).to_numpy()
    sender_ids, recipient_ids = np.split(coded.indices.to_numpy(), [len(sizes)])
    return Block.from_sizes(sender_ids, sizes, recipient_ids), coded.dictionary


def with_marks(block: Block, rows: pa.Table) -> Block:
    """With what the column ``is_reply`` says of its rows, if that is there and says anything."""
    if "is_reply" not in rows.column_names or rows["is_reply"].null_count == len(rows):
        return block
    return replace(block, marks=rows["is_reply"].cast(pa.int8()).fill_null(UNMARKED).to_numpy())


def gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's small batches, joined so that a table of names is built seldom."""
    return in_tables(batches, lambda b: len(b) + len(b["recipients"].values), BATCH_ADDRESSES)


def in_tables(
    batches: Iterable[pa.RecordBatch], size_of: Callable[[pa.RecordBatch], int], enough: int
) -> Iterator[pa.Table]:
    """Each table ends with the batch that brings its size to ``enough``."""
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in filter(len, batches):
        if held and (size >= enough or batch.schema != held[0].schema):
            yield pa.Table.from_batches(held)
            held, size = [], 0
        held.append(batch)
        size += size_of(batch)
    if held:
        yield pa.Table.from_batches(held)
