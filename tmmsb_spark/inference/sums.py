"""What tasks hand on: the E-step's sufficient statistics, and the M-step's result for people."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


@dataclass
class Sums:
    """Some tables by person, and a vector of totals, from a part of the log.

    A table has rows only for the people whom that part touches: row i of ``tables[t]`` belongs to
    the person ``ids[t][i]``. The ids ascend.
    """

    ids: list[np.ndarray]
    tables: list[np.ndarray]
    totals: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, table: np.ndarray, totals: ArrayLike = ()) -> "Sums":
        """From a row for every person, leaving out the rows of zeros."""
        ids = np.flatnonzero(table.any(axis=1)).astype(np.int32)
        return cls(
            [ids], [table if len(ids) == len(table) else table[ids]], np.array(totals, float)
        )

    def within(self, people: slice) -> "Sums":
        rows = [slice(*ids.searchsorted([people.start, people.stop])) for ids in self.ids]
        return self._at(rows)

    def of_chosen(self, is_chosen: np.ndarray) -> "Sums":
        rows = [np.flatnonzero(is_chosen[ids]) for ids in self.ids]
        return self._at(rows)

    def _at(self, rows: Sequence[slice | np.ndarray]) -> "Sums":
        ids = [ids[own] for ids, own in zip(self.ids, rows, strict=True)]
        tables = [table[own] for table, own in zip(self.tables, rows, strict=True)]
        return Sums(ids, tables, self.totals)

    def dense(self, people: slice, dtype: DTypeLike = np.float64) -> "Sums":
        """With a row for everyone in this range, so that other parts can be added."""
        ids = np.arange(people.start, people.stop, dtype=np.int32)
        zeros = [np.zeros((len(ids), table.shape[1]), dtype) for table in self.tables]
        dense = Sums([ids] * len(zeros), zeros, np.zeros_like(self.totals))
        dense.add(self)
        return dense

    def add(self, part: "Sums") -> None:
        """In place, to sums that are ``dense``."""
        for table, ids, values in zip(self.tables, part.ids, part.tables, strict=True):
            if len(ids) == len(table):
                table += values
            else:
                table[ids - self.ids[0][0]] += values
        self.totals += part.totals


@dataclass(frozen=True)
class Update:
    """The result of the per-person step for a range of people."""

    tables: dict[str, np.ndarray]  # new values, a row a person
    sums: dict[str, Any]  # to be added up over all ranges
    totals: np.ndarray  # the E-step's, which are the same for every range

    @classmethod
    def join(cls, parts: Sequence["Update"]) -> "Update":
        parts = [part for part in parts if part.tables] or parts[:1]  # a step may skip people
        first = parts[0]
        tables = {name: np.concatenate([p.tables[name] for p in parts]) for name in first.tables}
        sums = {name: np.sum([p.sums[name] for p in parts], axis=0) for name in first.sums}
        return cls(tables, sums, first.totals)
