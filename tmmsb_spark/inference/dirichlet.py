"""Row-wise pieces of the per-person step."""

import numpy as np
from scipy.special import digamma, gammaln

TINY = 1e-20  # a floor that keeps logarithms finite, and products clear of denormals


def row_sums(matrix: np.ndarray) -> np.ndarray:
    """As a column. BLAS does this several times faster than ``sum`` when rows are short."""
    return matrix @ np.ones((matrix.shape[1], 1), matrix.dtype)


def row_maxima(matrix: np.ndarray) -> np.ndarray:
    """As a column. NumPy reduces short rows slowly, so blocks of rows are turned on their side."""
    maxima = np.empty((len(matrix), 1), matrix.dtype)
    for first in range(0, len(matrix), 2048):
        rows = slice(first, first + 2048)
        maxima[rows, 0] = np.ascontiguousarray(matrix[rows].T).max(axis=0)
    return maxima


def expected_log(counts: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
    """E log π under Dirichlet(counts); ``smoothing`` lifts the groups with few draws."""
    total = row_sums(counts) + smoothing * counts.shape[1]
    return _digamma(counts + smoothing) - digamma(total)


def _digamma(values: np.ndarray) -> np.ndarray:
    """In single precision, a short series is good to 1e-5 and several times faster than SciPy.

    Three steps of ψ(x) = ψ(x + 1) − 1/x, then exp ψ(z + ½) ≈ z + 1/(24 z) − 37/(5760 z³).
    """
    if values.dtype != np.float32:
        return digamma(values)
    steps = 1 / values + 1 / (values + 1) + 1 / (values + 2)
    z = values + 2.5
    inverse = 1 / z
    return np.log(z + inverse * (1 / 24 - 37 / 5760 * inverse * inverse)) - steps


def divergence(counts: np.ndarray, prior: np.ndarray, smoothing: float = 0.0) -> float:
    """Σ KL(Dirichlet(counts) ‖ Dirichlet(prior)) over rows, with ``smoothing`` added to both."""
    logs = expected_log(counts, smoothing).astype(np.float64)
    counts, prior = counts.astype(np.float64) + smoothing, prior.astype(np.float64) + smoothing
    copies = counts.shape[1] // prior.shape[1]
    return float(
        gammaln(row_sums(counts)).sum()
        - gammaln(counts).sum()
        - gammaln(copies * row_sums(prior)).sum()
        + copies * gammaln(prior).sum()
        + np.vdot(counts - prior, logs)
    )


def best_alpha(mean_log: float, k: int, least: float, most: float) -> float:
    """The likeliest symmetric Dirichlet, given the mean of E log π over people and groups."""
    from scipy.optimize import brentq  # slow to import, and only the paper variant needs it

    def slope(alpha: float) -> float:
        return digamma(k * alpha) - digamma(alpha) + mean_log

    if k == 1 or slope(least) <= 0:
        return least
    return most if slope(most) >= 0 else brentq(slope, least, most)


def best_membership(counts: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The rows π that maximise Σ counts·log π − costs·π: counts / (λ + costs), summing to 1."""
    costs = costs + row_maxima(-costs)
    # Both are lower bounds on λ, and from below Newton's method on 1 / Σπ cannot overshoot.
    total = row_sums(counts)
    multiplier = np.maximum(row_maxima(counts - costs), total - row_sums(counts * costs) / total)
    tolerance = 1e-10 if counts.dtype == np.float64 else 1e-4
    for _ in range(50):
        inverse = 1 / (multiplier + costs)
        membership = counts * inverse
        mass = row_sums(membership)
        if mass.max() < 1 + tolerance:
            break
        multiplier += mass * (mass - 1) / row_sums(membership * inverse)
    return membership / mass
