"""The closing iteration of a fit: memberships as shares of all mail, with standard errors.

The errors come from each person's observed information.
Nobody's draws are seen: each has only a posterior q over the groups. With Q = Σ q qᵀ over a
person's n draws and p their mean, the variance of the share p_l is p_l² ((Q⁻¹)_ll − 1 / n). That
is the multinomial variance if every draw is certain, and grows with the uncertainty. B and the
other people are taken as known.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.dirichlet import TINY, row_sums
from tmmsb_spark.inference.e_step import Statistics, Totals, role_sums
from tmmsb_spark.inference.m_step import ROUNDS
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.state import People, State, Sums, Update
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.inference.variants.base import RoleSizes

_LEADING_GROUPS = 4  # the others count as one, which keeps Q small at any K


class RoleEvidence(NamedTuple):
    """A person's messages in one direction."""

    by_role: np.ndarray  # people × roles: Σ φ
    squares: np.ndarray  # people × 1: Σ φ², over messages and roles


def membership_errors(
    people: People, rates: np.ndarray, sent: RoleEvidence, got: RoleEvidence, draws: np.ndarray
) -> np.ndarray:
    """People × groups. ``draws`` (people × 1) counts the messages as independent ones."""
    membership, k = people.membership, len(rates)
    if k == 1:
        return np.zeros_like(membership)
    leading = np.argsort(-membership, axis=1, kind="stable")[:, : min(k - 1, _LEADING_GROUPS)]

    # People × roles × kept groups: the posterior of the person's own draw, given the role.
    is_role = np.arange(k)[:, None] == leading[:, None, :]
    mixed = np.maximum(people.leave_one_out @ rates.T, TINY)
    weights = np.take_along_axis(people.leave_one_out, leading, axis=1)
    receiving = rates.T[leading].transpose(0, 2, 1) * weights[:, None, :] / mixed[:, :, None]
    products = _products(sent, _with_rest(is_role)) + _products(got, _with_rest(receiving))

    # Scale to the independent draws, and add the prior as draws that are certain.
    products *= (draws / np.maximum(row_sums(sent.by_role + got.by_role), TINY))[:, :, None]
    prior = np.broadcast_to(people.prior, membership.shape).sum(axis=1, keepdims=True) + 1
    kept = np.arange(leading.shape[1] + 1)
    shares = _with_rest(np.take_along_axis(membership, leading, axis=1))
    products[:, kept, kept] += prior * np.maximum(shares, 1e-9)

    counts = products.sum(axis=2)
    total = row_sums(counts)
    mean = counts / total
    variance = mean**2 * (np.linalg.inv(products)[:, kept, kept] - 1 / total)
    # One more draw in both terms of each ratio: at a share of 0 they would be 0 / 0.
    binomial = binomial_variance(mean) + 1 / total
    per_unit = np.clip((variance + 1 / total**2) / binomial, 1 / total, 1)

    # From the share of draws to π by the delta method: their log odds differ by a constant.
    per_unit = np.minimum(per_unit * (binomial_variance(shares) + 1 / total) / binomial, 1)
    by_group = np.repeat(per_unit[:, -1:], k, axis=1)
    np.put_along_axis(by_group, leading, per_unit[:, :-1], axis=1)
    return standard_errors(membership, by_group, 1 / total)


def standard_errors(
    shares: np.ndarray, per_draw: np.ndarray, one_draw: np.ndarray | None = None
) -> np.ndarray:
    """Of shares that rest on as much as 1 / ``per_draw`` certain draws.

    Even a share of 0 is uncertain, by ``one_draw``: the share that the next draw would make.
    """
    one_draw = per_draw if one_draw is None else one_draw
    return np.sqrt(np.minimum(per_draw * (binomial_variance(shares) + one_draw), 1 / 4))


def binomial_variance(shares: np.ndarray) -> np.ndarray:
    """Of one draw. Rounding may leave a share just above 1."""
    return shares * np.maximum(1 - shares, 0)


def _with_rest(shares: np.ndarray) -> np.ndarray:
    rest = np.maximum(1.0 - shares.sum(axis=-1, keepdims=True), 0)
    return np.concatenate([shares, rest], axis=-1)


def _products(evidence: RoleEvidence, given_role: np.ndarray) -> np.ndarray:
    """Σ q qᵀ, as a blend of certain roles and wholly unknown ones that has the observed Σ φ²."""
    count = np.maximum(row_sums(evidence.by_role), TINY)
    if_unknown = row_sums((evidence.by_role / count) ** 2)
    certainty = (evidence.squares / count - if_unknown) / np.maximum(1 - if_unknown, 1e-9)
    certainty = np.clip(certainty, 0, 1)[:, :, None]

    weighted = (evidence.by_role[:, :, None] * given_role).transpose(0, 2, 1)
    totals = weighted.sum(axis=2, keepdims=True)
    unknown = totals * totals.transpose(0, 2, 1) / count[:, :, None]
    return certainty * (weighted @ given_role) + (1 - certainty) * unknown


@dataclass(frozen=True)
class Estimate:
    parameters: Parameters
    draws: np.ndarray  # by person: how many independent messages their mail is worth


class ClosingIteration:
    """Damping finds the groups, but a membership is a share of all of a person's mail.

    So with ``recounts``, memberships are fitted once more on undamped sums, under the same B. With
    B held nothing can drift, so groups are drawn with π itself, as they are in a prediction.
    """

    def __init__(self, state: State, variant: str, recounts: bool = True) -> None:
        self.state, self.name, self.variant = state, variant, VARIANTS[variant]
        self.recounts = recounts and state.damping.power < 1
        self.role_totals = self.variant.role_totals(state.people, state.B)

    def e_step(self, block: Block) -> Sums:
        """It adds two tables to the usual ones: [Σ φ² | Σ thread length²] for both ends."""
        state, people = self.state, self.state.people
        if self.recounts:
            people = replace(people, leave_one_out=np.maximum(people.membership, TINY))
        step = Statistics(self.variant, replace(state, people=people), self.role_totals, block)
        senders, recipients = len(step.sender_ids), len(step.recipient_ids)
        by_sender, by_recipient = np.zeros((senders, 2)), np.zeros((recipients, 2))
        for chunk, roles in step.roles():
            step.add(chunk, roles, Damping(of_broadcasts=state.damps_broadcasts))
            posterior, weights = roles.posterior, chunk.weights.astype(float)
            squares = np.einsum("nk,nk->n", posterior, posterior) * weights
            columns = np.column_stack([squares, weights**2 / _threads(chunk, state.damping)])
            by_sender += chunk.sender_matrix(senders).T @ columns
            by_recipient += chunk.recipient_matrix(recipients).T @ columns
        sums = step.sums()
        return Sums(2 * sums.ids, [*sums.tables, by_sender, by_recipient], sums.totals)

    def m_step(self, people: People, sums: Sums) -> Update:
        variant, B, people = self.variant, self.state.B, people.astype(np.float64)
        by_role = role_sums(sums)
        if self.recounts:
            # θ stays damped in the result, but here it must fit the sums.
            people = replace(people, popularity=variant.refine(people, B, by_role).popularity)
            for _ in range(ROUNDS):
                drawn_with = replace(people, leave_one_out=people.membership)
                _, membership, popularity, _ = variant.refine(drawn_with, B, by_role)
                people = People(membership, membership, popularity, people.prior)
        people = replace(people, membership=people.membership / row_sums(people.membership))
        by_sender, by_recipient = sums.tables[2:]
        sent = RoleEvidence(by_role.sent, by_sender[:, :1])
        got = RoleEvidence(by_role.got, by_recipient[:, :1])
        # Kish's effective sample size, (Σ weights)² / Σ weights², where a thread weighs its length.
        squares = np.maximum(by_sender[:, 1:] + by_recipient[:, 1:], TINY)
        draws = row_sums(by_role.sent + by_role.got) ** 2 / squares
        errors = membership_errors(people, variant.rates(B), sent, got, draws)
        tables = {"membership": people.membership, "sd": errors, "draws": draws[:, 0]}
        return Update(tables, {}, sums.totals)

    def finish(self, update: Update) -> Estimate:
        state, membership, whole = self.state, update.tables["membership"], Totals.of(update.totals)
        reachable = (whole.deliveries + TINY) / (whole.offered * np.abs(self.role_totals) + TINY)
        sizes = RoleSizes(whole.messages, whole.mean_sizes, np.clip(reachable, 1e-3, 1))
        popularity = state.people.popularity.astype(np.float64)
        B = self.variant.calibrated_B(state.B, membership, popularity, sizes)
        parameters = Parameters(self.name, B, membership, popularity, update.tables["sd"])
        return Estimate(parameters, update.tables["draws"])


def _threads(block: Block, damping: Damping) -> np.ndarray:
    """By row. Without times they are unknown, and the row's damped weight stands in."""
    damped = np.add.reduceat(damping.delivery_weights(block, np.dtype(float)), block.starts[:-1])
    return np.minimum(block.threads, block.weights * damped / block.sizes)
