"""The M-step: from the E-step's sums to each person's γ, π and θ, and then to B and α."""

from dataclasses import replace

import numpy as np

from tmmsb_spark.inference.dirichlet import (
    TINY,
    alpha_with,
    divergence,
    left_out_mean,
    purity,
    row_sums,
)
from tmmsb_spark.inference.e_step import Totals, role_sums
from tmmsb_spark.inference.state import People, State, Sums, Update
from tmmsb_spark.inference.variants.base import Refined, Variant

ROUNDS = 3  # of the per-person step, for each E-step


def update_people(variant: Variant, B: np.ndarray, people: People, sums: Sums) -> Update:
    """For any range of people, given their rows of the sums."""
    dtype = people.membership.dtype
    precision = np.float64 if variant.needs_double_precision else dtype
    fitted, by_role = people.astype(precision), role_sums(sums, precision)
    for _ in range(ROUNDS):
        refined = variant.refine(fitted, B, by_role)
        leave_one_out = leave_one_out_mean(variant, refined, fitted.prior)
        fitted = People(refined.membership, leave_one_out, refined.popularity, fitted.prior)

    log_tilt = np.log(_tilt(refined))
    penalty = (
        float((fitted.prior * log_tilt).sum(dtype=np.float64))
        - divergence(refined.counts, fitted.prior, np.log(fitted.leave_one_out) - log_tilt)
        + variant.popularity_log_prior(fitted.popularity)
    )
    partial_sums = {
        "B": refined.B_sums.astype(np.float64),
        "scale": variant.scale_sums(fitted, by_role.sent),
        "penalty": penalty,
        "purity": purity(refined.counts),
        "movement": np.abs(fitted.membership - people.membership).sum(dtype=np.float64) / 2,
    }
    return Update(vars(fitted.astype(dtype)), partial_sums, sums.totals)


def next_state(variant: Variant, state: State, update: Update) -> State:
    """Once everyone is updated: B and α."""
    people, sums = People(**update.tables), update.sums
    mean_sizes = Totals.of(update.totals).mean_sizes
    people, B = variant.next_model(people, sums["B"], sums["scale"], mean_sizes)
    people = with_next_prior(state, people, update, variant)
    penalty, movement = float(sums["penalty"]), float(sums["movement"] / len(people))
    return replace(state, people=people, B=B, penalty=penalty, movement=movement)


def with_next_prior(state: State, people: People, update: Update, variant: Variant) -> People:
    """The M-step for α. It stops at 1, where every membership is equally likely."""
    if not state.learns_alpha or state.k == 1:
        return people
    alpha = alpha_with(update.sums["purity"] / len(people), state.k)
    alpha = min(max(alpha, variant.least_alpha(state.k)), 1)
    return replace(people, prior=np.full_like(people.prior, alpha))


def leave_one_out_mean(variant: Variant, refined: Refined, prior: np.ndarray) -> np.ndarray:
    """w. Drawing with π itself would let B drift up along a ridge; w carries the uncertainty."""
    leave_one_out = left_out_mean(refined.counts, prior, variant.own_draw)
    return np.maximum(_tilt(refined) * leave_one_out, TINY)


def _tilt(refined: Refined) -> np.ndarray:
    """π over the mean of Dirichlet(γ): the effect of the mail that a person did not receive."""
    return refined.membership * row_sums(refined.counts) / refined.counts
