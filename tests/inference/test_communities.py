"""Initial groups from communities, and the quick refit of pair counts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from tmmsb_spark.evaluation.labels import nmi
from tmmsb_spark.inference import refit
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.em import Collapsed
from tmmsb_spark.inference.init import first_state
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.refit import Refits, pair_e_step
from tmmsb_spark.inference.regrouping import merge_losses, merged_groups
from tmmsb_spark.inference.simulation import planted_design
from tmmsb_spark.inference.state import Activity
from tmmsb_spark.inference.variants import VARIANTS


@pytest.mark.parametrize("seed", range(5))
def test_merges_equal_a_loop_that_finds_every_loss_again(seed):
    rng = np.random.default_rng(seed)
    table = rng.poisson(0.7, (12, 12)) * rng.random((12, 12))
    groups = np.arange(12)
    while groups.max() >= 3:
        members = np.eye(groups.max() + 1)[groups]
        losses = merge_losses(members.T @ table @ members)
        kept, freed = np.unravel_index(losses.argmin(), losses.shape)
        groups = np.unique(np.where(groups == freed, kept, groups), return_inverse=True)[1]
    assert merged_groups(table, 3).tolist() == groups.tolist()


def test_a_refit_of_pair_counts_finds_planted_groups():
    design = planted_design(200, 6000, 6, 0.01)
    truth = design.draw_truth(0)
    counts = design.simulator(truth).draw(6000, np.random.default_rng(0)).pair_counts(200)
    assert nmi(Refits(counts, 6).fit(counts, seed=0).groups, truth.groups) > 0.93
    first, again, other = (Refits(counts, 6).redrawn(seed).membership for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("k", [1, 2, 5, 7])
@pytest.mark.parametrize("pairs", [[(0, 1)], [(0, 1), (1, 0), (2, 3)], [(0, 1), (0, 2), (0, 3)]])
@pytest.mark.filterwarnings("error")
def test_a_refit_of_hardly_any_mail_is_finite(pairs, k):
    counts = sparse.csr_array((np.ones(len(pairs), int), np.transpose(pairs)), shape=(5, 5))
    model = Refits(counts, k).fit(counts, seed=0)
    assert model.k == k and np.isfinite(model.B).all()
    np.testing.assert_allclose(model.membership.sum(axis=1), 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_refit_parts_two_small_teams_in_which_everyone_writes_to_everyone(seed):
    team = np.repeat([0, 1], 6)
    rates = np.array([[150, 20], [10, 30]])[np.ix_(team, team)] * ~np.eye(12, dtype=bool)
    counts = sparse.csr_array(np.random.default_rng(seed).poisson(rates))
    assert nmi(Refits(counts, 2).fit(counts, seed).groups, team) == pytest.approx(1)


def test_the_e_step_of_pairs_equals_the_fits_on_messages_to_one_person():
    rng = np.random.default_rng(0)
    pairs = sparse.coo_array(rng.poisson(0.5, (30, 30)) * (1 - np.eye(30)))
    block = Block.from_sizes(pairs.row, np.ones(pairs.nnz, int), pairs.col, pairs.data)
    state = first_state(rng.dirichlet([0.5] * 4, 30), Activity.of(block, 30), FitOptions())
    state = replace(state, B=rng.random((4, 4)), burstiness=0.0)
    iteration = Collapsed(state, VARIANTS["degree-corrected"])
    found, expected = pair_e_step(iteration, pairs.tocsr()), iteration.e_step(block)
    np.testing.assert_allclose(np.hstack(found.tables), np.hstack(expected.tables))
    np.testing.assert_allclose(found.totals[1:], expected.totals[1:])


@pytest.mark.parametrize("many", [100_000, 2_000_000], ids=["one spectrum", "its own"])
def test_a_refit_of_many_threads_finds_the_groups_and_not_the_threads(many, monkeypatch):
    monkeypatch.setattr(refit, "_MANY_PAIRS", many)
    design = planted_design(4000, 120_000, 8, size_spread=1, replies=3)
    truth = design.draw_truth(0)
    counts = design.simulator(truth).draw(120_000, np.random.default_rng(0)).pair_counts(4000)
    found = Refits(counts, 8).redrawn(0).matched_to(truth.membership)
    assert np.mean(found.groups == truth.groups) > 0.9
