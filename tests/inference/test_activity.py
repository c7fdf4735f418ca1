"""Active people define the groups, and broadcasts weigh less."""

from functools import partial

import numpy as np
import pytest

from benchmarks.datasets import Mail
from benchmarks.fitting import fit_mail
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.simulation import planted_design
from tmmsb_spark.inference.staff import defining_people, messages_among

RING = [(m, [(m + 1) % 30]) for m in range(30)]


def defining(messages, k=None):
    block = Block.from_lists(messages)
    everyone = np.ones(1 + max(block.senders.max(), block.recipients.max()), bool)
    count = partial(messages_among, block.collapsed())
    return defining_people(count(everyone), count, k).tolist()


def test_messages_among_the_staff_equal_a_loop():
    rng, is_staff = np.random.default_rng(0), np.arange(80) < 60
    people = [rng.permutation(80)[: rng.integers(2, 70)] for _ in range(50)] * 2
    expected = np.zeros(80)
    for sender, *recipients in people:
        reached = [person for person in recipients if is_staff[person]]
        if is_staff[sender] and reached:
            expected[sender] += 1
            expected[reached] += min(1, 30 / len(reached))
    block = Block.from_lists((p[0], p[1:]) for p in people).collapsed()
    np.testing.assert_allclose(messages_among(block, is_staff), expected, rtol=0.005)


def test_pair_counts_weigh_a_broadcast_less_only_when_asked():
    block = Block.from_lists([(0, [1, 2]), *[(0, range(1, 41))] * 3]).collapsed()
    assert block.pair_counts(41).toarray()[0, 2:4].tolist() == [4, 3]
    assert block.pair_counts(41, damps_broadcasts=True).toarray()[0, 2:4].tolist() == [2.5, 1.5]


@pytest.mark.parametrize("rounds", [1, 50], ids=["sparse", "busy"])
@pytest.mark.parametrize(("broadcasts", "size"), [(1, 5000), (15, 500)])
def test_broadcasts_give_nobody_a_say(rounds, broadcasts, size):
    assert defining(RING * rounds + [(0, range(1, size))] * broadcasts) == list(range(30))


def test_the_quiet_have_a_say_only_where_the_active_are_too_few():
    quiet = [(m, [0]) for m in range(30, 50)]
    assert defining(RING * 9 + quiet) == list(range(30))
    assert defining(RING * 9 + quiet, k=10) == list(range(50))
    assert defining([(0, [1])] * 500 + RING) == list(range(30))
    assert defining([(0, range(1, 40))]) == list(range(40))


def test_someone_who_writes_only_to_the_quiet_is_folded_in():
    assert defining(RING * 9 + [(30, [m]) for m in range(31, 45)]) == list(range(30))


def test_a_broadcast_to_thousands_leaves_the_teams_as_they_are():
    design = planted_design(100, 3000, 4, 0.01)
    truth = design.draw_truth(0)
    block = design.simulator(truth).draw(3000, np.random.default_rng(0))
    quiet = [(member, [100 + member]) for member in range(100)]
    more = Block.join([block, Block.from_lists([*quiet, (0, range(200, 5000))])])
    alone, _ = fit_mail(Mail(block, np.zeros(len(block)), np.arange(100)), 4, seed=0)
    model, _ = fit_mail(Mail(more, np.zeros(len(more)), np.arange(5000)), 4, seed=0)
    np.testing.assert_allclose(model.membership[:100], alone.membership)
    assert np.mean(model.groups[100:200] == alone.groups) > 0.9
    assert np.isfinite(model.membership_sd).all() and model.popularity[100:].max() < 0.1
