"""How much two periods would differ by chance, judged by the slices of time within each."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

RISK = 0.01  # of any false finding of one kind
_SHUFFLES = 100


class Shares(NamedTuple):
    """One entry a row. By chance, ``after`` would be within ``margin`` of ``before``."""

    before: np.ndarray
    after: np.ndarray
    margin: np.ndarray

    @classmethod
    def of(cls, part: np.ndarray, whole: np.ndarray, is_after: np.ndarray, tests: int) -> "Shares":
        """Rows × slices, or one row for all. The risk is shared among the ``tests``.

        A t-test with slices as its units, since a week's messages are not independent. Its variance
        is the largest of three: pooled, each period's own, and that of independent messages.
        """
        part, whole, is_after = np.broadcast_arrays(part, whole, is_after)
        in_period = np.stack([~is_after, is_after])  # periods × rows × slices
        totals = np.maximum((whole * in_period).sum(axis=2), 1e-9)
        shares = (part * in_period).sum(axis=2) / totals
        squares = ((part - whole * shares[:, :, None]) ** 2 * in_period).sum(axis=2)
        slices = ((whole > 0) & in_period).sum(axis=2)
        freedom = np.maximum(slices.sum(axis=0) - 2, 1)

        pooled = squares.sum(axis=0) / totals.sum(axis=0) * (freedom + 2) / freedom
        overall = np.average(shares, axis=0, weights=totals)
        common = np.maximum(pooled, overall * (1 - overall)) * (1 / totals).sum(axis=0)
        separate = (squares / totals**2 * slices / np.maximum(slices - 1, 1)).sum(axis=0)
        errors = -stdtrit(freedom, RISK / 2 / max(tests, 1))
        margin = errors * np.sqrt(np.maximum(common, separate))
        return cls(shares[0], shares[1], np.where(slices.min(axis=0) >= 2, margin, 1))

    @property
    def differ(self) -> np.ndarray:
        return np.abs(self.after - self.before) > self.margin

    def usual_range(self, whole: np.ndarray | float) -> np.ndarray:
        """Rows × 2: the least and the most of a later ``whole`` that chance would give."""
        bounds = np.stack([self.before - self.margin, self.before + self.margin]).clip(0, 1)
        return (bounds * whole).T


def shuffled(is_after: np.ndarray, mail: np.ndarray) -> np.ndarray:
    """Shuffles × slices: ``is_after`` as if the slices had come in any order.

    Each period keeps about its amount of ``mail``, as more mail makes more people active.
    """
    rng = np.random.default_rng(0)
    orders = rng.permuted(np.tile(np.arange(len(mail)), (_SHUFFLES, 1)), axis=1)
    middles = mail[orders].cumsum(axis=1) - mail[orders] / 2
    is_late = middles > mail[~is_after].sum()
    is_late[:, 0], is_late[:, -1] = False, True
    return np.take_along_axis(is_late, np.argsort(orders, axis=1), axis=1)


def usual_range(by_chance: np.ndarray) -> np.ndarray:
    """Columns × 2: the bounds that shuffles × columns of whole numbers seldom leave."""
    errors = -stdtrit(len(by_chance) - 1, RISK / 2 / by_chance.shape[1])
    margin = errors * np.sqrt(by_chance.var(axis=0) + 0.25)  # no count is surer than to a half
    return by_chance.mean(axis=0)[:, None] + np.outer(margin, [-1, 1])
