"""Fit one window given what the earlier ones left behind, and decide who has moved."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from tmmsb_spark.inference.em import Backend, Collapsed, Iteration, Outcome, iterate
from tmmsb_spark.inference.init import first_state, smoothed
from tmmsb_spark.inference.memberships import ClosingIteration, Estimate
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.staff import ENOUGH_MAIL
from tmmsb_spark.inference.state import Activity, People, Restart, State, Update
from tmmsb_spark.inference.variants import VARIANTS

# Decide who has changed group, from counts of each person's mail by group.
#
# A move needs one group ahead in the earlier mail, another ahead in the mail since, and a shift
# between the two that chance does not explain. Evidence adds up over windows, so a quiet person's
# move is found late, not guessed early.

CLEAR_LEAD, CLEAR_SHIFT = 1.5, 4.5  # standard errors; everyone is tested in every window
FIRST_DISPERSION = 2.0
_DISPERSION_MEMORY = 20  # the earlier estimate counts as this many people
_MEDIAN_CHI_SQUARE = 0.455


class MoveCounts(NamedTuple):
    """One row a person. Counts are messages sent and received, shared out over the groups."""

    settled: np.ndarray  # the counts behind the person's group
    recent: np.ndarray  # the counts since another group took the lead, if one has
    since: np.ndarray  # the window in which it did

    @classmethod
    def none(cls, people: int, k: int) -> "MoveCounts":
        return cls(np.zeros((people, k)), np.zeros((people, k)), np.zeros(people, np.int32))


class Moves(NamedTuple):
    """One entry for each person who moved."""

    rows: np.ndarray
    from_group: np.ndarray
    to_group: np.ndarray
    since: np.ndarray
    z_score: np.ndarray  # of the shift


def weigh(
    earlier: MoveCounts, counts: np.ndarray, window: int, dispersion: float
) -> tuple[MoveCounts, Moves]:
    """Add one window's counts, which must owe nothing to a person's own past."""
    settled, recent = earlier.settled, earlier.recent + counts
    since = np.where(earlier.recent.any(axis=1), earlier.since, np.int32(window))
    old, new = settled.argmax(axis=1), recent.argmax(axis=1)
    everyone, error = np.arange(len(counts)), np.sqrt(dispersion)
    before, after = settled[everyone, [old, new]], recent[everyone, [old, new]]
    was_clear, is_clear = _lead(before) >= CLEAR_LEAD * error, -_lead(after) >= CLEAR_LEAD * error
    shift = _shift(before, after) / error
    moved = was_clear & is_clear & (shift >= CLEAR_SHIFT)
    waiting = (was_clear & ~moved)[:, None]
    settled = np.where(moved[:, None], recent, settled + recent * ~waiting)
    rows = np.flatnonzero(moved)
    moves = Moves(rows, old[rows], new[rows], since[rows], shift[rows])
    return MoveCounts(settled, recent * waiting, since), moves


def next_dispersion(dispersion: float, settled: np.ndarray, counts: np.ndarray) -> float:
    """How many times more the counts vary than independent draws would.

    Mail comes in threads, and a received message fits several groups. Both show in how the share
    of the main group wanders among those who keep it.
    """
    rows, group = np.arange(len(counts)), settled.argmax(axis=1)
    own = np.stack([settled[rows, group], counts[rows, group]])
    totals = np.stack([settled.sum(axis=1), counts.sum(axis=1)])
    share = own.sum(axis=0) / np.maximum(totals.sum(axis=0), 1)
    variance = share * (1 - share)
    telling = (counts.argmax(axis=1) == group) & (variance * totals.min(axis=0) >= 1)
    if not telling.any():
        return dispersion
    before, after = own[:, telling] / totals[:, telling]
    squares = (before - after) ** 2 / (variance[telling] * (1 / totals[:, telling]).sum(axis=0))
    found = max(1.0, float(np.median(squares)) / _MEDIAN_CHI_SQUARE)
    return float(np.average([dispersion, found], weights=[_DISPERSION_MEMORY, len(squares)]))


def _lead(counts: np.ndarray) -> np.ndarray:
    """The sign test's z, first row over second. With 4 added, a handful is never clear."""
    return (counts[0] - counts[1]) / np.sqrt(counts.sum(axis=0) + 4)


def _shift(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The two-proportion z for the fall in the first row's share, with one added to each count."""
    first = np.stack([before[0], after[0]]) + 1
    totals = np.stack([before.sum(axis=0), after.sum(axis=0)]) + 2
    shares, pooled = first / totals, first.sum(axis=0) / totals.sum(axis=0)
    return (shares[0] - shares[1]) / np.sqrt(pooled * (1 - pooled) * (1 / totals).sum(axis=0))


_SMOOTHING = 0.3  # of an initial membership is spread evenly, or no other group could gain
_WHOLE_STEPS = 15  # then ever shorter ones: in a trickle of mail, whole steps can cycle
_OPENING_WEIGHT = 2.0  # small, because the windows of the opening see the same mail again


@dataclass
class Carried:
    """What is carried from window to window, for everyone or for some. One row a person."""

    counts: np.ndarray  # faded messages by group; zeros for someone not yet seen
    evidence: MoveCounts
    B: np.ndarray
    exposure: np.ndarray  # the faded chances to receive that each entry of B rests on
    alpha: float = np.nan  # that of the opening
    dispersion: float = FIRST_DISPERSION

    @classmethod
    def blank(cls, people: int, k: int) -> "Carried":
        return cls(np.zeros((people, k)), MoveCounts.none(people, k), *np.zeros((2, k, k)))

    @classmethod
    def first(
        cls, opening: Parameters, alpha: float, activity: Activity, windows: int
    ) -> "Carried":
        """From the fit of the ``opening``: the pooled mail of the first ``windows``."""
        membership = opening.membership.astype(np.float64)
        exposure = _exposure(membership, opening.popularity, activity) / windows
        evidence = MoveCounts.none(*membership.shape)
        return cls(_OPENING_WEIGHT * membership, evidence, opening.B, exposure, alpha)

    def of(self, rows: np.ndarray) -> "Carried":
        evidence = MoveCounts(*(table[rows] for table in self.evidence))
        return replace(self, counts=self.counts[rows], evidence=evidence)

    def is_followed(self, staff_messages: np.ndarray) -> np.ndarray:
        """Who has a say: those who had one before, or have enough ``staff_messages`` by now."""
        return self.counts.any(axis=1) | (staff_messages >= ENOUGH_MAIL)

    def update(self, rows: np.ndarray, later: "Carried") -> None:
        """Anyone absent is remembered as they were, however long they stay away."""
        self.counts[rows] = later.counts
        for table, values in zip(self.evidence, later.evidence, strict=True):
            table[rows] = values
        self.B, self.exposure = later.B, later.exposure
        self.alpha, self.dispersion = later.alpha, later.dispersion


@dataclass(frozen=True)
class WindowFit:
    parameters: Parameters
    run: Restart
    carried: Carried
    moves: Moves


def fit_window(
    backend: Backend, earlier: Carried, window: int, strength: float, options: FitOptions
) -> WindowFit:
    """Two fits: one without people's priors, to see who moved, then the window's model.

    A prior that is strong enough to steady quiet people would also hide those who really moved,
    so theirs is dropped.
    """
    flat = replace(options, alpha=1.0)  # a sparse prior would round small shares down to nothing
    alone = _fit(backend, earlier, earlier.counts, np.zeros_like(earlier.counts), 1.0, flat)
    draws = _estimate(backend, alone, flat).draws[:, None]
    counts = _counts(alone.state, draws, flat)
    dispersion = next_dispersion(earlier.dispersion, earlier.evidence.settled, counts)
    evidence, moves = weigh(earlier.evidence, counts, window, dispersion)

    prior = strength * earlier.counts
    prior[moves.rows] = strength * earlier.evidence.recent[moves.rows]
    run = _fit(backend, earlier, prior + counts, prior, strength, options)
    people = run.state.people
    exposure = _exposure(people.membership, people.popularity, backend.activity)
    carried = Carried(
        _counts(run.state, draws + prior.sum(axis=1, keepdims=True), options),
        evidence,
        run.state.B,
        strength * earlier.exposure + exposure,
        earlier.alpha,
        dispersion,
    )
    # The window's own sizes do not replace a B that rests on the earlier windows too.
    parameters = replace(_estimate(backend, run, options).parameters, B=run.state.B)
    return WindowFit(parameters, run, carried, moves)


def _estimate(backend: Backend, run: Restart, options: FitOptions) -> Estimate:
    """Without a recount, as the priors that windows hand on are in independent draws."""
    return backend.run_iteration([ClosingIteration(run.state, options.variant, recounts=False)])[0]


class _Anchored(Collapsed):
    """An iteration without the step along the ridge, where the earlier B fixes the groups' scales.

    That step scales a group's memberships up and its column of B down. Pooling would put B back,
    so each iteration would scale the memberships again, until one group had taken everyone.
    """

    def finish(self, update: Update) -> Outcome:
        sums = update.sums | {"scale": np.zeros_like(update.sums["scale"])}
        return super().finish(replace(update, sums=sums))


def _fit(
    backend: Backend,
    earlier: Carried,
    start: np.ndarray,
    prior: np.ndarray,
    strength: float,
    options: FitOptions,
) -> Restart:
    """EM from the counts ``start``, with α + ``prior`` as prior and B drawn to the earlier B."""
    activity = backend.activity
    membership = (start + 1e-9) / (start + 1e-9).sum(axis=1, keepdims=True)
    state = first_state(smoothed(membership, _SMOOTHING), activity, options)
    people = replace(state.people, prior=(options.alpha + prior).astype(activity.dtype))
    state = replace(state, people=people, B=earlier.B, learns_alpha=False)
    past = strength * earlier.exposure + 1e-9
    numbers = count(1)

    def with_pooled_B(state: State) -> State:
        present = _exposure(state.people.membership, state.people.popularity, activity)
        return replace(state, B=(present * state.B + past * earlier.B) / (present + past))

    def run_iteration(iterations: Sequence[Iteration[Outcome]]) -> list[Outcome]:
        iteration = _Anchored(iterations[0].state, VARIANTS[options.variant])
        ((after, objective),) = backend.run_iteration([iteration])
        after = with_pooled_B(after)
        if options.stops_on_movement and (number := next(numbers)) > _WHOLE_STEPS:
            after = _part_way(iteration.state, after, _WHOLE_STEPS / number)
        return [(after, objective)]

    iterations = iterate([Restart(state)], run_iteration, activity, options, options.max_iter)
    return deque(iterations, maxlen=1)[0][0]


def _part_way(before: State, after: State, step: float) -> State:
    def between(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return old + step * (new - old)

    people = People(*map(between, vars(before.people).values(), vars(after.people).values()))
    return replace(after, people=people, B=between(before.B, after.B))


def _counts(state: State, draws: np.ndarray, options: FitOptions) -> np.ndarray:
    """Each person's ``draws`` by group, without the share that α adds to a membership."""
    total = draws + state.k * options.alpha
    counts = np.maximum(state.people.membership * total - options.alpha, 1e-9)
    return counts * (draws / counts.sum(axis=1, keepdims=True))


def _exposure(membership: np.ndarray, popularity: np.ndarray, activity: Activity) -> np.ndarray:
    return np.outer(activity.sent @ membership, popularity @ membership)
