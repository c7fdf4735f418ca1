"""Add a little new mail to a fitted model, without a pass over the mail that it has seen.

This is streaming variational Bayes with B held: each person's earlier posterior is their prior.
It is for the degree-corrected variant.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.collapsed import ROUNDS, Collapsed, Context, geometric_of, role_sums
from tmmsb_spark.inference.damping import Damping
from tmmsb_spark.inference.dirichlet import TINY, row_sums
from tmmsb_spark.inference.memberships import ClosingPass, errors_of
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.standard_errors import binomial_variance
from tmmsb_spark.inference.state import People
from tmmsb_spark.inference.sums import RangeSums
from tmmsb_spark.inference.variants import VARIANTS

VARIANT = "degree-corrected"
_SETTLED = 1e-4  # the mean share of a membership that a pass still moves
_MOST_PASSES = 50


@dataclass(frozen=True)
class Posterior:
    """What a model knows of some people. A newcomer has sent and received nothing."""

    parameters: Parameters
    sent: np.ndarray
    received: np.ndarray
    alpha: float
    context: Context
    offered: np.ndarray  # by role: the chances to receive that the whole log gave each person

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        sent: np.ndarray,
        received: np.ndarray,
        alpha: float,
        burstiness: float,
    ) -> "Posterior":
        """For everyone in a model. It stores no sums by role, so their expectations serve."""
        membership, B = parameters.membership, parameters.B
        role_totals = VARIANTS[VARIANT].rates(B) @ (parameters.popularity @ membership)
        role_totals = np.maximum(role_totals, TINY)
        mean_sizes = role_totals / -np.expm1(-role_totals)
        deliveries = (sent @ membership) * mean_sizes
        deliveries *= received.sum() / deliveries.sum()
        context = Context(B, role_totals, Damping.of(burstiness))
        return cls(parameters, sent, received, alpha, context, deliveries / role_totals)

    def of_people(self, rows: np.ndarray) -> "Posterior":
        """One past the last row stands for a newcomer, who is at the mean membership."""
        known, is_new = self.parameters, rows == len(self.sent)
        some = known.of_people(np.where(is_new, 0, rows))
        some.membership[is_new] = known.membership.mean(axis=0)
        some.popularity[is_new] = known.popularity.min()
        sent, received = np.append(self.sent, 0)[rows], np.append(self.received, 0)[rows]
        return replace(self, parameters=some, sent=sent, received=received)

    @property
    def is_new(self) -> np.ndarray:
        return self.sent + self.received == 0

    @property
    def exposure(self) -> np.ndarray:
        """By group: the deliveries that a pure member of popularity 1 could expect."""
        return self.offered @ VARIANTS[VARIANT].rates(self.context.B)

    def counts(self) -> np.ndarray:
        """The a that gave these memberships: ``best_membership``, undone."""
        membership, exposure = self.parameters.membership, self.exposure
        popularity = _undamped_popularity(self.received, membership, exposure)
        costs = popularity[:, None] * exposure
        draws = self.sent + self.received + self.alpha * self.parameters.k
        multiplier = draws[:, None] - row_sums(membership * costs)
        counts = np.maximum(membership * (multiplier + costs), self.alpha)
        counts[self.is_new] = self.alpha
        return counts


def folded_in(earlier: Posterior, messages: Block) -> Parameters:
    """The memberships of these people and their errors, after new ``messages`` among them.

    ``messages.repeats`` counts each pair in the whole log. The popularities are left as they were.
    """
    variant, context, before = VARIANTS[VARIANT], earlier.context, earlier.parameters
    everyone, exposure = slice(0, len(earlier.sent)), earlier.exposure
    received = earlier.received + messages.received(everyone.stop)
    chances = np.broadcast_to(earlier.offered, before.membership.shape)

    def refined(people: People, found: RangeSums, smoothing: float) -> People:
        sums = role_sums(found.tables, found.totals, np.float64)._replace(chances=chances)
        for _ in range(ROUNDS):
            undamped = _undamped_popularity(received, people.membership, exposure)
            step = variant.refine(replace(people, popularity=undamped), context.B, sums)
            geometric = geometric_of(step, smoothing)
            people = replace(people, membership=step.membership, geometric=geometric)
        return people

    # A membership is a share of the mail as it was sent, so no sum is damped.
    passes, as_sent = Collapsed(variant), replace(context, damping=Damping())
    start = np.maximum(before.membership, TINY)
    people = People(start, start, before.popularity, earlier.counts())
    for _ in range(_MOST_PASSES):
        found = RangeSums.of(passes.sum_messages(as_sent, people, messages), everyone)
        last, people = people, refined(people, found, context.damping.smoothing)
        if np.abs(people.membership - last.membership).sum() / 2 < _SETTLED * len(people):
            break

    found = RangeSums.of(ClosingPass(VARIANT).sum_messages(context, people, messages), everyone)
    people = refined(people, found, smoothing=0)
    alone = replace(people, prior=np.full((len(people), 1), earlier.alpha))
    new_errors = errors_of(alone, variant.rates(context.B), found.tables)
    errors = _pooled_errors(earlier, people.membership, new_errors)
    return replace(before, membership=people.membership, membership_sd=errors)


def _undamped_popularity(
    received: np.ndarray, membership: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """The θ that goes with a stored membership, which is undamped too."""
    return (1 + received) / (1 + membership @ exposure)


def _pooled_errors(
    earlier: Posterior, membership: np.ndarray, new_errors: np.ndarray
) -> np.ndarray:
    """Information adds up. Both parts hold the prior's, which counts once."""
    before = earlier.parameters
    assert before.membership_sd is not None
    of_prior = earlier.alpha * before.k + 1
    gained = np.maximum(_information(membership, new_errors) - of_prior, 0)
    information = _information(before.membership, before.membership_sd) + gained
    pooled = np.sqrt(binomial_variance(membership) / information)
    return np.where(earlier.is_new[:, None], new_errors, pooled)


def _information(membership: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """As a number of certain draws."""
    return np.maximum(binomial_variance(membership) / np.maximum(errors**2, TINY), 1)


def popularity_after(
    earlier: Posterior, membership: np.ndarray, got_before: np.ndarray, got_after: np.ndarray
) -> np.ndarray:
    """θ = (1 + got) / (1 + exposure) for everyone, where ``got`` is their deliveries, damped.

    The total stays as it was, since B was scaled to give the messages' sizes with it.
    """
    known, before = ~earlier.is_new, earlier.parameters
    popularity = np.maximum(before.popularity, TINY)
    implied = np.maximum((1 + got_before) / popularity - 1, 0)
    by_group = (implied * known) @ before.membership / (known @ before.membership + TINY)
    by_move = (1 + membership @ by_group) / (1 + before.membership @ by_group)
    exposure = np.where(known, (1 + implied) * by_move, 1 + membership @ by_group)
    following = (1 + got_after) / exposure
    return following * popularity[known].sum() / following.sum()
