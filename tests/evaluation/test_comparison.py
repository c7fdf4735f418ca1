import itertools
import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.special import digamma

from tests.samples import simulated
from tmmsb_spark.evaluation import comparison
from tmmsb_spark.evaluation.comparison import (
    METHODS,
    as_table,
    compare_methods,
    crude_B,
    em_step,
    fit_hierarchical,
    fit_mmsb,
)
from tmmsb_spark.evaluation.labels import Labels
from tmmsb_spark.evaluation.splits import Draw
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.search import parameters_of, search

PEOPLE = pa.array(map(str, range(41)))


def test_an_mmsb_step_equals_a_loop_over_pairs():
    rng = np.random.default_rng(0)
    links = (rng.random((7, 7)) < 0.4) & ~np.eye(7, dtype=bool)
    gamma, B = rng.gamma(2, size=(7, 3)), rng.random((3, 3))
    weights = np.exp(digamma(gamma) - digamma(gamma.sum(axis=1, keepdims=True)))
    counts, ones, pairs = np.full((7, 3), 0.1), np.zeros((3, 3)), np.zeros((3, 3))
    for i, j in itertools.permutations(range(7), 2):
        joint = np.outer(weights[i], weights[j]) * (B if links[i, j] else 1 - B)
        joint /= joint.sum()
        counts[i] += joint.sum(axis=1)
        counts[j] += joint.sum(axis=0)
        ones, pairs = ones + links[i, j] * joint, pairs + joint

    steps = [em_step(links, gamma, B, 0.1)]
    for _ in range(20):
        steps.append(em_step(links, steps[-1].gamma, steps[-1].B, 0.1))

    assert np.allclose(steps[0].gamma, counts) and np.allclose(steps[0].B, ones / pairs)
    assert np.all(np.diff([step.bound for step in steps]) > 0)


def test_mmsb_recovers_planted_mixed_memberships():
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([0.1] * 3, 150)
    B = np.array([[0.7, 0.3, 0.02], [0.02, 0.6, 0.02], [0.02, 0.02, 0.5]])
    links = (rng.random((150, 150)) < truth @ B @ truth.T) & ~np.eye(150, dtype=bool)

    fit = fit_mmsb(links, [3], 0.1)[0].matched_to(truth)

    hard = np.eye(3)[truth.argmax(axis=1)]
    assert np.abs(fit.B - B).max() < 0.06
    assert np.abs(fit.membership - truth).mean() < 0.7 * np.abs(hard - truth).mean()


def test_hierarchical_clustering_and_its_crude_B_worked_by_hand():
    block = Block.from_lists([(0, [1]), (0, [1]), (1, [0, 2]), (2, [3, 4]), (3, [2, 4]), (4, [3])])
    counts, sent = block.pair_counts(5).toarray(), block.sent(5)

    (fit,) = fit_hierarchical(counts, sent, [2])

    assert fit.groups.tolist() == [0, 0, 1, 1, 1]
    assert np.allclose(fit.B, [[3 / (3 * 1), 1 / (3 * 3)], [0, 5 / (3 * 2)]])
    assert crude_B(counts, sent, np.eye(5)).diagonal().tolist() == [0] * 5


def compared(training, test, ks, options=None, **given):
    """Of messages in memory. The test messages may have further people."""
    options, known = options or FitOptions(), training.activity.people

    def fit_variant(variant):
        own = replace(options, variant=variant)
        return parameters_of(training, search(training, ks, own), own)

    is_seen = np.arange(test.activity.people) < known
    return compare_methods(
        training, test, is_seen, PEOPLE[:known], ks, fit_variant, options, **given
    )


@pytest.fixture(scope="module")
def parts():
    truth, block = simulated()
    later = Block.join([block.take(np.arange(600, 800)), Block.from_lists([(40, [0])])])
    training, test = InMemory.of(block.take(np.arange(600)), 40), InMemory.of(later, 41)
    return training, test, Labels("truth", PEOPLE[:40], sparse.csr_array(truth.membership))


def test_every_method_finds_planted_groups_and_beats_popularity(parts):
    training, test, labels = parts
    result = compared(training, test, [1, 3], labels=labels)

    json.dumps(result, allow_nan=False)
    assert (result["people"], result["messages"], result["unknown_people"]) == (40, 200, 1)
    table = as_table(result)
    planted = table[table.k == 3]
    assert planted.method.tolist() == list(METHODS)
    assert planted.nmi.min() > 0.6
    assert (
        planted.rank_at_full_recall.max() < result["baselines"]["popularity"]["rank_at_full_recall"]
    )
    assert planted.log_likelihood.isna().tolist() == [False, False, True, True]


def test_the_rivals_are_skipped_above_their_limit(parts, monkeypatch):
    monkeypatch.setattr(comparison, "RIVAL_PEOPLE", 39)
    result = compared(*parts[:2], [2], methods=["paper", "mmsb"])
    assert result["skipped_methods"] == ["mmsb"]
    assert [entry["method"] for entry in result["scores"]] == ["paper"]


def test_a_sample_is_independent_of_a_random_split():
    messages, draw = InMemory.of(simulated()[1], 40), Draw(0.25, seed=0)
    training, test = messages.part(draw.left), messages.part(draw.taken)
    result = compared(training, test, [2], methods=["hierarchical"], sample=50)
    assert 30 < result["ranked_messages"] < 70 < result["messages"]
