"""The paper's comparison of methods over k, on any training and test messages."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from scipy.special import softmax

from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.labels import Labels
from tmmsb_spark.evaluation.prediction import MEASURES, Past, measure_predictions
from tmmsb_spark.inference.block import PairBatch
from tmmsb_spark.inference.dirichlet import divergence, expected_log
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.init import smoothed
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.variants import VARIANTS

logger = logging.getLogger(__name__)


def fit_hierarchical(counts: np.ndarray, sent: np.ndarray, ks: Sequence[int]) -> list[Parameters]:
    """``counts`` is the people × people matrix of messages."""
    tree = cluster_tree(counts)
    memberships = (cluster_memberships(tree, k) for k in ks)
    return [Parameters("paper", crude_B(counts, sent, m), m, np.ones(len(m))) for m in memberships]


def cluster_tree(counts: np.ndarray) -> np.ndarray:
    """Ward's linkage on the Hellinger distance between people's shares of mail with each other.

    A person counts as their own closest contact, or two who write only to each other would differ.
    """
    both_ways = counts.astype(np.float64) + counts.T
    np.fill_diagonal(both_ways, np.maximum(both_ways.max(axis=1), 1))
    points = np.sqrt(both_ways / both_ways.sum(axis=1, keepdims=True))
    distances = np.sqrt(np.maximum(1 - points @ points.T, 0))
    return linkage(squareform(distances, checks=False), "ward")


def cluster_memberships(tree: np.ndarray, k: int) -> np.ndarray:
    return np.eye(k)[cut_tree(tree, k)[:, 0]]


def crude_B(counts: np.ndarray, sent: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """Deliveries from one cluster to another, over the chances of one; 0 where there were none."""
    chances = (sent @ membership)[:, None] * (membership.sum(axis=0) - np.eye(membership.shape[1]))
    return membership.T @ counts @ membership / np.maximum(chances, 1)


# The mixed-membership stochastic block-model of Airoldi, Blei, Fienberg and Xing (2008).
#
# For each ordered pair, both people draw a group, and a link follows with probability B[k, l]. This
# is variational EM with a Dirichlet γ for each person. The two draws of a pair have one joint
# distribution where the original has two separate ones: the bound is tighter, and every update is a
# matrix product, so an iteration costs people² × k.

_MAX_ITERATIONS = 1000
_TOLERANCE = 1e-6
_CALM_ITERATIONS = 5
_SMOOTHING = 0.2
_EDGE = 1e-9  # B keeps this far from 0 and 1


class Step(NamedTuple):
    bound: float  # of the values that the step began with
    gamma: np.ndarray
    B: np.ndarray


def fit_mmsb(links: np.ndarray, ks: Sequence[int], alpha: float) -> list[Parameters]:
    """``links`` is the people × people matrix of who ever wrote to whom."""
    tree, people = cluster_tree(links), len(links)
    fits = []
    for k in ks:
        initial = smoothed(cluster_memberships(tree, k), _SMOOTHING)
        gamma, B = _climb(links, alpha + 2 * (people - 1) * initial, alpha)
        membership = gamma / gamma.sum(axis=1, keepdims=True)
        fits.append(Parameters("paper", B, membership, np.ones(people)))
    return fits


def em_step(links: np.ndarray, gamma: np.ndarray, B: np.ndarray, alpha: float) -> Step:
    log_weights = expected_log(gamma)
    weights = np.exp(np.maximum(log_weights, -300))
    senders, recipients = np.nonzero(links)
    present = np.einsum("ij,ij->i", (weights @ B)[senders], weights[recipients])
    absent = weights @ (1 - B) @ weights.T
    absent[senders, recipients] = present
    np.fill_diagonal(absent, 1)
    evidence = np.log(absent).sum()

    inverse = np.reciprocal(absent, out=absent)
    inverse[senders, recipients] = 0
    np.fill_diagonal(inverse, 0)
    linked = sparse.csr_array((1 / present, (senders, recipients)), shape=links.shape)
    to_linked, to_others = linked @ weights, inverse @ weights
    as_sender = to_linked @ B.T + to_others @ (1 - B).T
    as_recipient = linked.T @ weights @ B + inverse.T @ weights @ (1 - B)
    ones, zeros = B * (weights.T @ to_linked), (1 - B) * (weights.T @ to_others)

    penalty = divergence(gamma, np.full((len(gamma), 1), alpha), log_weights)
    return Step(
        float(evidence - penalty),
        alpha + weights * (as_sender + as_recipient),
        np.clip(ones / np.maximum(ones + zeros, 1e-300), _EDGE, 1 - _EDGE),
    )


def _climb(links: np.ndarray, gamma: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Absent links swamp γ and make EM creep, so its steps are stretched while the bound rises."""
    k = gamma.shape[1]
    B = em_step(links, gamma, np.full((k, k), min(links.mean(), 0.5)), alpha).B
    step, stretch, calm = em_step(links, gamma, B, alpha), 1.0, 0
    for _ in range(_MAX_ITERATIONS):
        log_gamma = np.log(gamma) + stretch * np.log(step.gamma / gamma)
        far = softmax(log_gamma, axis=1) * step.gamma.sum(axis=1, keepdims=True)
        far = np.maximum(far, alpha)
        following = em_step(links, far, step.B, alpha)
        if following.bound < step.bound and stretch > 1:
            stretch = max(1.0, stretch / 4)
            continue
        is_calm = following.bound - step.bound < _TOLERANCE * abs(step.bound)
        gamma, step, stretch, calm = far, following, 1.5 * stretch, (calm + 1) * is_calm
        if calm == _CALM_ITERATIONS:
            break
    return step.gamma, step.B


RIVALS = ("mmsb", "hierarchical")
METHODS = (*VARIANTS, *RIVALS)
RIVAL_PEOPLE = 2000  # the rivals hold tables of people × people on the driver


def check_methods(methods: Sequence[str]) -> None:
    if not methods or not set(methods) <= set(METHODS):
        raise InputError(
            f"the methods must be among {', '.join(METHODS)}, not {', '.join(methods)!r}."
        )


def compare_methods(
    training: Backend,
    test: Backend,
    is_seen: np.ndarray,
    people: pa.Array,
    ks: Sequence[int],
    fit_variant: Callable[[str], list[Parameters]],
    options: FitOptions,
    labels: Labels | None = None,
    methods: Sequence[str] = METHODS,
    sample: int | None = None,
) -> dict[str, Any]:
    """The content of comparison.json.

    ``is_seen`` marks the people of ``test`` who are the ``people`` of ``training``, in order.
    ``fit_variant`` gives a variant's model for each of ``ks``.
    """
    activity = training.activity
    if ks[-1] > len(people):
        raise InputError(
            f"k is {ks[-1]}, but the training messages have only {len(people)} people. "
            "Choose a smaller k."
        )
    coverage = {"labels": labels.coverage(people)} if labels else {}
    past = Past(activity.sent, activity.received, partial(training.gather_pairs, _wanted_pairs))
    skipped = [name for name in RIVALS if name in methods and len(people) > RIVAL_PEOPLE]
    wanted = [name for name in METHODS if name in methods and name not in skipped]
    if not wanted:
        raise InputError(
            f"{' and '.join(skipped)} can take {RIVAL_PEOPLE:,} people, and the log has "
            f"{len(people):,}. Keep the most active with --min-activity."
        )
    fits = []
    for name in wanted:
        logger.info(f"Fitting {name}")
        models = _fit_rival(name, past, ks, options.alpha) if name in RIVALS else fit_variant(name)
        fits += [(name, model) for model in models]

    found = measure_predictions(test, is_seen, [fit for _, fit in fits], past, options.seed, sample)
    scores = []
    for (name, fit), metrics in zip(fits, found.models, strict=True):
        if name in RIVALS:  # they rank people, but are no models of whole messages
            for scope in metrics, metrics["first_time"]:
                scope["log_likelihood"] = scope["standard_errors"]["log_likelihood"] = None
        agreement = labels.agreement(people, fit.membership, options.seed) if labels else {}
        scores.append({"method": name, "k": fit.k, **metrics, **agreement})
    return {
        "people": len(people),
        "training_messages": activity.messages,
        **found.counts,
        **coverage,
        "skipped_methods": skipped,
        "scores": scores,
        "baselines": found.baselines,
    }


def as_table(comparison: dict[str, Any]) -> pd.DataFrame:
    """One row for each method and k, and one for each baseline, which has no k."""
    baselines = [{"method": name, **metrics} for name, metrics in comparison["baselines"].items()]
    rows = []
    for entry in comparison["scores"] + baselines:
        row = {name: value for name, value in entry.items() if not isinstance(value, dict)}
        row |= {f"{name}_se": error for name, error in entry["standard_errors"].items()}
        rows.append(row | {f"first_time_{name}": entry["first_time"][name] for name in MEASURES})
    table = pd.DataFrame(rows)
    return table.astype(dict.fromkeys(table.columns[2:], float) | {"k": "Int64"})


def _fit_rival(method: str, past: Past, ks: Sequence[int], alpha: float) -> list[Parameters]:
    counts = past.counts(past.sent > 0).toarray()
    if method == "mmsb":
        return fit_mmsb(counts > 0, ks, alpha)
    return fit_hierarchical(counts, past.sent, ks)


def _wanted_pairs(counts: sparse.csr_array, is_wanted: np.ndarray) -> PairBatch:
    pairs = counts.tocoo()
    is_kept = is_wanted[pairs.row]
    return pairs.row[is_kept], pairs.col[is_kept], pairs.data[is_kept]
