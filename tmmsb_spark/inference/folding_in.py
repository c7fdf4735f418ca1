"""Go on from an earlier model: start a fit from it, or fold in newcomers or a little new mail.

This is streaming variational Bayes with B held: each person's earlier posterior is their prior.
It is for the degree-corrected variant. Arrays have one row a person, and a newcomer is someone
who has sent and received nothing.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.dirichlet import TINY, expected_log, row_sums
from tmmsb_spark.inference.e_step import Totals, e_step, role_sums
from tmmsb_spark.inference.em import Backend, CollapsedEStep, InMemory
from tmmsb_spark.inference.init import first_state, smoothed
from tmmsb_spark.inference.m_step import ROUNDS, leave_one_out_mean
from tmmsb_spark.inference.memberships import ClosingIteration, standard_errors
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.search import parameters_of
from tmmsb_spark.inference.staff import among, ids_of
from tmmsb_spark.inference.state import Activity, People, Restart, State, Sums, Update
from tmmsb_spark.inference.variants import VARIANTS
from tmmsb_spark.inference.variants.base import RoleSums

SETTLED_WITH_B_HELD = 1e-3  # people have settled when an iteration moves them by less
NEWCOMER_POPULARITY = 1e-6  # any above 0 serves, as a recipient's θ is the same in every role
_FOLDING_ITERATIONS = 3


def continued_state(
    earlier: Parameters, rows: np.ndarray, activity: Activity, options: FitOptions
) -> State:
    """``rows`` gives each person's row in ``earlier``, or one past its last for a newcomer.

    Newcomers start at the mean membership. Whoever is in no row has left, and is dropped.
    """
    is_known = rows < len(earlier.membership)
    membership = np.vstack([earlier.membership, earlier.membership.mean(axis=0)])[rows]
    state = first_state(np.maximum(membership, TINY), activity, options)
    popularity = np.where(is_known, np.append(earlier.popularity, 1)[rows], state.people.popularity)
    leave_one_out = smoothed(membership)
    if options.inference == "mean-field":  # its steps are too small to work off any smoothing
        gamma = membership * (activity.messages + options.alpha * earlier.k)
        leave_one_out = np.exp(expected_log(np.maximum(gamma, options.alpha)))
    people = replace(
        state.people, popularity=popularity, leave_one_out=np.maximum(leave_one_out, TINY)
    )
    return replace(state, people=people.astype(activity.dtype), B=earlier.B)


def refitted(
    parameters: Parameters, messages: Block, times: np.ndarray, options: FitOptions, until: int
) -> Parameters:
    """``parameters`` after at most ``until`` iterations on other messages among the same people."""
    people = len(parameters.membership)
    backend = InMemory.of(messages, people, times if options.allows_for_bursts else None)
    state = continued_state(parameters, np.arange(people), backend.activity, options)
    (restarts,) = deque(backend.advance([Restart(state)], options, until), maxlen=1)
    return parameters_of(backend, restarts, options)[0]


class FoldingIn(CollapsedEStep):
    """An iteration that fits the people alone, as newcomers."""

    def m_step(self, people: People, sums: Sums) -> Update:
        variant, dtype = self.variant, people.membership.dtype
        precision = np.float64 if variant.needs_double_precision else dtype
        people, by_role = people.astype(precision), role_sums(sums, precision)
        for _ in range(ROUNDS):
            refined = variant.refine_newcomers(people, self.state.B, by_role)
            leave_one_out = leave_one_out_mean(variant, refined, people.prior)
            people = People(refined.membership, leave_one_out, refined.popularity, people.prior)
        return Update(vars(people.astype(dtype)), {}, sums.totals)


class ForNewcomers:
    """Other steps, with an M-step for the newcomers alone. It ends with their tables.

    ``offered`` is that of the messages which the E-step does not see, as in ``Totals``.
    """

    def __init__(
        self, steps: FoldingIn | ClosingIteration, is_new: np.ndarray, offered: np.ndarray | float
    ) -> None:
        self.steps, self.state, self.is_new, self.offered = steps, steps.state, is_new, offered

    def e_step(self, block: Block) -> Sums:
        return self.steps.e_step(block).of_chosen(self.is_new)

    def m_step(self, people: People, sums: Sums) -> Update:
        rows = np.flatnonzero(self.is_new[sums.ids[0]])
        if not len(rows):
            return Update({}, {}, sums.totals)
        seen = Totals.of(sums.totals)
        totals = replace(seen, offered=seen.offered + self.offered).vector()
        own = replace(sums.of_chosen(self.is_new), totals=totals)
        return self.steps.m_step(people[rows], own)

    def finish(self, update: Update) -> dict[str, np.ndarray]:
        return update.tables


class Offering(CollapsedEStep):
    """An iteration that changes nothing, and ends with ``Totals.offered``."""

    def e_step(self, block: Block) -> Sums:
        return Sums([], [], super().e_step(block).totals)

    def m_step(self, people: People, sums: Sums) -> Update:
        return Update({}, {}, sums.totals)

    def finish(self, update: Update) -> np.ndarray:
        return Totals.of(update.totals).offered


def newcomers_folded_in(
    earlier: Parameters,
    rows: np.ndarray,
    backend: Backend,
    options: FitOptions,
    offered: np.ndarray | float = 0.0,
) -> Parameters:
    """Of the newcomers, fitted with B and all others held. ``rows`` is as in ``continued_state``.

    Meanwhile they have next to no popularity, so that however many they are, they leave each
    role's total rate as B was fitted with it.
    """
    is_new = rows == len(earlier.membership)
    if not is_new.any():
        return earlier.of_people(rows[is_new])
    state = _held(earlier, rows, backend.activity, options)
    people, variant = state.people, VARIANTS[options.variant]
    for _ in range(options.max_iter):
        iteration = ForNewcomers(FoldingIn(state, variant), is_new, offered)
        newcomers = People(**backend.run_iteration([iteration])[0])
        movement = np.abs(newcomers.membership - people.membership[is_new]).max()
        people.membership[is_new] = newcomers.membership
        people.leave_one_out[is_new] = newcomers.leave_one_out
        if movement < SETTLED_WITH_B_HELD:
            break
    closing = ClosingIteration(state, options.variant, recounts=False)
    (found,) = backend.run_iteration([ForNewcomers(closing, is_new, offered)])
    popularity = newcomers.popularity.astype(float)
    return Parameters(options.variant, earlier.B, found["membership"], popularity, found["sd"])


def _held(earlier: Parameters, rows: np.ndarray, activity: Activity, options: FitOptions) -> State:
    is_new = rows == len(earlier.membership)
    state = continued_state(earlier, rows, activity, options)
    # With the membership of the average recipient, a newcomer says nothing of a message's role.
    membership = state.people.membership.copy()
    membership[is_new] = np.average(earlier.membership, axis=0, weights=earlier.popularity)
    popularity = np.where(is_new, NEWCOMER_POPULARITY, state.people.popularity)
    people = People(membership, membership.copy(), popularity, state.people.prior)
    return replace(state, people=people)


def with_others(
    fitted: Parameters,
    people: np.ndarray,
    among_them: Backend,
    their_mail: Backend,
    deliveries: int,
    options: FitOptions,
) -> Parameters:
    """For everyone in a log, from the parameters of these ``people``, which stay as they are.

    ``their_mail`` is the messages that any other is on. The rest of the log's ``deliveries``
    tell only how much mail the others did not get, and for that the mail ``among_them`` serves.
    """
    state = _held(fitted, np.arange(len(people)), among_them.activity, options)
    (offered,) = among_them.run_iteration([Offering(state, VARIANTS[options.variant])])
    rest = deliveries - their_mail.activity.received.sum()
    offered = offered * rest / among_them.activity.received.sum()

    rows = ids_of(people, their_mail.activity.people)
    is_other = rows < 0
    rows[is_other] = len(people)
    briefly = replace(options, max_iter=min(options.max_iter, _FOLDING_ITERATIONS))
    others = their_mail.run(
        partial(newcomers_folded_in, fitted, rows, options=briefly, offered=offered)
    )
    everyone = fitted.of_people(np.where(is_other, 0, rows))
    for column in "membership", "popularity", "membership_sd":
        getattr(everyone, column)[is_other] = getattr(others, column)
    return everyone


VARIANT = "degree-corrected"
_MOST_ITERATIONS = 20


@dataclass(frozen=True)
class Posterior:
    """What a model knows of its people."""

    parameters: Parameters
    sent: np.ndarray
    received: np.ndarray
    is_active: np.ndarray
    alpha: float
    damps_broadcasts: bool = False

    def with_newcomers(self, rows: np.ndarray, is_active: np.ndarray) -> "Posterior":
        """Each person's row here, or one past the last for a newcomer, who gets the prior."""
        known, is_new = self.parameters, rows == len(self.sent)
        mean = known.membership.mean(axis=0)
        of_prior = np.full(known.k, 1 / (self.alpha * known.k + 1))
        everyone = known.of_people(np.where(is_new, 0, rows))
        assert everyone.membership_sd is not None
        everyone.membership[is_new] = mean
        everyone.membership_sd[is_new] = standard_errors(mean, of_prior)
        everyone.popularity[is_new] = 0
        sent, received = np.append(self.sent, 0)[rows], np.append(self.received, 0)[rows]
        return replace(self, parameters=everyone, sent=sent, received=received, is_active=is_active)


def folded_in(
    earlier: Posterior, threads: Block, got_before: np.ndarray, got_after: np.ndarray
) -> Parameters:
    """After the new mail, which ``threads`` holds as a fit sees it.

    ``got_before`` and ``got_after`` are each person's damped deliveries without it and with it.
    """
    before = earlier.parameters
    membership = _memberships(earlier, threads)
    if not earlier.is_active.all():  # as in a fit, the active move with their own mail alone
        ids = np.where(earlier.is_active, np.arange(len(membership)), -1).astype(np.int32)
        of_active = _memberships(earlier, among(threads, ids)[0])
        is_known = earlier.is_active & (earlier.sent + earlier.received > 0)
        membership[is_known] = of_active[is_known]
    popularity = _popularity(before, membership, got_before, got_after)
    errors = _errors(before, membership)
    return replace(before, membership=membership, popularity=popularity, membership_sd=errors)


def _memberships(earlier: Posterior, threads: Block) -> np.ndarray:
    """Everyone's, by the fit's own steps on these threads. Only the people on them move."""
    before, everyone = earlier.parameters, earlier.parameters.membership.copy()
    if not len(threads):
        return everyone
    variant, touched = VARIANTS[VARIANT], np.union1d(threads.senders, threads.recipients)
    threads = threads.renumbered(ids_of(touched, len(everyone)))
    rates = variant.rates(before.B)
    role_totals = np.maximum(rates @ (before.popularity @ before.membership), TINY)  # Z
    deliveries = (earlier.sent @ before.membership) * role_totals / -np.expm1(-role_totals)
    chances = deliveries / deliveries.sum() * earlier.received.sum() / role_totals  # by role
    exposure = chances @ rates  # by group

    def undamped_popularity(membership: np.ndarray, received: np.ndarray) -> np.ndarray:
        return received / (1 + membership @ exposure)

    # The counts γ that gave the earlier memberships: ``best_membership``, undone.
    membership, received = before.membership[touched], earlier.received[touched]
    draws = (earlier.sent[touched] + received)[:, None]
    cost = np.outer(undamped_popularity(membership, received), exposure)
    multiplier = draws + earlier.alpha * before.k - row_sums(membership * cost)
    prior = np.where(draws > 0, np.maximum(membership * (multiplier + cost), TINY), earlier.alpha)

    popularity = np.maximum(before.popularity[touched], NEWCOMER_POPULARITY)
    people = People(membership, np.maximum(membership, TINY), popularity, prior)
    for _ in range(_MOST_ITERATIONS):
        state = State(people, before.B, damps_broadcasts=earlier.damps_broadcasts)
        sums = e_step(variant, state, role_totals, threads)
        sent, got, _ = role_sums(sums.dense(slice(0, len(people))))
        # The chances to receive are those of all mail, so θ must be that of all mail too.
        of_all_mail = undamped_popularity(people.membership, received + got.sum(axis=1))
        by_role = RoleSums(sent, got, np.broadcast_to(chances, got.shape))
        refined = variant.refine(replace(people, popularity=of_all_mail), before.B, by_role)
        movement = np.abs(refined.membership - people.membership).sum() / 2 / len(people)
        leave_one_out = leave_one_out_mean(variant, refined, np.array(earlier.alpha))
        people = People(refined.membership, leave_one_out, popularity, prior)
        if movement < SETTLED_WITH_B_HELD:
            break
    everyone[touched] = people.membership
    return everyone


def _popularity(
    before: Parameters, membership: np.ndarray, got_before: np.ndarray, got_after: np.ndarray
) -> np.ndarray:
    """θ = (1 + got) / (1 + exposure). A newcomer's exposure is that of others in their groups.

    The total stays as it was, since B was scaled to give the messages' sizes with it.
    """
    is_known = before.popularity > 0
    exposure = np.where(is_known, 1 + got_before, 0) / np.maximum(before.popularity, TINY)
    by_group = exposure @ before.membership / np.maximum(is_known @ before.membership, TINY)
    exposure = np.where(is_known, exposure / (before.membership @ by_group), 1)
    popularity = (1 + got_after) / (exposure * (membership @ by_group))
    return popularity * before.popularity.sum() / popularity.sum()


def _errors(before: Parameters, membership: np.ndarray) -> np.ndarray:
    """They rest on the earlier evidence alone, and so err on the wide side."""
    assert before.membership_sd is not None
    moved = np.flatnonzero((membership != before.membership).any(axis=1))
    shares, earlier_errors = before.membership[moved], before.membership_sd[moved]
    low, high = np.full(shares.shape, -25.0), np.zeros(shares.shape)
    for _ in range(16):  # bisect for the logarithm of the variance of one draw
        middle = (low + high) / 2
        is_short = standard_errors(shares, np.exp(middle)) < earlier_errors
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    errors = before.membership_sd.copy()
    errors[moved] = standard_errors(membership[moved], np.exp(high))
    return errors
