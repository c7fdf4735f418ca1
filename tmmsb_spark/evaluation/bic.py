"""The paper's BIC: 2 log L − (K² + K) log |Y|, where larger is better.

With p_ij the chance that j receives what i sends, log L is the sum of two parts: log(1 − p_ij) for
every message and every other person, and the log odds of p_ij for every delivery.
"""

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.parameters import Parameters, pair_chances
from tmmsb_spark.inference.state import Activity

EXACT_PAIRS = 200_000_000  # senders × people; the rest of a larger sum comes from a series
_CHUNK_ENTRIES = 2_000_000
_MOST = 1 - 1e-12


def bic(parameters: Parameters, activity: Activity, log_odds: float) -> tuple[float, float]:
    """The BIC and a bound on its error, given ``delivery_log_odds`` over the whole log."""
    silence, error = silence_log_likelihood(parameters, activity.sent)
    penalty = (parameters.k**2 + parameters.k) * np.log(activity.received.sum())
    return float(2 * (silence + log_odds) - penalty), 2 * error


def delivery_log_odds(block: Block, parameters: Parameters) -> float:
    receive, total = _receive(parameters), 0.0
    for _, chunk in block.chunks(_CHUNK_ENTRIES // parameters.k):
        rows = chunk.rows
        p = pair_chances(parameters.membership, receive, chunk.senders[rows], chunk.recipients)
        total += (np.log(p) - np.log1p(-p)) @ chunk.weights[rows]
    return float(total)


def silence_log_likelihood(
    parameters: Parameters, sent: np.ndarray, exact_pairs: int = EXACT_PAIRS
) -> tuple[float, float]:
    """Σ_i sent_i Σ_{j≠i} log(1 − p_ij), and a bound on its error.

    Over all senders, p + p²/2 needs only two moments of the memberships. What the series has left
    is between 0 and p² · top / (3 (1 − top)), where top is the recipient's highest p in any role.
    The recipients with the most left are summed exactly, as many as ``exact_pairs`` allows.
    """
    receive, senders = _receive(parameters), np.flatnonzero(sent)
    membership, sent = parameters.membership[senders], sent[senders].astype(np.float64)
    firsts = receive @ (sent @ membership)
    squares = np.einsum("ij,ij->i", receive @ ((membership.T * sent) @ membership), receive)
    top = receive.max(axis=1)
    left = squares * top / (3 * (1 - top))
    exact, series = np.split(np.argsort(-left, kind="stable"), [exact_pairs // len(senders)])

    error = left[series].sum() / 2  # the middle of the range stands for what is left
    total = -(firsts[series] + squares[series] / 2).sum() - error
    step = max(16, _CHUNK_ENTRIES // len(senders))
    for first in range(0, len(exact), step):
        minus_p = -receive[exact[first : first + step]] @ membership.T
        total += (np.log1p(minus_p, out=minus_p) @ sent).sum()
    total -= sent @ np.log1p(-np.einsum("ij,ij->i", membership, receive[senders]))
    return float(total), float(error)


def _receive(parameters: Parameters) -> np.ndarray:
    return np.minimum(parameters.receive_probability(), _MOST)
