"""Seeded property tests of the building blocks."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import digamma, logsumexp, softmax
from threadpoolctl import threadpool_limits

from tmmsb_spark.inference.block import Block, ordered_by, scramble, scrambled_ids
from tmmsb_spark.inference.dirichlet import (
    alpha_with,
    best_membership,
    expected_log,
    left_out_mean,
    purity,
)
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.init import cluster, spectrum_of
from tmmsb_spark.inference.kernel import RoleTables, Streaks, roles_of
from tmmsb_spark.inference.replies import Damping
from tmmsb_spark.inference.simulation import Simulator, planted_design

PEOPLE = 6
seeds = pytest.mark.parametrize("seed", range(8))


def random_messages(rng):
    orders = [rng.permutation(PEOPLE).tolist() for _ in range(rng.integers(1, 200))]
    return [(order[0], order[1 : rng.integers(2, PEOPLE + 1)]) for order in orders]


def as_lists(block):
    sets = np.split(block.recipients, block.starts[1:-1])
    return [(s, r.tolist()) for s, r in zip(block.senders.tolist(), sets, strict=True)]


@seeds
def test_blocks_split_and_join_like_lists(seed):
    rng = np.random.default_rng(seed)
    messages = random_messages(rng)
    block, rows = Block.from_lists(messages), rng.integers(len(messages), size=20)
    assert as_lists(block.take(rows)) == [messages[row] for row in rows]
    assert as_lists(Block.join([chunk for _, chunk in block.chunks(7)])) == messages


@seeds
def test_collapsing_keeps_every_count_and_forgets_the_order(seed):
    messages = random_messages(np.random.default_rng(seed))
    block = Block.from_lists(messages).collapsed()
    found = [((s, *r), n) for (s, r), n in zip(as_lists(block), block.weights, strict=True)]
    assert sorted(found) == sorted(Counter((s, *sorted(r)) for s, r in messages).items())
    backwards = Block.from_lists((s, r[::-1]) for s, r in messages[::-1])
    assert as_lists(backwards.collapsed()) == as_lists(block)

    pairs = np.zeros((PEOPLE, PEOPLE))
    for sender, recipients in messages:
        pairs[sender, recipients] += 1
    np.testing.assert_array_equal(block.pair_counts(PEOPLE).toarray(), pairs)
    np.testing.assert_array_equal(block.received(PEOPLE), pairs.sum(axis=0))
    assert block.sent(PEOPLE).tolist() == [sum(s == m for s, _ in messages) for m in range(PEOPLE)]


@seeds
def test_rows_are_ordered_as_lexsort_orders_them(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([0, 1, 2, 300])
    keys = [rng.integers(most, size=size).astype(kind) for most, kind in [(40, "u8"), (3, "f8")]]
    keys.append(rng.permutation(size))
    np.testing.assert_array_equal(ordered_by(*keys), np.lexsort(keys[::-1]))


@seeds
def test_hashes_and_choices_of_people_are_those_of_each_message_alone(seed):
    rng = np.random.default_rng(seed)
    messages, is_chosen = random_messages(rng), rng.random(PEOPLE) < 0.4
    block = Block.from_lists(messages)
    hashes = [scrambled_ids(np.array([s, *r])).sum() for s, r in messages]
    np.testing.assert_array_equal(block.participant_hashes(), hashes)
    assert block.touches(is_chosen).tolist() == [is_chosen[[s, *r]].any() for s, r in messages]
    left, rows = block.with_deliveries(is_chosen[block.recipients]).without_empty()
    shorter = [(s, [j for j in r if is_chosen[j]]) for s, r in messages]
    assert as_lists(left) == [shorter[row] for row in rows] == [m for m in shorter if m[1]]


@pytest.mark.parametrize("spread", [1, 30, 1000])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_roles_are_a_softmax_however_wide_the_scores(spread, dtype, error):
    rng = np.random.default_rng(spread)
    messages = random_messages(rng)
    sender, recipient = rng.normal(0, spread, (2, PEOPLE, 5)).astype(dtype)
    scores = np.array([sender[s] + recipient[r].sum(axis=0, dtype=float) for s, r in messages])
    roles = roles_of(RoleTables.of(sender, recipient), Block.from_lists(messages))
    np.testing.assert_allclose(roles.posterior, softmax(scores, axis=1), atol=error)
    np.testing.assert_allclose(roles.log_normalisers, logsumexp(scores, axis=1), atol=error)


@seeds
def test_streaks_add_what_each_row_would(seed, monkeypatch):
    monkeypatch.setattr("tmmsb_spark.inference.kernel.CACHE_ENTRIES", 35)
    rng = np.random.default_rng(seed)
    shuffled = Block.from_lists(random_messages(rng))
    sender, recipient, by_size = tables = rng.normal(size=(3, PEOPLE, 5))
    for block in shuffled, shuffled.collapsed():
        rows = as_lists(block)
        scores = [sender[s] + len(r) * by_size[s] + recipient[list(r)].sum(axis=0) for s, r in rows]
        roles = roles_of(RoleTables.of(*tables), block)
        np.testing.assert_allclose(roles.posterior, softmax(scores, axis=1))
        np.testing.assert_allclose(roles.log_normalisers, logsumexp(scores, axis=1))

        weights, literal = rng.random(len(block)), np.zeros((PEOPLE, 10))
        for (s, r), weight, odds in zip(rows, weights, roles.odds, strict=True):
            literal[s] += weight * np.r_[odds, len(r) * odds]
        streaks = Streaks.of(block)
        found = streaks.by_sender(streaks.sums(roles.odds, weights), PEOPLE)
        np.testing.assert_allclose(found, literal)


@pytest.mark.parametrize("highest", [3, 10_000])
def test_an_id_is_scrambled_alike_among_few_ids_and_many(highest):
    ids = np.random.default_rng(0).integers(highest, size=100, dtype=np.int32)
    np.testing.assert_array_equal(scrambled_ids(ids), scramble(ids + 1))


@seeds
def test_the_expected_log_in_single_precision_is_that_of_scipy(seed):
    counts = 10 ** np.random.default_rng(seed).uniform(-4, 6, (200, 6))
    exact = digamma(counts) - digamma(counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(expected_log(counts.astype(np.float32)), exact, 1e-5, 1e-5)


@seeds
def test_best_membership_equals_a_root_search(seed):
    counts, costs = 10 ** np.random.default_rng(seed).uniform(-4, 5, (2, 20, 6))
    for found, a, b in zip(best_membership(counts, costs), counts, costs, strict=True):
        b = b - b.min()
        root = brentq(lambda x, a=a, b=b: (a / (x + b)).sum() - 1, 1e-9, 1e7, xtol=1e-18)
        np.testing.assert_allclose(found, a / (root + b), rtol=1e-6)


@pytest.mark.parametrize("alpha", [0.05, 0.3, 4])
def test_alpha_is_recovered_from_the_purity_of_exact_posteriors(alpha):
    rng = np.random.default_rng(0)
    counts = alpha + rng.multinomial(20, rng.dirichlet(np.full(5, alpha), 4000))
    assert alpha_with(purity(counts) / 4000, 5) == pytest.approx(alpha, rel=0.05)


@seeds
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_left_out_mean_is_its_formula_and_shuts_no_group_out(seed, dtype):
    draws, alpha, c = 10 ** np.random.default_rng(seed).uniform(-4, 3, (50, 6)), 0.05, 0.5
    total = draws.sum(axis=1, keepdims=True)
    rest = 6 * alpha + c * np.exp(digamma(total / c))
    found = left_out_mean((alpha + draws).astype(dtype), np.full((50, 1), alpha, dtype), c)
    np.testing.assert_allclose(found, (alpha + c * np.exp(digamma(draws / c))) / rest, rtol=1e-3)
    assert np.all(found > 0.99 * alpha / (6 * alpha + total))


@pytest.mark.parametrize("seed", range(3))
def test_the_spectrum_equals_a_dense_svd(seed):
    truth = planted_design(80, 4000, 4).draw_truth(seed)
    block = Simulator.of(truth).draw(4000, np.random.default_rng(seed))
    weights = np.log1p(block.pair_counts(80).toarray())
    rows, columns = weights.sum(axis=1), weights.sum(axis=0)
    left, values, right = np.linalg.svd(
        weights / np.sqrt(np.outer(rows + rows.mean(), columns + columns.mean()))
    )
    spectrum = spectrum_of(InMemory.of(block, 80), 4, seed, Damping(0.75))
    for found, vectors in (spectrum.sending, left), (spectrum.receiving, right.T):
        exact = vectors[:, :4] * values[:4]
        error = np.linalg.norm(found @ found.T - exact @ exact.T)
        assert error < 0.02 * np.linalg.norm(exact @ exact.T)


@pytest.mark.parametrize("seed", range(3))
def test_k_means_finds_every_group_whatever_the_axes_and_the_threads(seed):
    rng = np.random.default_rng(seed)
    truth = np.arange(30).repeat(rng.integers(20, 60, 30))
    points = np.eye(60)[truth] + rng.normal(0, 0.04, (len(truth), 60))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    labels, _ = cluster(points, 30, np.random.default_rng(0))
    assert len(set(labels)) == len(set(zip(labels, truth, strict=True))) == 30

    rotation, _ = np.linalg.qr(rng.normal(size=(60, 60)))
    with threadpool_limits(1):
        assert np.array_equal(cluster(points @ rotation, 30, np.random.default_rng(0))[0], labels)
