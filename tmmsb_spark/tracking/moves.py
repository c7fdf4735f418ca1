"""Decide who has changed group, from counts of each person's mail by group.

A move needs one group ahead in the earlier mail, another ahead in the mail since, and a shift
between the two that chance does not explain. MoveCounts adds up over windows, so a quiet person's
move is found late, not guessed early.
"""

from typing import NamedTuple

import numpy as np

CLEAR_LEAD, CLEAR_SHIFT = 1.5, 4.5  # standard errors; everyone is tested in every window
FIRST_DISPERSION = 2.0
_DISPERSION_MEMORY = 20  # the earlier estimate counts as this many people
_MEDIAN_CHI_SQUARE = 0.455


class MoveCounts(NamedTuple):
    """One row a person. Counts are messages sent and received, shared out over the groups."""

    settled: np.ndarray  # the counts behind the person's group
    recent: np.ndarray  # the counts since another group took the lead, if one has
    since: np.ndarray  # the window in which it did

    @classmethod
    def none(cls, people: int, k: int) -> "MoveCounts":
        return cls(np.zeros((people, k)), np.zeros((people, k)), np.zeros(people, np.int32))


class Moves(NamedTuple):
    """One entry for each person who moved."""

    rows: np.ndarray
    from_group: np.ndarray
    to_group: np.ndarray
    since: np.ndarray
    z_score: np.ndarray  # of the shift


def weigh(
    earlier: MoveCounts, counts: np.ndarray, window: int, dispersion: float
) -> tuple[MoveCounts, Moves]:
    """Add one window's counts, which must owe nothing to a person's own past."""
    settled, recent = earlier.settled, earlier.recent + counts
    since = np.where(earlier.recent.any(axis=1), earlier.since, np.int32(window))
    old, new = settled.argmax(axis=1), recent.argmax(axis=1)
    everyone, error = np.arange(len(counts)), np.sqrt(dispersion)
    before, after = settled[everyone, [old, new]], recent[everyone, [old, new]]
    was_clear, is_clear = _lead(before) >= CLEAR_LEAD * error, -_lead(after) >= CLEAR_LEAD * error
    shift = _shift(before, after) / error
    moved = was_clear & is_clear & (shift >= CLEAR_SHIFT)
    waiting = (was_clear & ~moved)[:, None]
    settled = np.where(moved[:, None], recent, settled + recent * ~waiting)
    rows = np.flatnonzero(moved)
    moves = Moves(rows, old[rows], new[rows], since[rows], shift[rows])
    return MoveCounts(settled, recent * waiting, since), moves


def next_dispersion(dispersion: float, settled: np.ndarray, counts: np.ndarray) -> float:
    """How many times more the counts vary than independent draws would.

    Mail comes in threads, and a received message fits several groups. Both show in how the share
    of the main group wanders among those who keep it.
    """
    rows, group = np.arange(len(counts)), settled.argmax(axis=1)
    own = np.stack([settled[rows, group], counts[rows, group]])
    totals = np.stack([settled.sum(axis=1), counts.sum(axis=1)])
    share = own.sum(axis=0) / np.maximum(totals.sum(axis=0), 1)
    variance = share * (1 - share)
    telling = (counts.argmax(axis=1) == group) & (variance * totals.min(axis=0) >= 1)
    if not telling.any():
        return dispersion
    before, after = own[:, telling] / totals[:, telling]
    squares = (before - after) ** 2 / (variance[telling] * (1 / totals[:, telling]).sum(axis=0))
    found = max(1.0, float(np.median(squares)) / _MEDIAN_CHI_SQUARE)
    return float(np.average([dispersion, found], weights=[_DISPERSION_MEMORY, len(squares)]))


def _lead(counts: np.ndarray) -> np.ndarray:
    """The sign test's z, first row over second. With 4 added, a handful is never clear."""
    return (counts[0] - counts[1]) / np.sqrt(counts.sum(axis=0) + 4)


def _shift(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The two-proportion z for the fall in the first row's share, with one added to each count."""
    first = np.stack([before[0], after[0]]) + 1
    totals = np.stack([before.sum(axis=0), after.sum(axis=0)]) + 2
    shares, pooled = first / totals, first.sum(axis=0) / totals.sum(axis=0)
    return (shares[0] - shares[1]) / np.sqrt(pooled * (1 - pooled) * (1 / totals).sum(axis=0))
