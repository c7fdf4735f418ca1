"""Fit one window, given what the earlier ones left behind."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmmsb_spark.inference.em import Backend, Step, iterate
from tmmsb_spark.inference.memberships import ClosingPass, Estimate
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.search import search
from tmmsb_spark.inference.starts import first_state, with_doubt
from tmmsb_spark.inference.state import Activity, Run, State
from tmmsb_spark.tracking.moves import FIRST_DISPERSION, MoveCounts, Moves, next_dispersion, weigh

_DOUBT = 0.3  # of a starting membership is spread evenly, or no other group could gain
_OPENING_WEIGHT = 2.0  # small, because the windows of the opening see the same mail again


@dataclass
class Carried:
    """What is carried from window to window, for everyone or for some. One row a person."""

    counts: np.ndarray  # faded messages by group; zeros for someone not yet seen
    evidence: MoveCounts
    B: np.ndarray
    exposure: np.ndarray  # the faded chances to receive that each entry of B rests on
    dispersion: float = FIRST_DISPERSION

    @classmethod
    def blank(cls, people: int, k: int) -> "Carried":
        return cls(np.zeros((people, k)), MoveCounts.none(people, k), *np.zeros((2, k, k)))

    def of(self, rows: np.ndarray) -> "Carried":
        evidence = MoveCounts(*(table[rows] for table in self.evidence))
        return replace(self, counts=self.counts[rows], evidence=evidence)

    def update(self, rows: np.ndarray, later: "Carried") -> None:
        """Anyone absent is remembered as they were, however long they stay away."""
        self.counts[rows] = later.counts
        for table, values in zip(self.evidence, later.evidence, strict=True):
            table[rows] = values
        self.B, self.exposure, self.dispersion = later.B, later.exposure, later.dispersion


@dataclass(frozen=True)
class WindowFit:
    parameters: Parameters
    run: Run
    carried: Carried
    moves: Moves


def fit_opening(backend: Backend, k: int, options: FitOptions, windows: int) -> Carried:
    """Find the groups, and number them by size, in the pooled mail of the first ``windows``."""
    runs = search(backend, [k], options)
    found = _estimate(backend, runs[0], options).parameters.numbered_by_size()
    exposure = _exposure(found.membership, found.popularity, backend.activity) / windows
    evidence = MoveCounts.none(len(found.membership), k)
    return Carried(_OPENING_WEIGHT * found.membership, evidence, found.B, exposure)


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
        dispersion,
    )
    # The window's own sizes do not replace a B that rests on the earlier windows too.
    parameters = replace(_estimate(backend, run, options).parameters, B=run.state.B)
    return WindowFit(parameters, run, carried, moves)


def _estimate(backend: Backend, run: Run, options: FitOptions) -> Estimate:
    """Without a recount, as the priors that windows hand on are in independent draws."""
    return backend.make_pass(ClosingPass(options.variant, recounts=False), [run.state])[0]


def _fit(
    backend: Backend,
    earlier: Carried,
    start: np.ndarray,
    prior: np.ndarray,
    strength: float,
    options: FitOptions,
) -> Run:
    """EM from the counts ``start``, with α + ``prior`` as prior and B drawn to the earlier B."""
    activity = backend.activity
    membership = (start + 1e-9) / (start + 1e-9).sum(axis=1, keepdims=True)
    state = first_state(with_doubt(membership, _DOUBT), activity, options)
    people = replace(state.people, prior=(options.alpha + prior).astype(activity.dtype))
    state = replace(state, people=people, B=earlier.B, learns_alpha=False)
    past = strength * earlier.exposure + 1e-9

    def with_tied_B(state: State) -> State:
        present = _exposure(state.people.membership, state.people.popularity, activity)
        return replace(state, B=(present * state.B + past * earlier.B) / (present + past))

    def make_pass(algorithm: Step, states: Sequence[State]) -> list[tuple[State, float]]:
        return [(with_tied_B(s), value) for s, value in backend.make_pass(algorithm, states)]

    passes = iterate([Run(state)], make_pass, activity, options, options.max_iter)
    return deque(passes, maxlen=1)[0][0]


def _counts(state: State, draws: np.ndarray, options: FitOptions) -> np.ndarray:
    """Each person's ``draws`` by group, without the share that α adds to a membership."""
    total = draws + state.k * options.alpha
    counts = np.maximum(state.people.membership * total - options.alpha, 1e-9)
    return counts * (draws / counts.sum(axis=1, keepdims=True))


def _exposure(membership: np.ndarray, popularity: np.ndarray, activity: Activity) -> np.ndarray:
    return np.outer(activity.sent @ membership, popularity @ membership)
