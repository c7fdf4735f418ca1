"""The report's numbers, against sums done the slow way."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import pdist

from benchmarks.paper import GroupSummary
from tmmsb_spark.analysis import traffic
from tmmsb_spark.analysis.divisions import MOST_DIVISIONS, merged_by_modularity, refined
from tmmsb_spark.analysis.memberships import clear_groups, spanners
from tmmsb_spark.analysis.text import safe_label
from tmmsb_spark.analysis.traffic import Bands, Traffic, predicted_counts, weighted_B
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.simulation import Simulator
from tmmsb_spark.report.maps import map_of
from tmmsb_spark.storage.migrations import binomial_errors
from tmmsb_spark.storage.model_folder import StoredModel


def four_people():
    membership = np.array([[1, 0, 0], [0.6, 0.4, 0], [0, 1, 0], [0.4, 0.6, 0]])
    B = np.array([[0.5, 0.1, 0.3], [0.0, 0.2, 0.3], [0.3, 0.3, 0.3]])
    parameters = Parameters("paper", B, membership, np.ones(4))
    sent, received = np.array([10, 20, 30, 5]), np.array([40, 0, 21, 4])
    parameters = replace(parameters, membership_sd=binomial_errors(membership, sent + received))
    return StoredModel(None, pa.array(list("abcd")), parameters, sent, received, {})


def test_the_group_table_equals_one_worked_by_hand():
    groups = GroupSummary(four_people())
    assert groups.count.tolist() == [2, 2, 0]
    assert groups.expected_size == pytest.approx([2, 2, 0])
    assert groups.sent == pytest.approx([(10 + 12 + 2) / 2, (8 + 30 + 3) / 2, 0])
    assert groups.received == pytest.approx([(40 + 1.6) / 2, (21 + 2.4) / 2, 0])
    assert groups.weighted_B == pytest.approx(np.array([[1, 0.2, 0], [0, 0.4, 0], [0.6, 0.6, 0]]))


def with_errors(model, error):
    errors = np.full_like(model.parameters.membership, error)
    return replace(model, parameters=replace(model.parameters, membership_sd=errors))


def test_a_spanner_and_a_clear_group_need_a_small_standard_error():
    assert spanners(with_errors(four_people(), 0.18), np.ones(4)).tolist() == [[1, 0, 1]]
    assert spanners(with_errors(four_people(), 0.19), np.ones(4)).tolist() == []
    assert clear_groups(with_errors(four_people(), 0.05)).tolist() == [0, 0, 1, -1]
    assert clear_groups(with_errors(four_people(), 0.07)).tolist() == [0, -1, 1, -1]


@pytest.mark.parametrize("variant", ["paper", "degree-corrected"])
def test_predicted_counts_equal_the_sum_over_pairs(make_model, monkeypatch, variant):
    monkeypatch.setattr(traffic, "_NUMBERS_AT_ONCE", 20)
    model = make_model(variant=variant)
    chance, bands, expected = (
        model.parameters.receive_probability(),
        np.arange(40) % 7,
        np.zeros((7, 7)),
    )
    for i, membership in enumerate(model.parameters.membership):
        others = np.delete(np.arange(40), i)
        delivered = 1 if variant == "paper" else 1 - membership @ (1 - chance[others]).prod(axis=0)
        for j in others:
            expected[bands[i], bands[j]] += model.sent[i] * (membership @ chance[j]) / delivered
    assert predicted_counts(model.parameters, model.sent, bands, 7) == pytest.approx(expected)


def test_weighted_B_is_what_a_degree_corrected_simulation_delivers():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], [400, 200])
    B = np.array([[0.002, 0.001], [0.0005, 0.01]])
    truth = Parameters("degree-corrected", B, np.eye(2)[groups], rng.gamma(1.0, size=600))
    block = Simulator.of(truth).draw(60_000, rng)
    delivered = truth.membership.T @ block.pair_counts(600) @ truth.membership
    sent = np.bincount(groups[block.senders])
    assert weighted_B(truth) == pytest.approx(delivered / sent[:, None], rel=0.04)


def test_streamed_traffic_equals_the_whole_matrix(make_model, monkeypatch):
    monkeypatch.setattr(traffic, "_MOST_BANDS", 15)
    model, counts = make_model(), np.zeros((40, 40))
    for senders, recipients, messages in model.pair_counts():
        counts[senders, recipients] += messages
    bands, main = Bands(model, np.arange(3), np.arange(40)), model.parameters.groups
    found = Traffic(model, "pairs")

    assert (bands.width, len(bands)) == (3, 14)
    assert np.all(np.diff(main[np.lexsort((main, bands.of_person))]) >= 0)
    in_band, in_group = np.eye(14)[bands.of_person], np.eye(3)[main]
    assert np.array_equal(bands.observed(model), in_band.T @ counts @ in_band)
    assert np.array_equal(found.between, in_group.T @ counts @ in_group)
    assert np.array_equal(found.to_groups, counts @ in_group)
    assert np.array_equal(found.from_groups, counts.T @ in_group)
    senders, recipients = (in_group.T @ (way @ in_group > 0) for way in (counts, counts.T))
    assert np.array_equal(found.people_between, (senders, recipients.T))


def test_planted_divisions_are_found_and_never_too_many():
    rng = np.random.default_rng(0)
    division = rng.permutation(np.repeat(np.arange(5), 6))
    edges = rng.poisson(np.where(division[:, None] == division, 60, 3)) + 200 * np.eye(30)
    found = merged_by_modularity(edges + edges.T)
    assert np.array_equal(found[:, None] == found, division[:, None] == division)
    misplaced = np.where(np.arange(30) < 3, (found + 1) % 5, found)
    assert np.array_equal(refined(edges + edges.T, misplaced), found)
    assert merged_by_modularity(np.eye(40)).max() + 1 == MOST_DIVISIONS


@pytest.mark.parametrize("count", [1, 2, 7, 12, 30])
def test_no_two_circles_of_a_map_meet_and_the_busiest_link_is_drawn(count):
    rng = np.random.default_rng(count)
    messages = rng.exponential(size=(count, count)) ** 3
    drawn = map_of(rng.integers(1, 500, count), messages)
    x, y, radius = np.array(drawn.circles).T
    assert np.all(pdist(np.column_stack([x, y])) > 3 * radius.max())
    assert np.all((radius < x) & (x + radius < drawn.width) & (radius < y))
    busiest = np.triu(messages + messages.T, 1).max()
    assert max((line.messages for line in drawn.lines), default=0) == busiest


def test_labels_are_one_visible_line():
    assert safe_label("a\nb\u202ec $x$") == "a\\nb\\u202ec $x$"
    assert safe_label("a\u200cb") == "a\u200cb"
    assert safe_label("abcdef", 4) == "abc…"
