"""The paper's Algorithm 1: every person draws a group in every message, at a cost of N·M·K.

No φ is stored. With w = exp(E log π), a receiver's φ is w_m ⊙ u_n, normalised, where u_n depends
only on the sender's φ and on whether m received. Sums over people are then matrix products.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax, xlogy

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.dirichlet import TINY, divergence, expected_log, purity, row_sums
from tmmsb_spark.inference.m_step import with_next_prior
from tmmsb_spark.inference.state import People, State, Sums, Update
from tmmsb_spark.inference.variants import VARIANTS

ALTERNATIONS = 5  # between the sender's φ and the receivers', in each iteration
_CHUNK_ENTRIES = 100_000  # messages × people at a time
_MARGIN = 1e-10  # keeps log B and log(1 − B) finite


class MeanField:
    """Its one table is Σ_n φ; its totals are the bound, then B's expected ones and zeros."""

    def __init__(self, state: State) -> None:
        self.state = state

    def e_step(self, block: Block) -> Sums:
        people, B = self.state.people, np.clip(self.state.B, _MARGIN, 1 - _MARGIN)
        leave_one_out = people.leave_one_out.astype(np.float64)
        draws, totals = np.zeros_like(leave_one_out), np.zeros(1 + 2 * B.size)
        for _, chunk in block.chunks(max(1, _CHUNK_ENTRIES // len(people))):
            chunk_draws, chunk_totals = _sum_chunk(B, leave_one_out, chunk)
            draws += chunk_draws
            totals += chunk_totals
        return Sums.of(draws, totals)

    def m_step(self, people: People, sums: Sums) -> Update:
        gamma = people.prior + sums.tables[0]
        leave_one_out = np.maximum(np.exp(expected_log(gamma)), TINY)
        updated = replace(people, membership=gamma / row_sums(gamma), leave_one_out=leave_one_out)
        penalty = -divergence(gamma, people.prior, expected_log(gamma))
        partial_sums = {"penalty": penalty, "purity": purity(gamma)}
        return Update(vars(updated.astype(people.membership.dtype)), partial_sums, sums.totals)

    def finish(self, update: Update) -> tuple[State, float]:
        state, totals = self.state, update.totals
        ones, zeros = totals[1:].reshape(2, state.k, state.k)
        B = np.clip(ones / np.maximum(ones + zeros, TINY), _MARGIN, 1 - _MARGIN)
        people = with_next_prior(state, People(**update.tables), update, VARIANTS["paper"])
        penalty = float(update.sums["penalty"])
        return replace(state, people=people, B=B, penalty=penalty), float(totals[0]) + state.penalty


def _sum_chunk(B: np.ndarray, w: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The φ update. ``role`` is the sender's φ; ``hits`` and ``misses`` add up the receivers'."""
    log_hit, log_miss = np.log(B), np.log1p(-B)
    rows, weights = block.rows, block.weights[:, None].astype(np.float64)
    log_sender, recipients = np.log(w[block.senders]), w[block.recipients]
    received = block.recipient_matrix(len(w))
    # The people whose draw is not that of a non-recipient.
    involved = np.r_[rows, np.arange(len(block))], np.r_[block.recipients, block.senders]

    role = softmax(log_sender, axis=1)
    for alternation in range(ALTERNATIONS + 1):
        hit, miss = np.exp(role @ log_hit), np.exp(role @ log_miss)
        received.data = 1 / row_sums(hit[rows] * recipients)[:, 0]
        passed_over = np.reciprocal(miss @ w.T)
        passed_over[involved] = 0
        hits, misses = hit * (received @ w), miss * (passed_over @ w)
        if alternation < ALTERNATIONS:
            scores = log_sender + hits @ log_hit.T + misses @ log_miss.T
            role = softmax(scores, axis=1)

    draws = w * (received.T @ (weights * hit) + passed_over.T @ (weights * miss))
    draws += block.sender_matrix(len(w)).T @ (weights * role)
    passed_over[involved] = 1
    bound = row_sums(role * log_sender - xlogy(role, role)) - row_sums(np.log(passed_over))
    total = np.vdot(weights, bound) - np.log(received.data) @ weights[rows, 0]
    ones, zeros = (weights * role).T @ hits, (weights * role).T @ misses
    return draws, np.r_[total, ones.ravel(), zeros.ravel()]
