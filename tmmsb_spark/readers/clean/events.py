"""The one shape that every log takes: rows that are a message, or a part of one. No Spark.

People are positions in ``names``, and -1 is nobody. The columns are:

- ``id``, which joins rows, or null. ``key`` is shared by rows that may be one message: a hash of
  the id, or of the sender and the time of day where the log gives no id; else 0;
- ``entry``, the hash of one stay in a server's queue, and ``follows`` for a row that starts none;
- ``time``, in microseconds since 1970, or NaN;
- ``sender``, ``is_stand_in`` if it is only the envelope's, and ``recipients``;
- ``replaced``: addresses that the row shows to be lists or aliases;
- ``stage``: ``merging.DELIVERS``, or ``EXPANDS`` where it does not say what it expands, or 0;
- ``return_path``: 1 if the row shows one, -1 if it shows the null sender, else 0;
- ``drop``: a code of ``DROPS``, or 0. ``cause`` is not null for a row that is no part of a message;
- ``rewritten``, codes of ``REWRITINGS``; ``removed``, the recipients that filters took off;
- ``reply``, a code of ``replies.reply_codes``;
- ``label``, in a forum; ``rows``, how many rows of the log it stands for; and its ``PLACE``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tmmsb_spark.inference.block import Block
from tmmsb_spark.readers.clean.arrays import Pairs, coded, looked_up, texts_at
from tmmsb_spark.readers.records import Seen

Route = tuple[str, str]  # an address, and one that a server rewrote it to

_SLICE_ROWS = 50_000


@dataclass(frozen=True)
class Events:
    table: pa.Table
    names: pa.Array
    seen: frozenset[tuple[int, Seen]] = frozenset()  # each finding with its group of files
    routes: frozenset[Route] = frozenset()

    @classmethod
    def joined(cls, parts: Sequence["Events"]) -> "Events":
        if len(parts) == 1:
            return parts[0]
        codes, distinct = coded(pa.concat_arrays([part.names for part in parts]))
        own_codes = np.split(codes, np.cumsum([len(part.names) for part in parts])[:-1])
        tables = [p._recoded(own, distinct).table for p, own in zip(parts, own_codes, strict=True)]
        seen = frozenset(finding for part in parts for finding in part.seen)
        routes = frozenset[Route]().union(*(part.routes for part in parts))
        return cls(pa.concat_tables(tables).combine_chunks(), distinct, seen, routes)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.table[name].to_numpy()

    def column(self, name: str) -> pa.Array:
        values = self.table[name]
        return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()

    def pairs(self, name: str) -> Pairs:
        return Pairs.of(self.column(name))

    @property
    def sizes(self) -> np.ndarray:
        return pc.list_value_length(self.table["recipients"]).to_numpy()

    def block(self) -> Block:
        recipients = self.column("recipients").flatten().to_numpy()
        return Block.from_sizes(self["sender"], self.sizes, recipients)

    def changed(self, **columns: Any) -> "Events":
        table = self.table
        for name, values in columns.items():
            values = values.lists(len(self)) if isinstance(values, Pairs) else values
            at = table.schema.get_field_index(name)
            table = table.set_column(at, name, pa.array(values, table.schema.field(at).type))
        return replace(self, table=table)

    def take(self, rows: np.ndarray) -> "Events":
        return replace(self, table=self.table.take(rows))

    def where(self, is_wanted: np.ndarray) -> "Events":
        return self if is_wanted.all() else self.take(np.flatnonzero(is_wanted))

    def kept(self) -> "Events":
        return self.where(self["drop"] == 0)

    def slices(self) -> Iterator["Events"]:
        for start in range(0, len(self), _SLICE_ROWS):
            # Arrow would pickle a slice with all the rows around it.
            yield self.take(np.arange(start, min(start + _SLICE_ROWS, len(self))))

    def compact(self) -> "Events":
        """Without the names that no row uses."""
        is_used = np.zeros(len(self.names) + 1, bool)
        is_used[self["sender"]] = True
        for name in ("recipients", "replaced"):
            is_used[pc.list_flatten(self.table[name]).to_numpy()] = True
        is_used = is_used[:-1]
        if is_used.all():
            return self
        return self._recoded(is_used.cumsum() - 1, self.names.filter(is_used))

    def with_names_in_order(self) -> "Events":
        order = pc.sort_indices(self.names).to_numpy()
        return self._recoded(np.argsort(order), self.names.take(order))

    def renamed(self, names: pa.Array) -> "Events":
        """``names`` has each person's new name, or null to take them off."""
        events = self._recoded(*coded(names))
        return events.changed(recipients=others(events.pairs("recipients"), events["sender"]))

    def people(self) -> tuple[pa.Array, pa.Array]:
        """The senders and the lists of recipients, by name."""
        return spelled(self.names, self["sender"], self.column("recipients"))

    def _recoded(self, codes: np.ndarray, names: pa.Array) -> "Events":
        def recoded(name: str) -> Pairs:
            rows, people = self.pairs(name)
            return Pairs(rows, codes[people]).at(codes[people] >= 0)

        return replace(self, names=names).changed(
            sender=looked_up(codes, self["sender"]),
            recipients=recoded("recipients"),
            replaced=recoded("replaced"),
        )


def others(recipients: Pairs, senders: np.ndarray) -> Pairs:
    """``recipients`` without repeats, nobody or the sender."""
    is_other = (recipients.values >= 0) & (recipients.values != senders[recipients.rows])
    return (recipients if is_other.all() else recipients.at(is_other)).distinct()


def spelled(names: pa.Array, senders: np.ndarray, lists: pa.Array) -> tuple[pa.Array, pa.Array]:
    starts = pc.subtract(lists.offsets, lists.offsets[0])
    return texts_at(names, senders), pa.ListArray.from_arrays(starts, names.take(lists.flatten()))
