"""The public mail logs, cleaned and in time order, for the benchmarks that need no Spark."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

from tmmsb_spark.engine.vocabulary import with_marks
from tmmsb_spark.inference.automated import find_signs
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.staff import (
    among,
    defining_people,
    detect_home,
    ids_of,
    messages_among,
    organisations_of,
    without,
)
from tmmsb_spark.people.domains import at_home

_WEEK = 7 * 86_400


@dataclass(frozen=True)
class Mail:
    """Messages in time order. ``names[i]`` is the number or address of person i in the data set."""

    block: Block
    times: np.ndarray  # seconds since 1970
    names: np.ndarray

    @classmethod
    def read(cls, folder: Path) -> "Mail":
        """Drops senders among their own recipients, repeats, and messages left with nobody."""
        (file,) = folder.glob("messages.csv*")
        types = {"recipients": pa.string()}
        table = csv.read_csv(file, convert_options=csv.ConvertOptions(column_types=types))
        table = table.filter(pc.not_equal(table["recipients"], "")).sort_by("timestamp")
        lists = pc.split_pattern(table["recipients"], ";").combine_chunks()
        rows = pc.list_parent_indices(lists).to_numpy()
        columns = table["sender"].combine_chunks(), lists.flatten().cast(table["sender"].type)
        names = pa.concat_arrays(columns).unique().sort()
        senders, recipients = (pc.index_in(column, names).to_numpy() for column in columns)

        people = len(names)
        deliveries = np.sort((rows * people + recipients)[recipients != senders[rows]])
        rows, recipients = np.divmod(deliveries[np.diff(deliveries, prepend=-1) > 0], people)
        block = Block.from_sizes(senders, np.bincount(rows, minlength=len(table)), recipients)
        if "in_reply_to" in table.column_names:
            table = table.append_column("is_reply", pc.not_equal(table["in_reply_to"], ""))
        block = with_marks(block, table)
        times = table["timestamp"].cast(pa.int64()).to_numpy()
        return cls(block, times, np.array(names)).take(np.flatnonzero(block.sizes))

    def __len__(self) -> int:
        return len(self.block)

    @property
    def people(self) -> int:
        return len(self.names)

    @property
    def activity(self) -> np.ndarray:
        """Messages sent plus received, by person."""
        return self.block.sent(self.people) + self.block.received(self.people)

    @cached_property
    def internal(self) -> np.ndarray:
        """Who is staff, by the home that a job would detect."""
        people = pa.array(self.names).cast(pa.string())
        messages, _ = without(self.block.collapsed(), self.automated)
        return at_home(people, detect_home(messages, *organisations_of(people)))

    @cached_property
    def automated(self) -> np.ndarray:
        return find_signs(self.block, self.people) > 0

    @cached_property
    def staff_messages(self) -> np.ndarray:
        return messages_among(self.block, self.internal & ~self.automated)

    def defining(self, k: int | None = None) -> tuple["Mail", np.ndarray]:
        """The mail that a job would find the groups in, and the ids that its people have here."""
        rows = defining_people(self.staff_messages, partial(messages_among, self.block), k)
        block, kept = among(self.block, ids_of(rows, self.people))
        return Mail(block, self.times[kept], self.names[rows]), rows

    def other_weeks(self, sample: int) -> "Mail":
        """Without a twentieth of the weeks. Samples 0 to 19 each leave out others."""
        _, weeks = np.unique(self.times // _WEEK, return_inverse=True)
        parts = np.random.default_rng(0).permutation(weeks.max() + 1) % 20
        return self.take(np.flatnonzero(parts[weeks] != sample % 20))

    def backend(self) -> InMemory:
        return InMemory.of(self.block, self.people, self.times)

    def take(self, rows: np.ndarray) -> "Mail":
        """These messages, among the people who occur in them."""
        part = Mail(self.block.take(rows), self.times[rows], self.names)
        is_present = part.activity > 0
        ids = np.cumsum(is_present, dtype=np.int32) - 1
        senders, recipients = ids[part.block.senders], ids[part.block.recipients]
        block = replace(part.block, senders=senders, recipients=recipients)
        return Mail(block, part.times, self.names[is_present])

    def split(self, share: float) -> tuple["Mail", "Mail"]:
        """The earliest ``share`` of the messages, and the rest."""
        cut = int(share * len(self))
        return self.take(np.arange(cut)), self.take(np.arange(cut, len(self)))

    def rows_in(self, other: "Mail") -> np.ndarray:
        """Each person's id in ``other``, or ``other.people`` for one who is not there."""
        rows = pd.Index(other.names).get_indexer(self.names)
        return np.where(rows < 0, other.people, rows)

    def among(self, other: "Mail") -> Block:
        """The messages whose people all occur in ``other``, with the ids that they have there."""
        ids, block = self.rows_in(other), self.block
        block = Block.from_sizes(ids[block.senders], block.sizes, ids[block.recipients])
        strangers = np.bincount(block.rows[block.recipients == other.people], minlength=len(block))
        return block.take(np.flatnonzero((strangers == 0) & (block.senders < other.people)))

    def relabelled(self, ids: np.ndarray) -> "Mail":
        """Person i's mail becomes that of person ``ids[i]``, and is cleaned again."""
        senders, rows = ids[self.block.senders], self.block.rows.astype(np.int64)
        recipients = ids[self.block.recipients]
        deliveries = np.unique((rows * self.people + recipients)[recipients != senders[rows]])
        rows, recipients = np.divmod(deliveries, self.people)
        block = Block.from_sizes(senders, np.bincount(rows, minlength=len(self)), recipients)
        return replace(self, block=block).take(np.flatnonzero(block.sizes))


def label_shares(folder: Path, mail: Mail) -> np.ndarray:
    """People × labels: each person's shares, or zeros for someone without a label."""
    labels = pd.read_csv(folder / "labels.csv")
    weights = labels.assign(weight=labels.get("weight", 1.0))
    table = weights.pivot_table("weight", "person", "label", aggfunc="sum", fill_value=0)
    counts = table.reindex(mail.names, fill_value=0).to_numpy(float)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-12)
