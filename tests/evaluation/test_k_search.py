import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from tests.samples import simulated
from tmmsb_spark.evaluation import k_search
from tmmsb_spark.evaluation.k_search import FOLDS, Fold, PairFit, Score, score_ks, search_k
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.simulation import Simulator, planted_design

TRUTH, BLOCK = simulated()
MESSAGES, COUNTS = InMemory.of(BLOCK, 40), BLOCK.pair_counts(40)


def pairs_of(fold):
    """People × people: those that are shown, and those that are hidden."""
    is_shown = fold.is_shown[np.ix_(fold.classes, fold.classes)]
    return is_shown, ~is_shown & (fold.classes[:, None] != fold.classes)


def iterated(counts, iterations, parts=1):
    fit = PairFit.of(Fold(counts.sqrt(), 0, 0, parts), True, TRUTH.groups, 3)
    for _ in range(iterations):
        fit = fit.iterated()
    return fit, Score(*fit.scores())


def threads(people, messages, k, seed=0, **design):
    design = planted_design(people, messages, k, seed=seed, **design)
    simulator = design.simulator(design.draw_truth(seed))
    block, times = simulator.draw_timed(messages, np.random.default_rng([seed, 1]))
    return InMemory.of(block, people, times)


@pytest.fixture
def few_folds(monkeypatch):
    monkeypatch.setattr(k_search, "_ENOUGH_PAIRS", 1000)


def test_each_pair_is_hidden_both_ways_in_one_fold():
    is_hidden = np.array([pairs_of(Fold(COUNTS, 0, number))[1] for number in range(FOLDS)])
    assert np.array_equal(is_hidden.sum(axis=0), 1 - np.eye(40))
    assert np.array_equal(is_hidden[0], is_hidden[0].T)


def test_a_fit_has_its_chances_among_the_other_people_who_are_shown():
    fold, rng = Fold(sparse.csr_array(np.ones((300, 300))), 0, 0), np.random.default_rng(0)
    amounts, table, (is_shown, is_hidden) = rng.random(300), rng.random((300, 3)), pairs_of(fold)
    assert not is_shown.diagonal().any() and np.array_equal(fold.hidden.toarray(), is_hidden)
    assert np.array_equal(fold.sent, is_shown.sum(axis=1))
    expected = (is_shown * amounts) @ table
    assert fold.within_reach(amounts, table)[fold.classes] == pytest.approx(expected)


def test_hidden_pairs_reach_the_score_and_not_the_fit():
    other = (COUNTS * (1 + 8 * pairs_of(Fold(COUNTS, 0, 0))[1])).tocsr()
    (fit, score), (same, heavier) = (iterated(counts, 3) for counts in (COUNTS, other))
    assert np.array_equal(fit.membership, same.membership)
    assert heavier.weights == pytest.approx(3 * score.weights)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_of_too_many_pairs_a_sample_of_people_shows_the_groups(monkeypatch, seed):
    truth = planted_design(1200, 40_000, 5).draw_truth(seed)
    block = Simulator.of(truth).draw(40_000, np.random.default_rng(seed))
    messages, options = InMemory.of(block, 1200), FitOptions(seed=seed)
    monkeypatch.setattr(k_search, "_MOST_PAIRS", 1000)
    rows = k_search._sampled_people(messages, options)
    weights = k_search._edge_weights(messages, rows, options)
    assert len(rows) < 700 and weights.nnz / len(rows) == pytest.approx(40, rel=0.1)
    literal = np.sqrt(block.pair_counts(1200, True).toarray()[np.ix_(rows, rows)])
    np.testing.assert_allclose(weights.toarray(), literal, rtol=1e-6)
    assert k_search.search_k(messages, options)["k"] == 5


@pytest.mark.parametrize("parts", [1, 2])
def test_the_score_and_an_iteration_equal_the_literal_formulas(parts):
    fit, score = iterated(COUNTS, 3, parts)
    weights, (_, is_hidden) = np.sqrt(COUNTS.toarray()), pairs_of(fit.fold)
    draws = np.einsum("ik,kl,jl->ijkl", fit.membership, fit.rates, fit.membership)
    chances = draws.sum(axis=(2, 3)) * fit.popularity * (1 - np.eye(40))
    logs = np.log(chances / chances.sum(axis=1, keepdims=True) + np.eye(40))
    assert score.mean == pytest.approx(np.average(logs, weights=weights * is_hidden))

    draws *= (weights * ~is_hidden / draws.sum(axis=(2, 3)))[:, :, None, None]
    by_person = draws.sum(axis=(1, 3)) + draws.sum(axis=(0, 2))
    expected = fit._m_step(by_person, draws.sum(axis=(0, 1)))
    following, _ = iterated(COUNTS, 4, parts)
    assert following.membership == pytest.approx(expected.membership, rel=1e-4)
    assert following.rates == pytest.approx(expected.rates, rel=1e-4)


@pytest.mark.parametrize("k", [3, 11, pytest.param(28, marks=pytest.mark.slow)])
def test_the_planted_k_is_found_with_groups_to_spare(k, few_folds):
    selection = search_k(threads(40 * k, 3000 * k, k, replies=2), FitOptions())
    least, most = selection["plausible"]
    assert least <= k <= most and abs(selection["k"] - k) <= 0.1 * k
    tried = [entry["k"] for entry in selection["scores"]]
    assert tried[0] == 1 and tried[-1] > 1.8 * k


def test_people_who_share_teams_are_no_further_group(few_folds):
    messages = threads(200, 16_000, 4, seed=1, pattern="scattered", replies=3)
    assert search_k(messages, FitOptions(seed=1))["k"] == 4


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"variant": "degree-corrected"},
        {"variant": "degree-corrected", "replies": 3},
        {"variant": "degree-corrected", "size_spread": 2},
    ],
    ids=["even", "uneven", "replies", "broadcasts"],
)
def test_a_log_without_groups_has_one(design, few_folds):
    assert search_k(threads(200, 6000, 1, **design), FitOptions())["k"] == 1


def test_only_the_papers_variant_takes_the_busy_and_the_quiet_for_groups(few_folds):
    design = replace(planted_design(100, 2000, 2, alpha=0.01), B=np.array([[0.05, 0.003]] * 2))
    block = design.simulator(design.draw_truth(0)).draw(2000, np.random.default_rng(0))
    messages, variants = InMemory.of(block, 100), ("paper", "degree-corrected")
    assert [search_k(messages, FitOptions(variant=name))["k"] for name in variants] == [2, 1]


def test_every_k_that_is_tried_moves_the_progress_bar(caplog, few_folds):
    with caplog.at_level(logging.INFO, "tmmsb_spark"):
        selection = search_k(MESSAGES, FitOptions())
    steps = [record.getMessage() for record in caplog.records if hasattr(record, "step")]
    assert {int(line.split()[2][:-1]) for line in steps} == {e["k"] for e in selection["scores"]}


def test_larger_candidates_do_not_win(few_folds):
    scores = score_ks(MESSAGES, [2, 3, 10, 30], FitOptions())
    assert np.argmax([entry["pairs"] for entry in scores]) == 1


@pytest.mark.parametrize("rows", [[(0, [1])], [(0, [1]), (2, [3])], [(0, [1, 2, 3, 4, 5])]])
def test_a_log_that_shows_nothing_has_one_group(rows):
    block = Block.from_lists(rows)
    assert search_k(InMemory.of(block, int(block.recipients.max()) + 1), FitOptions())["k"] == 1
