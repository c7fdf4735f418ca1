"""Who counts as a member of a group, and what can be said once errors are allowed for."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from tmmsb_spark.storage.model_folder import StoredModel

MEMBER_SHARE = 0.25  # the paper's threshold for listing someone under a group
TRACE_SHARE = 0.1  # less of a group than this is only a trace
Z_95 = 1.645  # standard errors to a one-sided 95% bound
_FALSE_FINDINGS = 0.05  # the chance of any of one kind


def main_groups(model: StoredModel) -> np.ndarray:
    """Each person's most probable group, or -1 for one who is not active."""
    return np.where(model.active, model.parameters.groups, -1)


def risk_among(candidates: int) -> float:
    """The chance of a false finding that each candidate is allowed (Bonferroni)."""
    return _FALSE_FINDINGS / max(candidates, 1)


def least_share(share: Any, observations: Any, candidates: int) -> Any:
    """Wilson's lower confidence bound, for a number or an array."""
    prior = ndtri(risk_among(candidates)) ** 2 / np.maximum(observations, 1e-9)
    spread = np.sqrt(prior * share * (1 - share) + prior**2 / 4)
    return (share + prior / 2 - spread) / (1 + prior)


def clear_groups(model: StoredModel, z: float = Z_95) -> np.ndarray:
    """Each person's main group if it is over half of them by ``z`` standard errors, else -1."""
    main = model.parameters.groups
    everyone = np.arange(len(main))
    least = model.parameters.membership[everyone, main] - z * model.membership_sd[everyone, main]
    return np.where((least > 0.5) & model.active, main, -1)


def spanners(model: StoredModel, mail: np.ndarray) -> np.ndarray:
    """Rows of (person, main group, second group), by each person's ``mail`` in the second.

    They have MEMBER_SHARE of that group, and clearly more than a trace of it.
    """
    membership = model.parameters.membership
    rows = np.flatnonzero(model.active)
    rows = rows[(membership[rows] >= MEMBER_SHARE).sum(axis=1) > 1]
    top_two = np.argsort(-membership[rows], axis=1, kind="stable")[:, :2]
    second = top_two[:, -1]
    share = membership[rows, second]
    is_clear = share - Z_95 * model.membership_sd[rows, second] > TRACE_SHARE
    return np.column_stack([rows, top_two])[largest_first(mail[rows] * share, is_clear)]


def largest_first(values: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """The positions that a mask or a list picks, by default those above zero, by their values."""
    rows = np.arange(len(values))[values > 0 if among is None else among]
    return rows[np.argsort(-values[rows], kind="stable")]
