"""Initialisation: hard groups from k-means or Leiden, softened into memberships."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from operator import attrgetter

import numpy as np

from tmmsb_spark.inference.block import added_up
from tmmsb_spark.inference.communities import MOST_PAIRS, Graph
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.regrouping import regrouped
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.spectral import Spectrum, SumEdges, decompose
from tmmsb_spark.inference.state import Activity, People, Restart, State
from tmmsb_spark.inference.variants import VARIANTS

_ACTIVITY_POWER = 0.25  # a person weighs their activity to this power in k-means
_SAMPLE_PER_GROUP = 250
_CANDIDATES_PER_GROUP = 10  # for a centre; with more, every try would find the same
_TRIES = 10
_LLOYD_STEPS = 20  # with 10, a large log of sparse mail gets worse groups
_FIRST_SMOOTHING = 0.4  # from surer memberships, people's second groups never open
_CLEAR_LEAD = 1.05  # in likelihood; equally good groupings of a small log differ by some percent


def initial_restarts(backend: Backend, ks: Sequence[int], options: FitOptions) -> list[Restart]:
    """For each k, the best initialisation, or all distinct ones if the variant does not regroup."""
    activity, regroups = backend.activity, VARIANTS[options.variant].regroups
    damping = damping_of(activity, options)
    bursty = damping.power < 1
    spectrum = spectrum_of(backend, max(ks), options.seed, damping)
    graph = _graph_of(backend, damping) if regroups and max(ks) > 1 else None
    # On answered mail, summed vectors stand in for the communities of a graph that is too large.
    views = (True, False) if bursty and graph is None else (False,)
    each = replace(options, restarts=ceil(options.restarts / 2)) if bursty else options
    restarts = []
    for k in ks:
        found = []
        for is_summed in views:
            found += spectral_labels(spectrum.points(k, is_summed), activity, k, each)
        found = _without_repeats(found, k)
        if regroups and k > 1:
            communities = None if graph is None else graph.steady_groups(k, options.seed)
            best = partial(_best_regrouped, found, communities, k, bursty)
            found = [backend.on_edges(best, 2 * k, damping)]
        for labels in found:
            restarts.append(Restart(first_state(softened(labels, k), activity, options)))
    return restarts


def _graph_of(backend: Backend, damping: Damping) -> Graph | None:
    """None where Leiden would take longer than the rest of the fit."""
    if backend.has_pairs_over(MOST_PAIRS, damping.of_broadcasts):
        return None
    parts = backend.gather_pairs(lambda part, _: part, None, damping.of_broadcasts)
    return Graph.of(added_up(parts, backend.activity.people))


def damping_of(activity: Activity, options: FitOptions) -> Damping:
    return Damping.of(activity.burstiness, True) if options.allows_for_bursts else Damping()


def spectrum_of(backend: Backend, rank: int, seed: int, damping: Damping) -> Spectrum:
    work = partial(decompose, activity=backend.activity, rank=rank, seed=seed)
    return backend.on_edges(work, rank, damping)


def spectral_labels(
    points: np.ndarray, activity: Activity, k: int, options: FitOptions, tries: int = _TRIES
) -> list[np.ndarray]:
    """Labels from ``options.restarts`` runs of k-means. A large log keeps only the tightest."""
    weights = None
    if VARIANTS[options.variant].regroups:
        # Most people in real mail are seen a few times, and their points are mostly noise.
        weights = (activity.sent + activity.received + 1.0) ** _ACTIVITY_POWER
    seeds = [[options.seed, k, i] for i in range(options.restarts)]
    found = [cluster(points, k, np.random.default_rng(seed), weights, tries) for seed in seeds]
    if activity.is_large:
        found = [min(found, key=lambda result: round(result[1], 5))]
    return [labels for labels, _ in found]


def cluster(
    points: np.ndarray,
    k: int,
    rng: np.random.Generator,
    weights: np.ndarray | None = None,
    tries: int = _TRIES,
) -> tuple[np.ndarray, float]:
    """The tightest of several tries of k-means on a sample, which is drawn by ``weights``.

    Returns every point's label, and the mean squared distance to its centre.
    """
    from scipy.cluster.vq import kmeans2, vq  # slow to import, and most jobs need neither
    from scipy.linalg import qr

    size, sample = _SAMPLE_PER_GROUP * k, points
    if len(points) > size:
        chances = None if weights is None else weights / weights.sum()
        sample = points[rng.choice(len(points), size, replace=weights is not None, p=chances)]
    found = []
    for _ in range(tries):
        # Pivoted QR picks points that are nearly orthogonal, so one from each group (Damle, Minden
        # and Ying, 2019). SciPy's k-means++ often misses a group, and its cost grows with k³.
        some = rng.permutation(len(sample))[: _CANDIDATES_PER_GROUP * k]
        priorities = rng.random(len(some))  # all points are equally long, and would tie
        _, pivots = qr(sample[some].T * priorities, mode="r", pivoting=True)
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which EM can fill
            centres, _ = kmeans2(sample, sample[some[pivots[:k]]], _LLOYD_STEPS, minit="matrix")
        found.append((centres, float(np.square(vq(sample, centres)[1], dtype=float).sum())))
    # Rounded, so that equally good tries are not told apart by noise.
    centres, _ = min(found, key=lambda result: round(result[1], 6))
    labels, distances = vq(points, centres)
    return labels, float(np.average(np.square(distances, dtype=float), weights=weights))


def first_state(membership: np.ndarray, activity: Activity, options: FitOptions) -> State:
    """B starts flat, so the first iteration estimates it from these memberships alone."""
    people, k = membership.shape
    popularity = VARIANTS[options.variant].first_popularity(activity.received)
    density = activity.received.sum() / (activity.messages * (people - 1))
    prior = np.full((people, 1), options.alpha)
    everyone = People(membership, membership, popularity, prior).astype(activity.dtype)
    burstiness = activity.burstiness if options.allows_for_bursts else 0.0
    B = np.full((k, k), min(density, 0.99))
    return State(everyone, B, burstiness, options.learn_alpha, options.allows_for_bursts)


def _best_regrouped(
    spectral: list[np.ndarray],
    communities: np.ndarray | None,
    k: int,
    bursty: bool,
    sum_edges: SumEdges,
) -> np.ndarray:
    """On bursty mail, communities yield only to a clear lead, as seeds and weeks sway them less."""
    best = max((regrouped(sum_edges, labels, k) for labels in spectral), key=attrgetter("gain"))
    if communities is None:
        return best.labels
    rival = regrouped(sum_edges, communities, k)
    is_ahead = best.gain > rival.gain * (_CLEAR_LEAD if bursty else 1)
    return best.labels if is_ahead else rival.labels


def softened(labels: np.ndarray, k: int) -> np.ndarray:
    """Initial memberships for people in these groups."""
    return smoothed(np.eye(k), _FIRST_SMOOTHING)[labels]


def smoothed(membership: np.ndarray, smoothing: float = 0.1) -> np.ndarray:
    """With this share spread evenly, or nobody could leave their group."""
    return (1 - smoothing) * membership + smoothing / membership.shape[1]


def _without_repeats(found: list[np.ndarray], k: int) -> list[np.ndarray]:
    distinct: list[np.ndarray] = []
    for labels in found:
        if not any(_is_repeat(labels, other, k) for other in distinct):
            distinct.append(labels)
    return distinct


def _is_repeat(labels: np.ndarray, other: np.ndarray, k: int) -> bool:
    """Whether they are the same groups, perhaps under other numbers."""
    table = np.bincount(labels * k + other, minlength=k * k).reshape(k, k) > 0
    return bool(table.sum(axis=0).max() == table.sum(axis=1).max() == 1)
