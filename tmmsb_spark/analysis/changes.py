"""What changed between two periods, beyond chance: moves, sizes, splits, merges and links."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import stdtrit

from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.workflows.tracking.windows import SlicedMail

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


# What is beyond chance must also be large enough to matter.
LINK_FACTOR = 1.5  # by which a link's share of all conversations rose or fell
LEAST_CONVERSATIONS = 30  # of a link, in both periods together
FEWEST_PEOPLE, LEAST_GROWTH = 3, 0.1
# Two sets of people, by the mail between them as a part of what random mixing would give.
APART, TOGETHER = 0.2, 0.5

CellOf = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from senders and recipients; -1 for none


class Change(NamedTuple):
    """A row of ``changes/``, whose columns docs/tracking.md describes."""

    kind: str
    group: int
    other_group: int
    people: list[int]
    before: int
    after: int
    chance_low: int
    chance_high: int
    since: str | None = None

    @property
    def groups(self) -> tuple[int, int]:
        return self.group, self.other_group


class Differences(NamedTuple):
    """How many differences of a kind a plain comparison shows, and how many it would by chance."""

    seen: int
    by_chance: int

    @classmethod
    def of(cls, seen: np.ndarray, by_chance: list[np.ndarray] | np.ndarray) -> "Differences":
        return cls(int(seen.sum()), round(np.mean([each.sum() for each in by_chance])))


class Comparison:
    """The mail among active staff. Each keeps one group throughout, unless they clearly moved.

    ``groups`` has -1 for those who are no staff. ``moves`` are the candidates, in order of time:
    ``person`` (a position), ``from_group``, ``to_group``, ``since``, and its ``start`` in seconds.
    """

    def __init__(self, mail: SlicedMail, groups: np.ndarray, k: int, moves: pd.DataFrame) -> None:
        self.mail, self.k, self.is_after = mail, k, mail.slices.is_after
        self.is_active = self._active(self.is_after) & (groups >= 0)  # periods × people
        self._usual_groups = groups
        self.groups = np.where(self.is_active.any(axis=0), groups, -1)
        self._people = np.flatnonzero(self.groups >= 0)
        self.ends = np.stack([self.groups, self.groups])  # each person's first and last group
        self.changes: list[Change] = []
        self.differences: dict[str, Differences] = {}
        self.pairs, self.links = self._links(self.groups)
        self.conversations = self.links.sum(axis=0)  # by slice
        if mail.slices.can_be_compared:
            self._compare(moves)

    @property
    def sizes(self) -> np.ndarray:
        """Periods × groups: the active staff."""
        return self._sizes(self.ends, self.is_active)

    def _compare(self, moves: pd.DataFrame) -> None:
        self._shuffles = shuffled(self.is_after, self.conversations)
        by_group = self._by_group()
        merges = list(self._merges(self._table(by_group, self.is_after)))
        # What follows from a merge or a split is not stated again.
        said = {(a, b) for merge in merges for a in merge.groups for b in merge.groups}
        moved = [move for move in self._moves(moves, by_group) if move.groups not in said]
        for move in reversed(moved):
            self.ends[0, move.people] = move.group
        for move in moved:
            self.ends[1, move.people] = move.other_group
        stayers = self.groups.copy()
        stayers[[move.people[0] for move in moved]] = -1
        splits = list(self._splits(stayers))
        said |= {split.groups for split in splits}
        links = [link for link in self._changed_links(stayers) if link.groups not in said]
        self.changes = [*moved, *self._resized(), *splits, *merges, *links]

    def _by_group(self) -> sparse.csr_array:
        """Slices × (active people × groups): each person's mail with each group, both ways."""
        groups, places = self.groups, np.cumsum(self.groups >= 0) - 1

        def cell(own: np.ndarray, other: np.ndarray) -> np.ndarray:
            is_counted = (groups[own] >= 0) & (groups[other] >= 0)
            return np.where(is_counted, places[own] * self.k + groups[other], -1)

        cells = len(self._people) * self.k
        return self._summed(cell, cells) + self._summed(lambda a, b: cell(b, a), cells)

    def _table(self, by_group: sparse.csr_array, is_chosen: np.ndarray) -> np.ndarray:
        """Active people × groups, in these slices."""
        return (is_chosen @ by_group).reshape(-1, self.k)

    def _moves(self, moves: pd.DataFrame, by_group: sparse.csr_array) -> Iterator[Change]:
        """Those whose own mail turned from the old group to the new, by more than it varies."""

        def has_turned(is_after: np.ndarray) -> np.ndarray:
            before, after = self._table(by_group, ~is_after), self._table(by_group, is_after)
            is_known = self._active(is_after)[:, self._people].all(axis=0)
            return is_known & (before.argmax(axis=1) != after.argmax(axis=1))

        by_chance = [has_turned(is_after) for is_after in self._shuffles[:10]]
        self.differences["moves"] = Differences.of(has_turned(self.is_after), by_chance)

        habits = self._between(self.links.sum(axis=1))
        habits /= np.maximum(habits.sum(axis=1, keepdims=True), 1e-9)
        edges, columns = self.mail.slices.edges, by_group.tocsc()
        middles = (edges[:-1] + edges[1:]) / 2
        moves = moves[self.groups[moves["person"]] >= 0]
        starts = moves.groupby("person")["start"]
        moves = moves.assign(earlier=starts.shift(1), later=starts.shift(-1))
        for move in moves.itertuples():
            first = self._people.searchsorted(move.person) * self.k
            is_own = ~(middles < move.earlier) & ~(middles >= move.later)  # no other move between
            own = columns[:, first : first + self.k].toarray() * is_own[:, None]
            old, new = habits[move.from_group], habits[move.to_group]
            as_new = own @ ((new + 1e-9) / (old + new + 2e-9))  # whose habit each conversation fits
            is_since, whole = middles >= move.start, own.sum(axis=1)
            shares = Shares.of(as_new[None], whole, is_since, len(moves))
            if shares.differ[0] and shares.before[0] < 0.5 < shares.after[0]:
                counts = _counts(as_new, is_since, shares.usual_range(whole @ is_since)[0])
                between = move.from_group, move.to_group
                yield Change("moved", *between, [move.person], *counts, move.since)

    def _resized(self) -> Iterator[Change]:
        before, after = self.sizes
        unmoved = np.stack([self._usual_groups] * 2)
        shuffled = np.array([self._sizes(unmoved, self._active(own)) for own in self._shuffles])
        by_chance = shuffled[:, 1] - shuffled[:, 0]

        def is_large(start: np.ndarray, change: np.ndarray) -> np.ndarray:
            return np.abs(change) >= np.maximum(FEWEST_PEOPLE, LEAST_GROWTH * start)

        is_seen = is_large(before, after - before)
        self.differences["sizes"] = Differences.of(is_seen, is_large(shuffled[:, 0], by_chance))
        usual = (before[:, None] + usual_range(by_chance)).clip(0)
        for group in np.argsort(-np.abs(after - before), kind="stable"):
            low, high = _whole_within(usual[group])
            old, new = int(before[group]), int(after[group])
            if is_seen[group] and (new > max(old, high) or new < min(old, low)):
                kind = "grew" if new > old else "shrank"
                yield Change(kind, group, group, [], old, new, low, high)

    def _changed_links(self, groups: np.ndarray) -> Iterator[Change]:
        pairs, links = self._links(groups)
        whole = links.sum(axis=0)
        is_busy = links.sum(axis=1) >= LEAST_CONVERSATIONS
        pairs, links = pairs[is_busy], links[is_busy]

        def is_large(is_after: np.ndarray) -> np.ndarray:
            before = links @ ~is_after * (whole @ is_after)
            after = links @ is_after * (whole @ ~is_after)
            return np.maximum(before, after) > LINK_FACTOR * np.minimum(before, after)

        is_seen, later = is_large(self.is_after), whole @ self.is_after
        self.differences["links"] = Differences.of(
            is_seen, [is_large(own) for own in self._shuffles]
        )
        shares = Shares.of(links, whole, self.is_after, len(links))
        usual, rise = shares.usual_range(later), shares.after - shares.before
        for row in np.argsort(-np.abs(rise), kind="stable"):
            if is_seen[row] and shares.differ[row]:
                kind = "link_rose" if rise[row] > 0 else "link_fell"
                one, other = pairs[row]
                yield Change(kind, one, other, [], *_counts(links[row], self.is_after, usual[row]))

    def _merges(self, later: np.ndarray) -> Iterator[Change]:
        """Two groups that kept apart, and now write to each other much as to themselves.

        ``later`` has the active people's mail with each group.
        """
        is_inside = self.pairs[:, 0] == self.pairs[:, 1]
        inside = np.zeros((self.k, len(self.is_after)))
        inside[self.pairs[is_inside, 0]] = self.links[is_inside]
        groups = np.where(self.is_active.all(axis=0), self.groups, -1)[self._people]
        is_busy = ~is_inside & (self.links.sum(axis=1) >= LEAST_CONVERSATIONS)
        for pair, across in zip(self.pairs[is_busy], self.links[is_busy], strict=True):
            parts = np.vstack([inside[pair], across])
            before, after = parts @ ~self.is_after, parts @ self.is_after
            if _mixing(before) > APART or _mixing(after) < TOGETHER:
                continue
            shares = Shares.of(across[None], parts.sum(axis=0), self.is_after, is_busy.sum())
            # The mail across must itself have risen, and not only that inside have ended.
            overall = Shares.of(across[None], self.conversations, self.is_after, 1)
            has_risen = overall.differ[0] and overall.after[0] > overall.before[0]
            if shares.differ[0] and has_risen and _most_mix(later, groups, pair):
                usual = shares.usual_range(after.sum())[0]
                yield Change("merged", pair[0], pair[1], [], *_counts(across, self.is_after, usual))

    def _splits(self, stayers: np.ndarray) -> Iterator[Change]:
        """Parts are sought in every other later slice and tested on the rest, or any would pass."""
        groups = np.where(self.is_active.all(axis=0), stayers, -1)
        is_searched = self.is_after & (np.cumsum(self.is_after) % 2 == 0)
        sides = self._sides(groups, is_searched)

        def cell(senders: np.ndarray, recipients: np.ndarray) -> np.ndarray:
            ours, theirs = sides[senders], sides[recipients]
            is_counted = (groups[senders] == groups[recipients]) & (ours >= 0) & (theirs >= 0)
            return np.where(is_counted, 3 * groups[senders] + np.where(ours == theirs, ours, 2), -1)

        counts = self._summed(cell, 3 * self.k).T.toarray().reshape(self.k, 3, -1)
        tested = counts * ~is_searched
        shares = Shares.of(tested[:, 2], tested.sum(axis=1), self.is_after, self.k)
        usual = shares.usual_range(counts.sum(axis=1) @ self.is_after)
        for group in np.flatnonzero(shares.differ).tolist():
            parts = [np.flatnonzero((groups == group) & (sides == side)) for side in (0, 1)]
            smaller = min(parts, key=len).tolist()
            before = _mixing(tested[group] @ ~self.is_after)
            after = _mixing(tested[group] @ self.is_after)
            if len(smaller) >= FEWEST_PEOPLE and before >= TOGETHER and after <= APART:
                across = _counts(counts[group, 2], self.is_after, usual[group])
                yield Change("split", group, group, smaller, *across)

    def _sides(self, groups: np.ndarray, is_searched: np.ndarray) -> np.ndarray:
        """By person: 0 or 1 for the half of their group; -1 for those without mail in it."""
        graph = sparse.csr_array((len(groups), len(groups)))
        for slices, senders, recipients, counts in self.mail.batches():
            kept = is_searched[slices] & (groups[senders] == groups[recipients])
            kept &= groups[senders] >= 0
            ends = senders[kept], recipients[kept]
            graph += sparse.csr_array((counts[kept], ends), graph.shape)
        graph = (graph + graph.T).sqrt()  # so that one busy pair makes no half
        sides, has_mail = np.full(len(groups), -1), graph.sum(axis=1) > 0
        for group in range(self.k):
            members = np.flatnonzero((groups == group) & has_mail)
            if len(members) >= 2 * FEWEST_PEOPLE:
                sides[members] = _halves(graph[members][:, members])
        return sides

    def _links(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of groups with mail, and pairs × slices: their conversations both ways."""

        def cell(senders: np.ndarray, recipients: np.ndarray) -> np.ndarray:
            low, high = np.sort([groups[senders], groups[recipients]], axis=0)
            return np.where(low >= 0, low * self.k + high, -1)

        counts = self._summed(cell, self.k**2)
        used = np.unique(counts.indices)
        return np.column_stack(np.divmod(used, self.k)), counts[:, used].T.toarray()

    def _between(self, by_pair: np.ndarray) -> np.ndarray:
        """Groups × groups. A conversation inside a group has both its ends there."""
        matrix = np.zeros((self.k, self.k))
        matrix[tuple(self.pairs.T)] = by_pair
        return matrix + matrix.T

    def _summed(self, cell_of: CellOf, cells: int) -> sparse.csr_array:
        """Slices × cells: the conversations."""
        total = sparse.csr_array((len(self.is_after), cells))
        for slices, senders, recipients, counts in self.mail.batches():
            own = cell_of(senders, recipients)
            kept = own >= 0
            total += sparse.csr_array((counts[kept], (slices[kept], own[kept])), total.shape)
        return total

    def _active(self, is_after: np.ndarray) -> np.ndarray:
        """Periods × people: who has enough mail."""
        periods = np.column_stack([~is_after, is_after]).astype(float)
        return (self.mail.staff_messages @ periods).T >= ENOUGH_MAIL

    def _sizes(self, groups: np.ndarray, is_active: np.ndarray) -> np.ndarray:
        counted = np.where(is_active, groups, -1)
        return np.array([np.bincount(own[own >= 0], minlength=self.k) for own in counted])


def _counts(
    by_slice: np.ndarray, is_after: np.ndarray, usual: np.ndarray
) -> tuple[int, int, int, int]:
    """Before, after, and the least and the most that chance would give after."""
    before, after = by_slice @ ~is_after, by_slice @ is_after
    return round(before), round(after), *_whole_within(usual)


def _whole_within(bounds: np.ndarray) -> tuple[int, int]:
    """The whole numbers that lie within them."""
    return int(np.ceil(bounds[0])), int(np.floor(bounds[1]))


def _mixing(counts: np.ndarray) -> float:
    """From the mail inside each of two sets and across: 0 if they keep apart, 1 if they mix."""
    one, other, across = counts
    by_chance = (2 * one + across) * (2 * other + across) / max(2 * counts.sum(), 1e-9)
    return across / max(by_chance, 1e-9)


def _most_mix(mail: np.ndarray, groups: np.ndarray, pair: np.ndarray) -> bool:
    """Whether most members of both groups write across, so that one busy mover is no merge."""
    for group, other in pair, pair[::-1]:
        ours, theirs = mail[groups == group], mail[groups == other]
        if len(ours) < FEWEST_PEOPLE:
            return False
        if_mixed = ours.sum(axis=1) * theirs.sum() / max(ours.sum() + theirs.sum(), 1e-9)
        if np.mean(ours[:, other] > APART * if_mixed) <= 0.5:
            return False
    return True


def _halves(graph: sparse.csr_array) -> np.ndarray:
    """Newman's bisection: the signs of the leading eigenvector of the modularity matrix."""
    degrees = graph.sum(axis=1)
    modularity = LinearOperator(
        graph.shape, lambda x: graph @ x - degrees * (degrees @ x) / degrees.sum(), dtype=float
    )
    start = np.random.default_rng(0).random(len(degrees))
    return eigsh(modularity, 1, which="LA", v0=start, tol=1e-6)[1][:, 0] > 0
