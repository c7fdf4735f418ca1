"""What a fit knows about the log, and what it hands on between steps and between iterations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.replies import ALLOWANCE, Damping

# A log's non-zeros are its senders plus its recipients. Above ``LARGE_LOG`` of them on its distinct
# messages, a fit has single precision, no Leiden, only the tightest k-means, a shorter SVD and a
# looser stopping rule: the careful initialisation would cost more than all the iterations.
LARGE_LOG = 250_000
ONE_TASK, ONE_TASK_MEMBERSHIPS = 3_000_000, 500_000  # non-zeros; people × groups


def fits_one_task(non_zeros: float, memberships: int = 0) -> bool:
    """Up to these sizes, work in one task is quicker than the Spark jobs that would spread it."""
    return non_zeros <= ONE_TASK and memberships <= ONE_TASK_MEMBERSHIPS


@dataclass(frozen=True)
class Activity:
    """Messages sent and received by each person, and the size of the log without its repeats."""

    sent: np.ndarray
    received: np.ndarray
    distinct: int  # messages that differ in their sender or recipients
    non_zeros: int  # the senders and recipients of those
    replies: int | None = None  # messages that stand for an earlier one; None without times

    @classmethod
    def of(cls, block: Block, people: int, has_times: bool = False) -> "Activity":
        non_zeros = len(block) + len(block.recipients)
        replies = int(block.weights.sum() - block.threads.sum()) if has_times else None
        return cls(block.sent(people), block.received(people), len(block), non_zeros, replies)

    @property
    def people(self) -> int:
        return len(self.sent)

    @property
    def messages(self) -> int:
        return int(self.sent.sum())

    @property
    def burstiness(self) -> float:
        """The share of replies. Without times, the share of repeated messages stands in for it."""
        messages = max(self.messages, 1)
        if self.replies is not None:
            return self.replies / messages
        repeated = (self.messages - self.distinct) / messages
        return repeated if repeated > ALLOWANCE else 0.0

    @property
    def is_large(self) -> bool:
        return self.non_zeros > LARGE_LOG

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if self.is_large else np.float64


@dataclass(frozen=True)
class People:
    """The per-person part of the state, for everyone or for some. One row a person."""

    membership: np.ndarray  # π, people × groups
    leave_one_out: np.ndarray  # w, people × groups: π without the draw that is being judged
    popularity: np.ndarray  # θ
    prior: np.ndarray  # Dirichlet parameters: one column (α), or one a group

    def __len__(self) -> int:
        return len(self.membership)

    def __getitem__(self, rows: slice | np.ndarray) -> "People":
        return People(*(table[rows] for table in vars(self).values()))

    def astype(self, dtype: type[np.floating] | np.dtype) -> "People":
        return People(*(table.astype(dtype, copy=False) for table in vars(self).values()))


@dataclass(frozen=True)
class State:
    people: People
    B: np.ndarray  # roles × groups
    burstiness: float = 0.0  # see ``Activity.burstiness``; 0 where the mail is taken as it is
    learns_alpha: bool = False  # whether each iteration estimates α, the one column of the prior
    damps_broadcasts: bool = False
    # Both are known from the iteration that produced this state.
    penalty: float = 0.0  # the people's part of the objective
    movement: float = 1.0  # the mean share of a membership that changed group

    @property
    def k(self) -> int:
        return len(self.B)

    @property
    def damping(self) -> Damping:
        return Damping.of(self.burstiness, self.damps_broadcasts)

    def alpha(self, given: float) -> float:
        """The α in use: the one that was learnt, or else the one that the fit was given."""
        return round(float(self.people.prior[0, 0]), 6) if self.learns_alpha else given


@dataclass(frozen=True)
class Restart:
    """One initialisation on its way to convergence, with the objective of each iteration."""

    state: State
    history: tuple[float, ...] = ()
    converged: bool = False

    @property
    def objective(self) -> float:
        return self.history[-1]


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
