"""Folding in new mail, against iterations over the whole log."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from tests.samples import simulated
from tmmsb_spark.inference.block import Block, with_more
from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.folding_in import Posterior, continued_state, folded_in
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.search import parameters_of, run_to_end, search
from tmmsb_spark.inference.state import Restart

PEOPLE, KNOWN, QUIET = 200, 190, 180


def posterior(parameters, mail, state):
    people = len(parameters.membership)
    counts, is_active = (mail.sent(people), mail.received(people)), np.ones(people, bool)
    alpha = state.alpha(FitOptions().alpha)
    return Posterior(parameters, *counts, is_active, alpha)


def distance(one, other):
    return np.abs(one.membership - other.membership).sum(axis=1) / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("copies", [1, 3], ids=["steady", "bursty"])
def test_folding_in_comes_close_to_iterations_over_the_whole_log(seed, copies):
    _, mail = simulated(PEOPLE, 9000, k=4, seed=seed)
    mail = replace(mail, weights=np.full(len(mail), copies))
    # The last ten people are newcomers, and the ten before them had little mail.
    highest = np.maximum(mail.senders, np.maximum.reduceat(mail.recipients, mail.starts[:-1]))
    number = np.arange(len(mail))
    is_old = (number >= 400) & ((highest < QUIET) | ((highest < KNOWN) & (number % 16 == 0)))
    old, new = mail.take(np.flatnonzero(is_old)), mail.take(np.arange(400))
    options, whole = FitOptions(), InMemory.of(Block.join([old, new]), PEOPLE)

    backend = InMemory.of(old, KNOWN)
    (run,) = search(backend, [4], options)
    (earlier,) = parameters_of(backend, [run], options)
    rows = np.minimum(np.arange(PEOPLE), KNOWN)
    start = Restart(continued_state(earlier, rows, whole.activity, options))
    (wanted,) = parameters_of(whole, run_to_end(whole, [start], FitOptions(max_iter=100)), options)

    before = posterior(earlier, old, run.state).with_newcomers(rows, np.ones(PEOPLE, bool))
    power = run.state.damping.power
    got = [(block.pair_counts(PEOPLE).toarray() ** power).sum(0) for block in (old, whole.block)]
    found = folded_in(before, new, *got)
    # Passes also think again about a quiet person's old mail, which folding in cannot.
    for people, share_left in (slice(QUIET, KNOWN), 0.8), (slice(KNOWN, PEOPLE), 0.1):
        unmoved = distance(before.parameters, wanted)[people].mean()
        assert distance(found, wanted)[people].mean() < share_left * unmoved
        errors = [each.membership_sd[people].mean() for each in (found, wanted)]
        assert errors[0] > 0.75 * errors[1]
    assert distance(found, wanted)[:QUIET].mean() < 0.02

    assert found.popularity.sum() == pytest.approx(earlier.popularity.sum())
    shares = [each.popularity / each.popularity.sum() for each in (found, wanted)]
    np.testing.assert_allclose(*shares, rtol=0.25)


def test_only_the_people_on_new_mail_move_and_staff_not_for_an_outsider():
    _, mail = simulated(60, 2000)
    backend, options = InMemory.of(mail, 60), FitOptions()
    (run,) = search(backend, [3], options)
    (earlier,) = parameters_of(backend, [run], options)
    before = replace(posterior(earlier, mail, run.state), is_active=np.arange(60) > 0)
    new = Block.from_lists([(0, [1]), (2, [3])] * 50)
    moved = distance(folded_in(before, new, before.received, before.received), earlier) > 1e-6
    assert np.flatnonzero(moved).tolist() == [0, 2, 3]


@pytest.mark.parametrize("seed", range(10))
def test_new_pairs_join_the_stored_ones(seed):
    rng = np.random.default_rng(seed)
    old, new = (rng.poisson(rng.choice([0.02, 0.3, 2]), (9, 9)) for _ in range(2))
    senders, recipients = rng.permutation(np.argwhere(old)).T
    columns = senders, recipients, old[senders, recipients]
    batches = list(zip(*(np.array_split(column, 3) for column in columns), strict=True))

    senders, recipients, messages = map(
        np.concatenate, zip(*with_more(batches, sparse.csr_array(new)), strict=True)
    )
    assert sorted(zip(senders, recipients, strict=True)) == list(
        zip(*np.nonzero(old + new), strict=True)
    )
    assert np.array_equal(messages, (old + new)[senders, recipients])
