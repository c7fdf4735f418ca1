"""Starting points: hard groups from k-means or from communities, softened into memberships."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from tmmsb_spark.inference import communities
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.kmeans import cluster
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.pairs import added_up
from tmmsb_spark.inference.regrouping import Grouping, regrouped
from tmmsb_spark.inference.state import Activity, People, Run, State
from tmmsb_spark.inference.ties import SumTies
from tmmsb_spark.inference.variants import VARIANTS

_ACTIVITY_POWER = 0.25  # a person weighs their activity to this power in k-means
_START_DOUBT = 0.4  # from a surer start, people's second groups never open
_CLEAR_LEAD = 3  # standard errors


def starting_runs(backend: Backend, ks: Sequence[int], options: FitOptions) -> list[Run]:
    """For each k, the best start. If the variant does not regroup, all the distinct ones."""
    activity, regroups = backend.activity, VARIANTS[options.variant].regroups
    bursty = options.allows_for_bursts and activity.burstiness > 0
    spectrum = backend.spectrum(max(ks), options.seed, bursty)
    counts = None
    if regroups and not activity.is_large:
        counts = added_up(backend.gather_pairs(lambda part, _: part, None), activity.people)
    runs = []
    for k in ks:
        views = (True, False) if bursty else (False,)
        each = replace(options, restarts=ceil(options.restarts / len(views)))
        found = []
        for is_summed in views:
            found += spectral_labels(spectrum.points(k, is_summed), activity, k, each)
        found = _without_repeats(found, k)
        if regroups and k > 1:
            leiden = None
            if counts is not None:
                leiden = communities.communities(counts, k, options.seed, options.restarts)
            best = partial(_best_regrouped, found, leiden, k, bursty)
            found = [backend.on_ties(best, 2 * k, bursty)]
        softened = with_doubt(np.eye(k), _START_DOUBT)
        runs += [Run(first_state(softened[labels], activity, options)) for labels in found]
    return runs


def spectral_labels(
    points: np.ndarray, activity: Activity, k: int, options: FitOptions
) -> list[np.ndarray]:
    """Labels from ``options.restarts`` runs of k-means. A large log keeps only the tightest."""
    weights = None
    if VARIANTS[options.variant].regroups:
        # Most people in real mail are seen a few times, and their points are mostly noise.
        weights = (activity.sent + activity.received + 1.0) ** _ACTIVITY_POWER
    seeds = [[options.seed, k, i] for i in range(options.restarts)]
    found = [cluster(points, k, np.random.default_rng(seed), weights) for seed in seeds]
    if activity.is_large:
        found = [min(found, key=lambda result: round(result[1], 5))]
    return [labels for labels, _ in found]


def first_state(membership: np.ndarray, activity: Activity, options: FitOptions) -> State:
    """B starts flat, so the first pass estimates it from these memberships alone."""
    people, k = membership.shape
    popularity = VARIANTS[options.variant].first_popularity(activity.received)
    density = activity.received.sum() / (activity.messages * (people - 1))
    prior = np.full((people, 1), options.alpha)
    everyone = People(membership, membership, popularity, prior).astype(activity.dtype)
    burstiness = activity.burstiness if options.allows_for_bursts else 0.0
    return State(everyone, np.full((k, k), min(density, 0.99)), burstiness, options.learn_alpha)


def _best_regrouped(
    spectral: list[np.ndarray], leiden: np.ndarray | None, k: int, bursty: bool, sum_ties: SumTies
) -> np.ndarray:
    """On bursty mail, communities yield only to a lead beyond chance, as no seed sways them."""

    def likelihood(grouping: Grouping) -> float:
        return round(grouping.fit.sum(), 3)

    best = max((regrouped(sum_ties, labels, k) for labels in spectral), key=likelihood)
    if leiden is None:
        return best.labels
    rival = regrouped(sum_ties, leiden, k)
    is_ahead = round(best.lead_over(rival), 3) > (_CLEAR_LEAD if bursty else 0)
    return best.labels if is_ahead else rival.labels


def with_doubt(membership: np.ndarray, doubt: float = 0.1) -> np.ndarray:
    """With this share spread evenly, or nobody could leave their group."""
    return (1 - doubt) * membership + doubt / membership.shape[1]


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
