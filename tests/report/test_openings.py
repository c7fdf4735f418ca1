"""A log that marks replies in only some of its mail."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from tmmsb_spark.analysis.direction import Direction, opened_traffic
from tmmsb_spark.inference.block import NEW, REPLY, UNMARKED, Block
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import write_tables
from tmmsb_spark.storage.model_folder import StoredModel, write_model
from tmmsb_spark.workflows.model_building import TABLES, as_table, shares_of


def two_teams(folder, opened_back, marked_shares):
    """Team 0 opens 2,000 threads to team 1. Each thread gets one answer."""
    rng = np.random.default_rng(0)
    team = np.repeat([0, 1], [2000, opened_back])
    opener, other = (5 * side + rng.integers(5, size=len(team)) for side in (team, 1 - team))
    senders = np.r_[opener, other]
    marks = np.repeat([NEW, REPLY], len(team))
    marks[rng.random(len(marks)) >= np.array(marked_shares)[senders // 5]] = UNMARKED
    block = Block.from_sizes(senders, np.ones(len(senders), int), np.r_[other, opener])
    block, place = replace(block, marks=marks), Location.of(folder)
    for table in TABLES:
        write_tables(place / table, [as_table(table, shares_of(table, [block], 10))])
    groups = Parameters("paper", np.full((2, 2), 0.1), np.eye(2)[np.arange(10) // 5], np.ones(10))
    people = pa.array(list("abcdefghij"))
    return write_model(StoredModel(place, people, groups, block.sent(10), block.received(10), {}))


@pytest.mark.parametrize("opened_back", [2000, 200])
@pytest.mark.parametrize("marked_shares", [(1, 0.3), (0.3, 1), (0.3, 0.3), (1, 1)])
def test_uneven_marks_neither_make_nor_hide_a_direction(opened_back, marked_shares, tmp_path):
    model = two_teams(tmp_path, opened_back, marked_shares)
    links = [(link.source, link.target) for link in Direction(model).links]
    assert links == [(0, 1)] * (opened_back == 200)
    opened = opened_traffic(model)
    expected = np.array([[0, 2000], [opened_back, 0]])
    np.testing.assert_allclose(opened.between, expected * min(marked_shares), rtol=0.15)
    np.testing.assert_allclose(opened.to_anyone.reshape(2, 5).sum(1), expected.sum(1), rtol=0.15)


def test_where_one_side_is_unmarked_nothing_is_found(tmp_path):
    found = Direction(two_teams(tmp_path, 2000, (1, 0)))
    assert found.links == [] and not any(found.habits)
