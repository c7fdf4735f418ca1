"""Start from an earlier model, among people who may have come and gone since."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.dirichlet import TINY, expected_log
from tmmsb_spark.inference.e_step import Totals, role_sums
from tmmsb_spark.inference.em import Backend, CollapsedEStep, InMemory
from tmmsb_spark.inference.home import ids_of
from tmmsb_spark.inference.init import first_state, smoothed
from tmmsb_spark.inference.m_step import ROUNDS, leave_one_out_mean
from tmmsb_spark.inference.memberships import ClosingIteration
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.search import parameters_of
from tmmsb_spark.inference.state import Activity, People, Restart, State
from tmmsb_spark.inference.sums import Sums, Update
from tmmsb_spark.inference.variants import VARIANTS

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
