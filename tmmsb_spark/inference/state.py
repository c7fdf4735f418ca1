"""What a fit knows about the log, and what it carries from one iteration to the next."""

from dataclasses import dataclass

import numpy as np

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
