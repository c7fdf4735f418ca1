"""Whole fits: what they recover, when they stop, and the logs at the edges."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from tmmsb_spark.errors import InputError
from tmmsb_spark.inference import em, init
from tmmsb_spark.inference import state as sizes
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.folding_in import continued_state
from tmmsb_spark.inference.options import FitOptions, check_size
from tmmsb_spark.inference.parameters import Predictor
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.search import parameters_of, run_to_end, search
from tmmsb_spark.inference.simulation import PRESETS, Simulator, planted_design
from tmmsb_spark.inference.state import Activity, Restart

kinds = pytest.mark.parametrize(
    "kind",
    [{}, {"variant": "paper"}, {"inference": "mean-field"}],
    ids=["default", "paper", "mean-field"],
)


def simulate(design, seed=0):
    truth = design.draw_truth(seed)
    block, times = design.simulator(truth).draw_timed(design.messages, np.random.default_rng(seed))
    return truth, InMemory.of(block, design.people, times)


def with_bursts(backend):
    bursts = np.random.default_rng(0).geometric(0.2, len(backend.block))
    block = replace(backend.block, weights=backend.block.weights * bursts)
    return InMemory.of(block, backend.activity.people)


def fit(backend, k, **given):
    options = FitOptions.of(**given)
    (run,) = search(backend, [k], options)
    return parameters_of(backend, [run], options)[0], run


@kinds
def test_planted_groups_are_recovered_and_the_objective_rises(kind):
    truth, backend = simulate(PRESETS["paper-1"])
    model, run = fit(backend, 3, **kind)
    assert run.converged
    # Mean-field rebuilds its φ in each iteration, so its bound may dip on the way.
    assert "inference" in kind or np.diff(run.history[1:]).min() > 0
    assert np.abs(model.matched_to(truth.membership).membership - truth.membership).mean() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("replies", [0, 3])
@pytest.mark.parametrize("alpha", [0.05, 0.25])
def test_alpha_is_estimated_and_the_errors_cover_the_truth(alpha, replies):
    design = planted_design(300, 30_000, 5, alpha, pattern="scattered", replies=replies)
    truth, backend = simulate(design)
    model, run = fit(backend, 5, restarts=1)
    assert run.state.alpha(0.1) == pytest.approx(alpha, rel=0.3)
    model = model.matched_to(truth.membership)
    is_covered = np.abs(model.membership - truth.membership) <= 1.645 * model.membership_sd
    assert 0.8 <= is_covered[truth.membership > 0.1].mean() <= 0.95
    assert fit(backend, 5, restarts=1, alpha=0.7, max_iter=2)[1].state.alpha(0.7) == 0.7


def test_someone_with_much_mail_in_one_group_is_known_to_be_in_no_other():
    _, backend = simulate(planted_design(100, 20_000, 7, alpha=0.001))
    model, _ = fit(backend, 7, restarts=1)
    is_pure = model.membership.max(axis=1) > 0.99
    assert is_pure.sum() > 50 and model.membership_sd[is_pure].max() < 0.03


@kinds
def test_the_progress_lines_are_the_iterations_of_the_result(kind, caplog):
    caplog.set_level(logging.INFO, "tmmsb_spark")
    _, run = fit(simulate(PRESETS["paper-1"])[1], 5, max_iter=150, **kind)
    steps = [record.step[0] for record in caplog.records if hasattr(record, "step")]
    assert steps == list(range(1, len(run.history) + 1))


def test_the_papers_alpha_is_raised_only_for_mixed_memberships_and_only_if_not_given():
    def alpha(preset, **given):
        backend = simulate(replace(PRESETS[preset], messages=3000))[1]
        state = fit(backend, 4, variant="paper", restarts=1, **given)[1].state
        assert np.allclose(state.people.prior, state.alpha(0.1))
        return state.alpha(0.1)

    assert 0.15 < alpha("paper-3") < 0.4
    assert alpha("paper-3", alpha=0.1) == alpha("paper-2") == 0.1


def test_bursts_are_told_from_chance_repeats():
    _, crowded = simulate(planted_design(20, 200_000, 3))
    assert crowded.activity.distinct < 0.5 * crowded.activity.messages
    assert fit(crowded, 3, max_iter=1, restarts=1)[1].state.burstiness == 0

    truth, backend = simulate(planted_design(100, 2000, 4))
    model, run = fit(with_bursts(backend), 4)
    assert 0.5 < run.state.burstiness < 0.9
    assert np.diff(run.history[1:]).min() > 0
    assert np.mean(model.matched_to(truth.membership).groups == truth.groups) > 0.9
    assert fit(with_bursts(backend), 4, variant="paper", max_iter=5)[1].state.burstiness == 0


def test_a_search_is_repeatable_and_ignores_the_other_values_of_k():
    backend = with_bursts(simulate(PRESETS["paper-2"])[1])
    (alone,) = search(backend, [4], FitOptions())
    assert search(backend, [2, 4], FitOptions())[1].history == alone.history


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["paper", "degree-corrected"])
@pytest.mark.parametrize("is_bursty", [False, True])
def test_single_precision_gives_the_same_model(variant, is_bursty, monkeypatch):
    _, backend = simulate(planted_design(200, 5000, 4))
    backend = with_bursts(backend) if is_bursty else backend
    double, _ = fit(backend, 4, variant=variant, tol=0, max_iter=15)
    monkeypatch.setattr(sizes, "LARGE_LOG", 0)
    starts_of_a_small_log = init.initial_restarts

    def same_starts(*arguments, **named):
        with monkeypatch.context() as small:
            small.setattr(sizes, "LARGE_LOG", np.inf)
            found = starts_of_a_small_log(*arguments, **named)
        states = [replace(r.state, people=r.state.people.astype(np.float32)) for r in found]
        return [replace(r, state=s) for r, s in zip(found, states, strict=True)]

    monkeypatch.setattr("tmmsb_spark.inference.search.initial_restarts", same_starts)
    single, run = fit(backend, 4, variant=variant, tol=0, max_iter=15)
    assert run.state.people.membership.dtype == np.float32
    single = single.matched_to(double.membership)
    np.testing.assert_allclose(single.membership, double.membership, atol=1e-3)
    np.testing.assert_allclose(single.B, double.B, atol=1e-4)


@pytest.mark.slow
def test_the_shorter_start_of_a_large_log_recovers_as_much_from_sparse_mail(monkeypatch):
    logs = [simulate(planted_design(2000, 15_000, 8), seed) for seed in range(5)]

    monkeypatch.setattr(init, "MOST_PAIRS", 0)

    def error():
        fits = [(fit(log, 8, restarts=1, tol=1e-5)[0], truth.membership) for truth, log in logs]
        return np.mean([np.abs(found.matched_to(true).membership - true) for found, true in fits])

    settled = error()
    monkeypatch.setattr(sizes, "LARGE_LOG", 0)
    assert error() < 1.01 * settled


@pytest.mark.parametrize("variant", ["paper", "degree-corrected"])
@pytest.mark.parametrize(("is_large", "expected"), [(False, 2), (True, 1)])
def test_only_a_large_log_drops_a_start_that_merged_groups(
    variant, is_large, expected, monkeypatch
):
    _, backend = simulate(planted_design(200, 5000, 4))
    spectrum, real, counts = init.spectrum_of(backend, 4, 0, Damping()), init.cluster, iter([3, 4])
    monkeypatch.setattr(init, "cluster", lambda points, _, *rest: real(points, next(counts), *rest))
    activity = replace(backend.activity, non_zeros=10**7 if is_large else 5000)
    found = init.spectral_labels(spectrum.points(4), activity, 4, FitOptions(variant, restarts=2))
    assert len(found) == expected
    assert len(set(found[-1])) == 4


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"tol": 1e-5}, {"tol": 1e-6}, {"variant": "paper"}, {}])
def test_the_stopping_rule_is_truthful(given):
    _, backend = simulate(PRESETS["paper-3"])
    _, run = fit(backend, 4, restarts=1, **given)
    assert run.converged
    if given:
        changes = np.abs(np.diff(run.history[1:]) / run.history[2:])
        assert changes[-1] < given.get("tol", 1e-5) <= changes[:-1].min()
    for iterations in 1, 2, len(run.history) - 1:
        _, cut = fit(backend, 4, restarts=1, max_iter=iterations, **given)
        assert (cut.converged, len(cut.history)) == (False, iterations)
    if not given:
        moved = np.abs(run.state.people.membership - cut.state.people.membership).sum(axis=1) / 2
        assert moved.mean() < 2 * em.SETTLED  # the step along the ridge comes on top
        assert run.state.movement < em.SETTLED <= cut.state.movement
    assert fit(backend, 4, restarts=1, max_iter=len(run.history), **given)[1].converged


# Uneven popularity and sizes, and threads.
LIFELIKE = planted_design(
    150, 20_000, 4, 0.1, variant="degree-corrected", pattern="scattered", size_spread=0.8, replies=5
)


def test_memberships_in_lifelike_mail_are_mixed_where_the_truth_is():
    truth, backend = simulate(LIFELIKE)
    model, run = fit(backend, 4)
    model = model.matched_to(truth.membership)
    assert run.state.burstiness > 0.3
    second, true_second = (np.sort(p.membership, axis=1)[:, -2] for p in (model, truth))
    assert np.mean(second[true_second >= 0.3] >= 0.2) > 0.75
    assert np.mean(second[true_second < 0.05] >= 0.25) < 0.03
    assert np.abs(model.membership - truth.membership).mean() < 0.05


def test_groups_are_not_spent_on_the_sizes_of_messages():
    truth, backend = simulate(replace(LIFELIKE, size_spread=1.5, replies=0))
    model, _ = fit(backend, 4)
    assert np.abs(model.matched_to(truth.membership).membership - truth.membership).mean() < 0.03


def test_a_warm_start_follows_people_who_swap_places():
    truth, backend = simulate(LIFELIKE)
    earlier, _ = fit(backend, 4)
    is_clear = (earlier.membership.max(axis=1) > 0.8) & (truth.popularity > 0.3)
    first, second = (np.flatnonzero(is_clear & (earlier.groups == g))[:3] for g in (0, 1))
    ids = np.arange(150)
    ids[first], ids[second] = second, first
    block, times = LIFELIKE.simulator(truth).draw_timed(20_000, np.random.default_rng(1))
    later = InMemory.of(block.renumbered(ids), 150, times)
    start = continued_state(earlier, np.arange(150), later.activity, FitOptions())
    (run,) = run_to_end(later, [Restart(start)], FitOptions())
    groups = run.state.people.membership.argmax(axis=1)
    assert np.array_equal(groups[is_clear], earlier.groups[ids][is_clear])


def test_a_scattered_B_is_recovered_with_errors_that_cover_the_truth():
    truth, backend = simulate(planted_design(600, 90_000, 6, pattern="scattered"))
    model = fit(backend, 6, restarts=1)[0].matched_to(truth.membership)
    assert np.abs(model.B - truth.B).max() < 0.06 * truth.B.max()
    is_covered = np.abs(model.membership - truth.membership) <= 1.645 * model.membership_sd
    assert 0.8 <= is_covered[truth.membership > 0.1].mean() <= 0.95


@pytest.mark.parametrize("recipients", [0.5, 3, 12])
def test_the_stored_B_draws_messages_of_the_observed_size(recipients):
    _, backend = simulate(planted_design(80, 5000, 3, mean_recipients=recipients))
    drawn = Simulator.of(fit(backend, 3, restarts=1)[0]).draw(20_000, np.random.default_rng(0))
    observed = backend.activity.received.sum() / backend.activity.messages
    assert drawn.sizes.mean() == pytest.approx(observed, rel=0.03)


RING = [(m, [(m + 1) % 6, (m + 2) % 6]) for m in range(6)]
EDGES = {
    "one group": (RING, 1, None),
    "a group each": (RING, 6, None),
    "one message": ([(0, [1])], 2, None),
    "two people": ([(0, [1]), (1, [0])] * 50, 2, None),
    "senders and receivers apart": ([(0, [2, 3]), (1, [3]), (1, [4])] * 5, 3, None),
    "disconnected": ([(0, [1]), (1, [0]), (2, [3, 4]), (4, [2])] * 5, 2, None),
    "single recipients": ([(m, [(m + 1) % 9]) for m in range(9)] * 20, 3, None),
    "to everyone": ([*RING, (0, list(range(1, 300)))], 3, None),
    "only to everyone": ([(m, [n for n in range(5) if n != m]) for m in range(5)] * 9, 2, None),
    "tiny alpha": (RING * 9, 3, 1e-4),
    "huge alpha": (RING * 9, 3, 1e4),
}


@kinds
@pytest.mark.parametrize("case", EDGES)
@pytest.mark.filterwarnings("error")
def test_edge_cases_give_finite_models(case, kind):
    messages, k, alpha = EDGES[case]
    block = Block.from_lists(messages)
    people = 1 + int(max(block.senders.max(), block.recipients.max()))
    model, run = fit(InMemory.of(block, people), k, alpha=alpha, max_iter=60, restarts=2, **kind)
    assert np.all((model.B > 0) & (model.B < 1))
    assert np.all(model.membership >= 0)
    np.testing.assert_allclose(model.membership.sum(axis=1), 1)
    for values in (
        run.history,
        model.popularity,
        model.membership_sd,
        *Predictor.of(model).predict(block),
    ):
        assert np.isfinite(values).all()


@pytest.mark.parametrize(
    ("people", "distinct", "k", "inference", "words"),
    [
        (10, 10, 0, "collapsed", "k must be from 1"),
        (2000, 10, 1001, "collapsed", "k must be from 1"),
        (10, 10, 11, "collapsed", "only 10 people"),
        (300_000, 10, 1000, "collapsed", "above the limit"),
        (5001, 10, 2, "mean-field", "--inference collapsed"),
        (1000, 1_000_000, 10, "mean-field", "--inference collapsed"),
    ],
)
def test_sizes_beyond_the_limits_are_refused(people, distinct, k, inference, words):
    activity = Activity(np.ones(people), np.ones(people), distinct, 2 * distinct)
    with pytest.raises(InputError, match=words):
        check_size(activity, k, FitOptions.of(inference=inference))


@pytest.mark.parametrize(
    "given",
    [
        {"alpha": 0},
        {"alpha": float("nan")},
        {"restarts": 0},
        {"tol": -1},
        {"variant": "other"},
        {"inference": "mean-field", "variant": "degree-corrected"},
    ],
)
def test_bad_options_are_refused_by_name(given):
    with pytest.raises(InputError, match=next(iter(given))):
        FitOptions.of(**given)
