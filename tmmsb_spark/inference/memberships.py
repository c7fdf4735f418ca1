"""The closing pass of a fit: memberships as shares of all mail, and their standard errors."""

from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.inference.algorithm import Update
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.collapsed import ROUNDS, Context, EStep, Totals, role_sums
from tmmsb_spark.inference.damping import Damping
from tmmsb_spark.inference.dirichlet import TINY, row_sums
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.standard_errors import RoleEvidence, membership_errors
from tmmsb_spark.inference.state import People, State
from tmmsb_spark.inference.sums import PersonSums, Sums
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.inference.variants.base import RoleSizes


@dataclass(frozen=True)
class Estimate:
    parameters: Parameters
    draws: np.ndarray  # by person: how many independent messages their mail is worth


@dataclass(frozen=True)
class ClosingPass:
    """Damping finds the groups, but a membership is a share of all of a person's mail.

    So with ``recounts``, memberships are fitted once more on undamped sums, under the same B. With
    B held nothing can drift, so groups are drawn with π itself, as they are in a prediction.
    """

    variant: str
    recounts: bool = True

    def prepare(self, state: State) -> Context:
        return Context.of(state, VARIANTS[self.variant])

    def sum_messages(self, context: Context, people: People, block: Block) -> Sums:
        """It adds two tables to those of a pass: [Σ φ² | Σ thread length²] for both ends."""
        if self._recounts(context):
            people = replace(people, geometric=np.maximum(people.membership, TINY))
        step = EStep(VARIANTS[self.variant], context, people, block)
        senders, recipients = len(step.sender_ids), len(step.recipient_ids)
        by_sender, by_recipient = np.zeros((senders, 2)), np.zeros((recipients, 2))
        for chunk, roles in step.roles():
            step.add(chunk, roles, Damping())
            posterior, weights = roles.posterior, chunk.weights.astype(float)
            squares = np.einsum("nk,nk->n", posterior, posterior) * weights
            columns = np.column_stack([squares, weights**2 / _threads(chunk, context.damping)])
            by_sender += chunk.sender_matrix(senders).T @ columns
            by_recipient += chunk.recipient_matrix(recipients).T @ columns
        sums = step.sums()
        more = PersonSums(step.sender_ids, by_sender), PersonSums(step.recipient_ids, by_recipient)
        return Sums(sums.tables + more, sums.totals)

    def update_people(
        self, context: Context, people: People, tables: list[np.ndarray], totals: np.ndarray
    ) -> Update:
        variant, people = VARIANTS[self.variant], people.astype(np.float64)
        sums = role_sums(tables, totals, np.float64)
        if self._recounts(context):
            # θ stays damped in the result, but here it must fit the sums.
            people = replace(people, popularity=variant.refine(people, context.B, sums).popularity)
            for _ in range(ROUNDS):
                drawn_with = replace(people, geometric=people.membership)
                _, membership, popularity, _ = variant.refine(drawn_with, context.B, sums)
                people = People(membership, membership, popularity, people.prior)
        people = replace(people, membership=people.membership / row_sums(people.membership))
        by_sender, by_recipient = tables[2:]
        sent = RoleEvidence(sums.sent, by_sender[:, :1])
        got = RoleEvidence(sums.got, by_recipient[:, :1])
        # Kish's effective sample size, (Σ weights)² / Σ weights², where a thread weighs its length.
        squares = np.maximum(by_sender[:, 1:] + by_recipient[:, 1:], TINY)
        draws = row_sums(sums.sent + sums.got) ** 2 / squares
        errors = membership_errors(people, variant.rates(context.B), sent, got, draws)
        return Update({"membership": people.membership, "sd": errors, "draws": draws[:, 0]}, {})

    def finish(self, state: State, totals: np.ndarray, update: Update) -> Estimate:
        variant, membership = VARIANTS[self.variant], update.tables["membership"]
        whole, role_totals = Totals.of(totals), variant.role_totals(state.people, state.B)
        reachable = (whole.deliveries + TINY) / (whole.offered * np.abs(role_totals) + TINY)
        sizes = RoleSizes(whole.messages, whole.mean_sizes, np.clip(reachable, 1e-3, 1))
        popularity = state.people.popularity.astype(np.float64)
        B = variant.calibrated_B(state.B, membership, popularity, sizes)
        parameters = Parameters(self.variant, B, membership, popularity, update.tables["sd"])
        return Estimate(parameters, update.tables["draws"])

    def _recounts(self, context: Context) -> bool:
        return self.recounts and context.damping.power < 1


def _threads(block: Block, damping: Damping) -> np.ndarray:
    """By row. Without times they are unknown, and the row's damped weight stands in."""
    damped = np.add.reduceat(damping.delivery_weights(block, np.dtype(float)), block.starts[:-1])
    return np.minimum(block.threads, block.weights * damped / block.sizes)
