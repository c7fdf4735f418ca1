"""Choose among given numbers of groups, by a full fit of each."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.prediction import mean, moments, standard_error, sum_each
from tmmsb_spark.evaluation.splits import Draw
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import Backend
from tmmsb_spark.inference.options import FitOptions, check_k
from tmmsb_spark.inference.parameters import Parameters, Predictor, pair_chances
from tmmsb_spark.inference.search import parameters_of, run_to_end, search
from tmmsb_spark.inference.state import Activity, Restart

logger = logging.getLogger(__name__)

CRITERIA = ("bic", "heldout", "pairs")
HELDOUT_SHARE = 0.2
MAX_CANDIDATES = 100

# The paper's BIC: 2 log L − (K² + K) log |Y|, where larger is better.
#
# With p_ij the chance that j receives what i sends, log L is the sum of two parts: log(1 − p_ij)
# for every message and every other person, and the log odds of p_ij for every delivery.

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


@dataclass(frozen=True)
class Selection:
    """The chosen fit of the whole log, and the content of selection.json."""

    parameters: Parameters
    run: Restart
    summary: dict[str, Any]


def candidates(ks: Sequence[int]) -> list[int]:
    """The values of k in order and without repeats, checked."""
    ordered = sorted({int(k) for k in ks})
    if not 1 <= len(ordered) <= MAX_CANDIDATES:
        raise InputError(
            f"give from 1 to {MAX_CANDIDATES} values of k, not {len(ordered):,}. "
            "Search a wide range in steps first, as in 5,10,20,40."
        )
    check_k(ordered[0])
    check_k(ordered[-1])
    return ordered


def choose_k(
    messages: Backend,
    ks: Sequence[int],
    options: FitOptions,
    criterion: str = "bic",
    by_pairs: list[dict[str, float]] | None = None,
) -> Selection:
    """Search without the held-out messages and score on them; then let each fit see them too.

    The criterion "pairs" has quick fits of its own, so give ``by_pairs``: see ``score_ks``.
    """
    ks, activity = candidates(ks), messages.activity
    draw = Draw(HELDOUT_SHARE, options.seed)
    training = messages.part(draw.left)
    held = activity.messages - training.activity.messages
    if held < 2 or held == activity.messages:
        raise InputError(
            f"{activity.messages:,} messages are too few to hold some out and choose k. "
            "Give a longer log, or name k yourself in 'tmmsb fit'."
        )
    logger.info(f"Fitting {len(ks)} values of k, with {held:,} messages held out")
    partial = search(training, ks, options)
    partial_fits = parameters_of(training, partial, options)

    logger.info("Continuing each fit on all the messages")
    continued = [
        Restart(replace(r.state, people=r.state.people.astype(activity.dtype))) for r in partial
    ]
    runs = run_to_end(messages, continued, options)
    fits = list(zip(partial_fits, parameters_of(messages, runs, options), strict=True))

    def score(block: Block, fits: tuple[Parameters, Parameters]) -> np.ndarray:
        heldout = draw.taken(block)
        log_likelihood = Predictor.of(fits[0]).predict(heldout)[1]
        return np.r_[moments(log_likelihood, heldout.weights), delivery_log_odds(block, fits[1])]

    logger.info("Scoring the fits")
    scores: list[dict[str, Any]] = []
    for i, sums in enumerate(sum_each(messages, score, fits, 2 * sum(ks))):
        value, error = bic(fits[i][1], activity, sums[3])
        scores.append(
            {
                "k": ks[i],
                "bic": value,
                "bic_error": error,
                "heldout": mean(sums[:3]),
                "heldout_se": standard_error(sums[:3]),
                **(by_pairs[i] if by_pairs else {"pairs": None, "pairs_se": None}),
                "converged": partial[i].converged and runs[i].converged,
            }
        )
    best = int(np.argmax([entry[criterion] for entry in scores]))
    has_room = {0: ks[0] > 1, len(ks) - 1: ks[-1] < activity.people}
    summary = {
        "k": ks[best],
        "criterion": criterion,
        "at_edge": has_room.get(best, False),
        "heldout_messages": held,
        "scores": scores,
    }
    return Selection(fits[best][1].numbered_by_size(), runs[best], summary)
