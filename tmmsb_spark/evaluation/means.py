"""Means with standard errors, from sums that add up over partitions."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import Backend

T = TypeVar("T")

_SHARED_JOB_MEMBERSHIPS = 10_000_000  # above this, models go to the executors one at a time


def moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The count, the sum and the sum of squares."""
    weights = weights.astype(np.float64)
    return np.array([weights.sum(), weights @ values, weights @ values**2])


def mean(sums: np.ndarray) -> float | None:
    return float(sums[1] / sums[0]) if sums[0] else None


def standard_error(sums: np.ndarray) -> float | None:
    count, total, squares = sums
    if count < 2:
        return None
    return float(np.sqrt(max(squares - total**2 / count, 0) / (count - 1) / count))


def sum_each(
    messages: Backend, work: Callable[[Block, T], np.ndarray], items: Sequence[T], groups: int
) -> list[np.ndarray]:
    """For each item, ``work`` summed over the messages. The items hold ``groups`` in all."""
    is_small = groups * messages.activity.people <= _SHARED_JOB_MEMBERSHIPS
    totals: list[np.ndarray] = []
    for batch in [items] if is_small else [[item] for item in items]:
        parts = messages.gather(lambda block, some: [work(block, one) for one in some], batch)
        totals += [np.sum(pieces, axis=0) for pieces in zip(*parts, strict=True)]
    return totals
