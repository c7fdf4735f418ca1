"""Split and merge initial groups, to find those that only the direction of mail shows.

Communities cannot tell a team that asks from the desk that answers it, and EM does not leave the
optimum that it begins near. A round of moves reads the edge weights twice.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from tmmsb_spark.inference.block import rows_by_value
from tmmsb_spark.inference.spectral import EdgeWeights, SumEdges
from tmmsb_spark.inference.state import Sums

# A split must gain this many times what a merge loses. Its halves are fitted to these very edges,
# so even a uniform group shows a gain, and a large one shows more than a small real group is worth.
_WORTH = 3
_ONE_WAY = 2  # times the weight that two halves of a uniform group would have between them


@dataclass(frozen=True)
class Grouping:
    labels: np.ndarray
    gain: float  # in ``likelihood``, over a single group


def regrouped(sum_edges: SumEdges, labels: np.ndarray, k: int) -> Grouping:
    """Make moves for as long as they raise ``likelihood``."""
    while True:
        out, into = sum_edges(partial(_with_groups, labels, k)).tables
        halves = 2 * labels + _sides(out, into, labels)
        between_halves = sum_edges(partial(_between_groups, halves, 2 * k)).totals.reshape(
            2 * k, -1
        )
        unmoved = np.arange(2 * k, dtype=np.int32) // 2
        before = likelihood(_joined(between_halves, unmoved))
        for move in _parted, _moved:
            moved = move(between_halves, unmoved)
            # Each split and merge was judged alone, and together they may undo each other.
            if round(likelihood(_joined(between_halves, moved)) - before, 3) > 0:
                break
        else:
            alone = likelihood(between_halves.sum(keepdims=True))
            return Grouping(labels, round(before - alone, 3))
        labels = moved[halves]


def likelihood_of(sum_edges: SumEdges, k: int, labels: np.ndarray) -> float:
    return likelihood(sum_edges(partial(_between_groups, labels, k)).totals.reshape(k, k))


def likelihood(table: np.ndarray) -> float:
    """The log-likelihood of a degree-corrected block-model, from the weights between groups."""
    margins = _x_log_x(table.sum(axis=0)).sum() + _x_log_x(table.sum(axis=1)).sum()
    return float(_x_log_x(table).sum() - margins)


def merge_losses(table: np.ndarray) -> np.ndarray:
    """What ``likelihood`` loses if groups a < b become one. The other entries are infinite."""
    k = len(table)
    losses = np.full((k, k), np.inf)
    for a in range(k):
        losses[a, a + 1 :] = _losses_with(table, a, np.arange(a + 1, k))
    return losses


def merged_groups(table: np.ndarray, k: int) -> np.ndarray:
    """The group of each row, once the cheapest merges have left ``k``."""
    groups, losses = np.arange(len(table), dtype=np.int32), merge_losses(table)
    while len(table) > k:
        kept, freed = np.unravel_index(losses.round(6).argmin(), losses.shape)
        # Two other groups' loss changes only through their weights with these two.
        for one, other in (table[kept], table[freed]), (table.T[kept], table.T[freed]):
            linked = np.flatnonzero(one + other)
            apart = _all_poolings(one[linked]) + _all_poolings(other[linked])
            losses[np.ix_(linked, linked)] += apart - _all_poolings((one + other)[linked])
        new = np.arange(len(table), dtype=np.int32)
        new[freed] = kept
        new[freed + 1 :] -= 1
        table, groups = _joined(table, new), new[groups]
        losses = np.delete(np.delete(losses, freed, axis=0), freed, axis=1)
        own = _losses_with(table, int(kept), np.arange(len(table)))
        losses[:kept, kept], losses[kept, kept + 1 :] = own[:kept], own[kept + 1 :]
    return groups


def _losses_with(table: np.ndarray, a: int, b: np.ndarray) -> np.ndarray:
    """Of merging the group a with each of b."""
    sent, got = table.sum(axis=1), table.sum(axis=0)
    rows, columns = _pooled_rows(table, a, b), _pooled_rows(table.T, a, b)
    # The four entries among a and b become one, where the sums above pooled them in pairs.
    aa, ab, ba, bb = table[a, a], table[a, b], table[b, a], table[b, b]
    corner = _pooling(aa + ab, ba + bb) - _pooling(aa, ba) - _pooling(ab, bb)
    return _pooling(sent[a], sent[b]) + _pooling(got[a], got[b]) - rows - columns - corner


def _pooled_rows(table: np.ndarray, a: int, b: np.ndarray) -> np.ndarray:
    """Pooling with a 0 changes nothing, and most entries of a large table are 0."""
    columns = np.flatnonzero(table[a])
    return _pooling(table[a, columns], table[np.ix_(b, columns)]).sum(axis=1)


def _all_poolings(values: np.ndarray) -> np.ndarray:
    return _pooling(values[:, None], values)


def _parted(between_halves: np.ndarray, unsplit: np.ndarray) -> np.ndarray:
    """The new group of each half, if those that mostly write to each other are parted.

    Communities never show such a split, and chance hardly does. So it need only beat a merge.
    """
    first, second = 2 * unsplit[::2], 2 * unsplit[::2] + 1
    across = between_halves[first, second] + between_halves[second, first]
    by_chance = 2 * np.sqrt(between_halves[first, first] * between_halves[second, second])
    parted = second[across > _ONE_WAY * by_chance]
    if not len(parted):
        return unsplit
    groups, k = unsplit.copy(), len(first)
    groups[parted] = k + np.arange(len(parted))
    return merged_groups(_joined(between_halves, groups), k)[groups]


def _moved(between_halves: np.ndarray, unsplit: np.ndarray) -> np.ndarray:
    """The new group of each half, after the best splits and cheapest merges that do not overlap."""
    k = len(between_halves) // 2
    table = _joined(between_halves, unsplit)
    gains = np.full(k, -likelihood(table))
    for group in range(k):
        split_off = np.where(np.arange(2 * k) == 2 * group + 1, k, unsplit)
        gains[group] += likelihood(_joined(between_halves, split_off))
    # Rounded, so that noise neither makes a move nor decides between equal ones.
    gains, losses = gains.round(3), merge_losses(table).round(3)

    group_of_half = unsplit.copy()
    while True:
        split = gains.argmax()
        losses[split] = losses[:, split] = np.inf
        kept, freed = np.unravel_index(losses.argmin(), losses.shape)
        if gains[split] <= _WORTH * max(losses[kept, freed], 0):
            return group_of_half
        group_of_half[unsplit == freed] = kept
        group_of_half[2 * split + 1] = freed
        gains[[split, kept, freed]] = 0
        losses[[kept, freed]] = losses[:, [kept, freed]] = np.inf


def _sides(out: np.ndarray, into: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Halve each group by whom its people write to and hear from. Quiet people count for less."""
    sides = np.zeros(len(labels), np.int32)
    for _, rows in rows_by_value(labels):
        profiles = np.sqrt(np.hstack([out[rows], into[rows]]), dtype=np.float64).round(6)
        lengths = np.linalg.norm(profiles, axis=1) + 1e-9
        sides[rows] = _two_means(profiles / lengths[:, None], lengths)
    return sides


def _two_means(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """It starts from a cut across the points' main axis, and so needs no seed."""
    centred = points - np.average(points, axis=0, weights=weights)
    axis = centred[np.argmax(weights * np.linalg.norm(centred, axis=1))]
    for _ in range(20):
        axis = (weights * (centred @ axis)) @ centred
        axis /= np.linalg.norm(axis) + 1e-30
    side = centred @ axis > 1e-9
    for _ in range(10):
        if side.all() or not side.any():
            break
        one, other = ((weights * own) @ points / (weights @ own) for own in (side, ~side))
        side = points @ (one - other) > (one @ one - other @ other) / 2
    return side


def _with_groups(labels: np.ndarray, k: int, edges: EdgeWeights) -> Sums:
    """Each person's edge weights to each group, and from each."""
    dtype = edges.strengths.dtype
    out = edges.strengths @ _members(labels[edges.recipient_ids], k, dtype)
    into = _members(labels[edges.sender_ids], k, dtype).T.tocsr() @ edges.strengths
    return edges.sums(out.toarray(), into.T.toarray(order="C"))


def _between_groups(labels: np.ndarray, k: int, edges: EdgeWeights) -> Sums:
    strengths = edges.strengths
    rows = labels[edges.sender_ids].repeat(np.diff(strengths.indptr))
    columns = labels[edges.recipient_ids].take(strengths.indices)
    return Sums([], [], np.bincount(rows * k + columns, strengths.data, k * k))


def _members(labels: np.ndarray, k: int, dtype: type = np.float64) -> sparse.csr_array:
    """A row for each label, with a 1 in its column."""
    starts = np.arange(len(labels) + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(len(labels), dtype), labels, starts), shape=(len(labels), k))


def _joined(table: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """With the rows added up by group, and the columns too."""
    k = groups.max() + 1
    return np.bincount((groups[:, None] * k + groups).ravel(), table.ravel()).reshape(k, k)


def _x_log_x(values: np.ndarray) -> np.ndarray:
    return values * np.log(np.maximum(values, 1e-30))


def _pooling(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return _x_log_x(one + other) - _x_log_x(one) - _x_log_x(other)
