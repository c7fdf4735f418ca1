"""Starting points: hard groups from k-means or from communities, softened into memberships."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tmmsb_spark.inference import communities
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.kmeans import cluster
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.state import Activity, People, Run, State
from tmmsb_spark.inference.variants import VARIANTS

_SAME_START = 0.98  # share of people on whom two starts agree
_SAME_GROUP = 0.8  # on a large log: share of each group that they have in common
# On a large log a run is costly, and a start with this many times the least spread gets none: it
# has usually merged two groups.
_LOOSE = 1.03
_ACTIVITY_POWER = 0.25  # a person weighs their activity to this power in k-means
_CONFIDENCE = 0.8


def starting_runs(
    backend: Backend, ks: Sequence[int], options: FitOptions, bursty: bool
) -> dict[int, list[Run]]:
    """For each k: communities where they suit, then up to ``options.restarts`` spectral starts."""
    activity = backend.activity
    spectrum = backend.spectrum(max(ks), options.seed, bursty)
    has_popularity = VARIANTS[options.variant].has_popularity
    tries_communities = has_popularity and communities.suits(activity, max(ks))
    counts = backend.pair_counts() if tries_communities else None
    learns_alpha = options.learn_alpha and not has_popularity
    runs: dict[int, list[Run]] = {}
    for k in ks:
        found, leiden = spectral_labels(spectrum.points(k, bursty), activity, k, options), None
        if counts is not None and communities.suits(activity, k):
            leiden = communities.communities(counts, k, options.seed, options.restarts)
        runs[k] = []
        for labels in _without_repeats(found if leiden is None else [leiden, *found], k, activity):
            state = first_state(_softened(labels, k), activity, options)
            state = replace(state, learns_alpha=learns_alpha)
            runs[k].append(Run(state, from_communities=labels is leiden))
    return runs


def spectral_labels(
    points: np.ndarray, activity: Activity, k: int, options: FitOptions
) -> list[np.ndarray]:
    """Labels from ``options.restarts`` runs of k-means. A large log keeps only the tightest."""
    weights, has_popularity = None, VARIANTS[options.variant].has_popularity
    if has_popularity:
        # Most people in real mail are seen a few times, and their points are mostly noise.
        weights = (activity.sent + activity.received + 1.0) ** _ACTIVITY_POWER
    seeds = [[options.seed, k, i] for i in range(options.restarts)]
    found = [cluster(points, k, np.random.default_rng(seed), weights) for seed in seeds]
    if not activity.is_large:
        return [labels for labels, _ in found]
    if has_popularity:
        return [min(found, key=lambda result: round(result[1], 5))[0]]
    most = _LOOSE * min(spread for _, spread in found)
    return [labels for labels, spread in found if spread <= most]


def first_state(membership: np.ndarray, activity: Activity, options: FitOptions) -> State:
    """B starts flat, so the first pass estimates it from these memberships alone."""
    people, k = membership.shape
    popularity = VARIANTS[options.variant].first_popularity(activity.received)
    density = activity.received.sum() / (activity.messages * (people - 1))
    prior = np.full((people, 1), options.alpha)
    everyone = People(membership, membership, popularity, prior).astype(activity.dtype)
    return State(everyone, np.full((k, k), min(density, 0.99)))


def _softened(labels: np.ndarray, k: int) -> np.ndarray:
    by_label = _CONFIDENCE * np.eye(k) + (1 - _CONFIDENCE) / k
    by_label = np.vstack([by_label, np.full(k, 1 / k)])  # the last row is that of UNPLACED
    return by_label[labels]


def _without_repeats(found: list[np.ndarray], k: int, activity: Activity) -> list[np.ndarray]:
    distinct: list[np.ndarray] = []
    for labels in found:
        if not any(
            _is_repeat(labels + 1, other + 1, k + 1, activity.is_large) for other in distinct
        ):
            distinct.append(labels)
    return distinct


def _is_repeat(labels: np.ndarray, other: np.ndarray, k: int, is_large: bool) -> bool:
    """On a large log a run is costly, so a start must differ in a group, not at its borders."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and not always needed

    table = np.bincount(labels * k + other, minlength=k * k).reshape(k, k)
    rows, columns = linear_sum_assignment(table, maximize=True)
    common = table[rows, columns]
    if is_large:
        sizes = np.maximum(table.sum(axis=1)[rows], table.sum(axis=0)[columns])
        return bool(np.all(common >= _SAME_GROUP * sizes))
    return bool(common.sum() >= _SAME_START * len(labels))
